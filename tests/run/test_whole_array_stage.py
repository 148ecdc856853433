"""Designing on the whole array, as users meet it."""

import shutil

import numpy as np
import pytest

import hpcgia
from hpcgia.run import whole_array_plan
from hpcgia.synthesis import search
from hpcgia.whole_array import krylov
from tests.fixtures.jobs import SECTOR, TINY, assert_same_layout, run, stop_in, tiny
from tests.whole_array.arrays import ROOT, reference_job

START = [{"type": "phase_only"}, {"type": "layout"}]
FLOOR = {"name": "sector", "box_deg": SECTOR["box_deg"], "min_gain_dbi": 13}


def whole(*stages, **changes):
    stages = stages or ({"type": "whole_array", "free": "all"},)
    return tiny(**{"whole_array_check": None, "stage": [*START, *stages]} | changes)


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    return run(whole(), tmp_path_factory.mktemp("designed"))


def test_the_board_meets_its_mask_by_a_separate_solve_and_on_a_finer_basis(designed, tmp_path, command):
    summary = designed.summary
    assert designed.met and summary["verified_by"] == "whole_array" and not summary["periodic"]["met"]
    assert summary["stages"][2]["figures_model"] == "whole_array" and summary["stages"][2]["figures"]
    job = whole(cell=TINY["cell"] | {"accuracy": "fine"})
    fine = hpcgia.analyze_layout(job, designed.folder / "result.h5", tmp_path, report=False, whole_array=True)
    for own, finer in zip(designed.figures, fine.figures, strict=True):
        assert finer["max_crosspolar_dbi"] == pytest.approx(own["max_crosspolar_dbi"], abs=1)
        if own["region"] == "sector":
            assert finer["min_gain_dbi"] == pytest.approx(own["min_gain_dbi"], abs=0.15)
    assert "Verified by the MoM of the whole array" in command("status", designed.folder).stdout
    assert "whole_array" in hpcgia.write_report(designed).read_text()


def test_it_stops_and_resumes_exactly_on_other_ranks(designed, mpich, tmp_path):
    for iteration in (2, designed.summary["stages"][-1]["iterations"] - 3):
        with pytest.raises(hpcgia.Stopped):
            run(whole(), tmp_path, watcher=stop_in("whole_array", iteration))
    assert hpcgia.run_status(tmp_path)["stage"] == "whole_array"
    done = mpich.run(3, "-m", "hpcgia", "resume", tmp_path, "--no-report")
    assert done.returncode == 0, done.stderr
    assert_same_layout(resumed := hpcgia.open_result(tmp_path), designed)
    assert resumed.figures == designed.figures


def from_design(designed, regions, **keys):
    start = {"file": str(designed.folder / "result.h5")}
    return tiny(whole_array_check=None, region=regions, start=start, stage=[{"type": "whole_array", **keys}])


def test_maximize_goes_past_the_requirement_and_moves_only_what_is_free(designed, tmp_path):
    job = from_design(designed, [FLOOR], maximize="gain", max_iterations=8, element_fraction=0.5)
    result = run(job, tmp_path)
    before = min(row["min_gain_dbi"] for row in designed.figures if row["region"] == "sector")
    assert min(row["min_gain_dbi"] for row in result.figures) > before + 0.2
    moved = {name: (sizes != designed.layout[name]).sum() for name, sizes in result.layout.items()}
    assert moved.pop("tx") == moved.pop("ty") == 40 and not any(moved.values())


def test_offsets_are_designed_for_and_verified(designed, tmp_path):
    keys = {"free": "all", "offsets": [{"feed_position_mm": [3, 0, 0]}]}
    before = run(from_design(designed, [SECTOR], max_iterations=0, **keys), tmp_path / "before")
    after = run(from_design(designed, [SECTOR], **keys), tmp_path / "after")
    assert_same_layout(before, designed)
    assert not before.met and after.met and len(after.summary["figures_at_offsets"]) == 2


def test_a_direct_stage_before_it_keeps_its_branches(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "change_branches", lambda *given: 1 / 0)
    direct = {"type": "direct", "max_iterations": 3}
    run(whole(direct, {"type": "whole_array", "max_iterations": 0}), tmp_path / "whole")
    with pytest.raises(ZeroDivisionError):
        run(whole(direct), tmp_path / "periodic")


def test_a_solve_that_fails_loses_no_layout_and_gives_no_verdict(designed, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 0)
    result = run(from_design(designed, [SECTOR]), tmp_path)
    assert_same_layout(result, designed)
    assert result.summary["verified_by"] == "mom" and "not converge" in result.summary["whole_array_note"]
    assert "ends at its best layout" in caplog.text


def test_a_warning_that_every_rank_meets_is_given_once(designed, mpich, tmp_path):
    script = "import hpcgia, json, sys; from hpcgia.whole_array import krylov; krylov.MAX_ITERATIONS = 0; "
    script += "hpcgia.run_job(hpcgia.job_from_dict(json.loads(sys.argv[1])), sys.argv[2], report=False)"
    script = f"import logging; logging.basicConfig(); {script}"
    done = mpich.run(2, "-c", script, from_design(designed, [SECTOR]).to_json(), tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("ends at its best layout") == 1


@pytest.mark.parametrize(
    ("stages", "changes", "text"),
    [
        ([{"type": "whole_array", "minimizer": "lm"}], {}, "only L-BFGS"),
        ([{"type": "whole_array", "model": "table"}], {}, "no effect on a whole_array stage"),
        ([{"type": "whole_array"}, {"type": "direct"}], {}, "direct cannot follow whole_array"),
        ([], {"whole_array_check": False}, "cannot be false"),
        ([], {"region": [{"cylinder_mm": {"radius": 9, "z": [90]}, "ripple_db": 1}]}, "near-field regions"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(tmp_path, stages, changes, text):
    with pytest.raises(hpcgia.InputError, match=text):
        run(whole(*stages, **changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_its_memory_counts_every_frequency_at_once_and_is_refused_at_any_size(tmp_path, monkeypatch):
    large = {"array": TINY["array"] | {"cells": [120, 120]}, "region": [FLOOR]}
    one, three = (
        whole_array_plan.plan_whole_array(whole(frequency_ghz=band, **large)) for band in (28, [27, 27.5, 28])
    )
    assert one.reason is None and three.rank_bytes > 2 * one.rank_bytes
    monkeypatch.setattr(whole_array_plan, "available_bytes", lambda: 1e6)
    with pytest.raises(hpcgia.InputError, match=r"stage\[3\].*which has only"):
        run(whole(), tmp_path / "out")


def test_a_tolerance_study_is_on_the_model_of_the_verdict(designed, tmp_path, command):
    folder = shutil.copytree(designed.folder, tmp_path / "out")
    slight = hpcgia.study_tolerance(folder, feed_position_mm=1e-3, draws=2)
    assert slight["verified_by"] == "whole_array" and slight["yield"] == 1
    least = next(row for row in slight["figures"] if row["figure"] == "min_gain_dbi")
    assert least["median"] == pytest.approx(designed.figures[0]["min_gain_dbi"], abs=0.02)
    said = command("tolerance", folder, "--element-etch-mm=0.04", "--draws=1").stdout
    assert "Yield: 0% of 1" in said and "on the whole array" in said
    said = command("tolerance", folder, "--feed-position-mm=0.001", "--draws=1", "--no-whole-array").stdout
    assert "Yield: 0% of 1" in said and "under local periodicity" in said


def test_the_blind_angle_is_foreseen_where_a_separate_solver_has_its_null():
    def warnings(job):
        return [text for text in hpcgia.check_job(job)["warnings"] if "blind" in text]

    keys = reference_job("base_station", "standard").to_dict()
    (text,) = warnings(hpcgia.job_from_dict(keys))
    table = np.loadtxt(ROOT / "tests/reference/whole_base_station_pattern.csv", delimiter=",", skiprows=1)
    cut = table[(np.abs(table[:, 1]) < 0.2) & (table[:, 0] > 0.2) & (table[:, 0] < 0.86)]
    sines = np.unique(cut[:, 0])
    null = sines[np.argmin([np.hypot(*cut[cut[:, 0] == u, 2:4].T).mean() for u in sines])]
    assert float(text.split("about ")[1].split()[0]) == pytest.approx(np.degrees(np.arcsin(null)), abs=4)
    period = float(text.split("under ")[1].split()[0])
    shorter = {"array": keys["array"] | {"period_mm": [period - 0.05, 5.36]}}
    shorter["cell"] = keys["cell"] | {"length_mm": [1.5, period - 0.6]}
    assert not warnings(hpcgia.job_from_dict(keys | shorter))
    assert not warnings(hpcgia.load_job(ROOT / "jobs/base_station_whole.toml"))
