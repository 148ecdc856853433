"""Whole runs on the jobs of tests/formats/cases, also as the first readers understood them."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import hpcgia
from hpcgia.cluster.storage import load_tree, save_tree
from hpcgia.run.building import build_outline
from tests.fixtures.jobs import run, stop_in
from tests.formats.test_cases import job

BEAM = np.sin(np.radians(20)), 0


def gain(result):
    return 20 * np.log10(np.abs(result.far_field(*BEAM)[0, 0, 0]))


def first_read(name):
    loaded = job(name)
    loaded.attach(loaded.name, {k: replace(s, as_first_read=True) for k, s in loaded.sources.items()})
    return loaded


def unmarked(path):
    """The file as the release with those readers wrote it."""
    tree = load_tree(path)
    del tree["files_as_first_read"]
    save_tree(path, tree)
    return path.parent


def test_a_feed_off_its_origin_gives_the_gain_of_the_same_antenna(tmp_path):
    off, same = (run(job(f"feed-origin-off-phase-centre/{n}"), tmp_path / n) for n in ("job", "same_antenna"))
    assert gain(off) == pytest.approx(gain(same), abs=0.005) and gain(off) > 28.5


def test_an_old_result_shows_the_pattern_that_it_was_made_with(tmp_path):
    made = run(first_read("feed-origin-off-phase-centre"), tmp_path / "old")
    old = hpcgia.open_result(unmarked(made.folder / "result.h5"))
    row = old.figures[0]
    assert row["min_gain_dbi"] <= gain(old) <= row["max_gain_dbi"] + 0.01
    anew = hpcgia.analyze_layout(
        job("feed-origin-off-phase-centre"), old.folder / "result.h5", tmp_path / "new", report=False
    )
    assert gain(anew) < gain(old) - 0.5


def test_an_old_footprint_keeps_its_shape_and_an_old_run_goes_on_with_it(tmp_path, caplog):
    with pytest.raises(hpcgia.Stopped):
        run(first_read("footprint-parts-joined"), tmp_path, watcher=stop_in("phase_only"))
    with caplog.at_level(logging.WARNING):
        result = run(job("footprint-parts-joined"), unmarked(tmp_path / "checkpoint.h5"))
    assert build_outline(result.job, result.job.regions[0]).area == 56
    assert "earlier release" in caplog.text


def test_an_old_result_on_a_transmission_still_opens(tmp_path):
    made = run(first_read("sweep-transmission-as-reflection"), tmp_path)
    assert gain(hpcgia.open_result(unmarked(tmp_path / "result.h5"))) == gain(made)


def test_a_variable_that_is_no_length_has_a_table_and_no_artwork(tmp_path):
    result = run(job("sweep-not-a-length"), tmp_path / "run")
    (table,) = hpcgia.export(result, "csv", tmp_path / "layout.csv")
    assert table.read_text().startswith("x_mm,y_mm,c_pf\n")
    again = hpcgia.analyze_layout(result.job, table, tmp_path / "again", report=False)
    assert again.layout["c_pf"] == pytest.approx(result.layout["c_pf"])
    with pytest.raises(hpcgia.InputError, match="not a length"):
        hpcgia.export(result, "dxf", tmp_path / "board.dxf")
