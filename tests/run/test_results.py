"""What a run leaves, as other programs and the Python interface read it."""

import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcgia
from hpcgia.cluster.storage import load_tree, save_tree
from tests.fixtures.jobs import FILE, SECTOR, SIDELOBES, TINY, run, stages, tiny, write_job

FIGURES = {"min_gain_dbi", "max_gain_dbi", "ripple_db", "max_crosspolar_dbi", "min_xpd_db", "xpi_db"}


def test_plain_h5py_reads_the_result(finished):
    with h5py.File(finished.folder / "result.h5") as file:
        assert file.attrs["format_version"] == 2
        assert json.loads(file.attrs["job"])["array"]["cells"] == [10, 10]
        x, y, response = file["elements/x_mm"][:], file["elements/y_mm"][:], file["response"][:]
        layout = {name: sizes[:] for name, sizes in file["layout"].items()}
    assert x.shape == y.shape == (80,) and response.shape == (1, 80, 2, 2)
    assert list(layout) == ["tx", "ty"] and all(((s >= 1.5) & (s <= 4.8)).all() for s in layout.values())
    # The matrices are the full-wave cell's, at the angle from which each element sees the feed.
    dx, dy, dz = -15 - x, -y, 60
    angles = {"theta_deg": np.arctan2(np.hypot(dx, dy), dz), "phi_deg": np.arctan2(dy, dx)}
    points = layout | {name: np.degrees(angle) for name, angle in angles.items()}
    np.testing.assert_allclose(response[0], hpcgia.solve_cell(FILE, points), atol=1e-7)


def test_the_summary_has_a_row_for_each_region_and_polarization(finished):
    summary = json.loads((finished.folder / "summary.json").read_text())
    assert (summary["met"], summary["verified_by"]) == (True, "mom")
    rows = summary["figures"]
    assert sorted((row["region"], row["frequency_ghz"], row["polarization"]) for row in rows) == [
        (region, 28, polarization)
        for region in ("everywhere", "sector", "sidelobes")
        for polarization in "xy"
    ]
    assert all(row.keys() >= FIGURES for row in rows)
    assert summary["worst_violation_db"] == max(row["violation_db"] for row in rows) <= 0.1
    assert [stage["type"] for stage in summary["stages"]] == ["phase_only", "layout", "direct"]
    assert all(s["iterations"] > 0 and s["seconds"] > 0 and s["figures"] for s in summary["stages"])
    assert "Stage 3 of 3" in (finished.folder / "run.log").read_text()


def test_the_figures_hold_on_a_finer_grid(finished):
    u, v = np.sin(np.radians(np.meshgrid(np.linspace(10, 22, 61), np.linspace(-15, 15, 151))))
    gains = 20 * np.log10(np.abs(finished.far_field(u, v)[0, :, 0]))
    for gain, row in zip(gains, [row for row in finished.figures if row["region"] == "sector"], strict=True):
        assert (gain.min(), gain.max()) == pytest.approx((row["min_gain_dbi"], row["max_gain_dbi"]), abs=0.03)
        assert np.abs(gain - 14).max() <= 1.1


def test_an_impossible_request_runs_to_its_best_and_names_the_miss(tmp_path, command):
    beam = {"name": "beam", "cone_deg": {"theta": 15, "half_angle": 1}, "min_gain_dbi": 30}
    done = command("run", write_job(tmp_path / "job.toml", region=[beam]), "--out", tmp_path, "--no-report")
    result = hpcgia.open_result(tmp_path)
    miss = result.summary["worst_violation_db"]
    assert not result.met and "NOT met" in done.stdout
    assert f'min_gain_dbi in "beam" is missed by {miss:.2f} dB' in done.stdout
    assert "even a pencil beam" in done.stderr
    pencil_dbi = hpcgia.check_job(result.job)["optics"][0]["pencil_gain_dbi"]
    assert 30 - miss == pytest.approx(pencil_dbi, abs=0.5)


def test_a_phased_array_stores_its_excitation(tmp_path):
    array = TINY["array"] | {"type": "phased_array"}
    regions = [SECTOR | {"gain_dbi": 13}, SIDELOBES | {"max_gain_dbi": 3}]
    result = run(tiny(array=array, feed=None, cell=None, region=regions, stage=stages(30)[:1]), tmp_path)
    with h5py.File(tmp_path / "result.h5") as file:
        assert file["excitation"].shape == (1, 80) and not {"response", "layout"} & file.keys()
    assert result.summary["verified_by"] == "ideal"
    with pytest.raises(hpcgia.InputError, match="no metal"):
        hpcgia.export(result, "dxf", tmp_path / "board.dxf")


def test_a_job_built_in_python_is_the_job_in_the_file(finished):
    built = hpcgia.job_from_dict(tomllib.loads(FILE.read_text()) | {"frequency_ghz": np.array([28.0])})
    assert built.fingerprint() == hpcgia.load_job(FILE).fingerprint() == finished.job.fingerprint()


def test_every_public_name_loads_from_the_package():
    for name in hpcgia.__all__:
        assert getattr(hpcgia, name).__name__ == name
    with pytest.raises(hpcgia.InputError, match="does not exist"):
        hpcgia.open_result(Path("no such folder"))


def test_the_verdict_takes_nothing_from_the_optimizer_but_the_sizes(stopped, tmp_path):
    """Matrices that a fault has spoilt in the optimizer's state do not reach the result."""
    tree = load_tree(stopped / "checkpoint.h5")
    correction = tree["progress"]["state"]["correction"]
    correction.update(done=True, best_score=-1.0, best_matrices=0.5 * correction["best_matrices"])
    save_tree(stopped / "checkpoint.h5", tree)
    result = hpcgia.resume_run(stopped, report=False)
    again = hpcgia.analyze_layout(result.job, stopped / "result.h5", tmp_path / "again", report=False)
    np.testing.assert_array_equal(result.response, again.response)
    assert result.figures == again.figures
    assert result.figures[0]["max_gain_dbi"] > result.summary["stages"][-1]["figures"][0]["max_gain_dbi"] + 5


def test_solves_recalled_from_the_stages_equal_fresh_ones_bitwise(finished, tmp_path):
    again = hpcgia.analyze_layout(finished.job, finished.folder / "result.h5", tmp_path, report=False)
    np.testing.assert_array_equal(finished.response, again.response)
