"""Whole runs whose element side is in strips. The strips are made small, so that a small array has some."""

import numpy as np
import pytest

import hpcgia
from hpcgia.run import phase_stage
from hpcgia.synthesis import strips
from tests.fixtures.jobs import FILE, assert_same_layout, run, stop_in, tiny

IN_STRIPS = """
import sys
from hpcgia.synthesis import strips
strips.STRIP_ELEMENTS = 16
from hpcgia.cli import main
sys.exit(main())
"""


@pytest.fixture(scope="module")
def in_strips(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strips, "STRIP_ELEMENTS", 16)
        return run(FILE, tmp_path_factory.mktemp("strips"))


def test_a_run_in_strips_meets_the_mask_and_accounts_for_its_time(in_strips, finished):
    seconds, sharing = in_strips.summary["seconds"], in_strips.summary["sharing"]
    assert in_strips.met and sharing["strip_calls"] > 0 == finished.summary["sharing"]["strip_calls"]
    alone = sum(sharing[f"{kind}_seconds"] for kind in ("root", "cell", "strip"))
    assert alone == pytest.approx(seconds["total"], rel=0.02)
    assert in_strips.summary["worker_peak_memory_bytes"] is None


def test_it_resumes_exactly(in_strips, tmp_path, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_ELEMENTS", 16)
    with pytest.raises(hpcgia.Stopped):
        run(FILE, tmp_path, watcher=stop_in("phase_only", 3))
    with pytest.raises(hpcgia.Stopped):
        hpcgia.resume_run(tmp_path, report=False, watcher=stop_in("direct", 3))
    assert_same_layout(hpcgia.resume_run(tmp_path, report=False), in_strips)


def test_three_ranks_give_the_layout_of_one(mpich, in_strips, tmp_path):
    done = mpich.run(3, "-c", IN_STRIPS, "run", FILE, "--out", tmp_path, "--no-report")
    assert done.returncode == 0, done.stderr
    result = hpcgia.open_result(tmp_path)
    assert_same_layout(result, in_strips)
    assert result.summary["worker_peak_memory_bytes"] > 2**25


def test_a_checkpoint_made_without_strips_goes_on_with_them(stopped, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_ELEMENTS", 16)
    assert hpcgia.resume_run(stopped, report=False).met


def test_on_a_large_array_hopeless_starts_end_early_and_the_same_one_wins(tmp_path, monkeypatch):
    monkeypatch.setattr(phase_stage, "_LARGE_ARRAY", 10)
    beam = {"cone_deg": {"theta": 15, "half_angle": 20}, "min_gain_dbi": 12}
    array, feed = {"cells": [30, 30], "period_mm": [5.3, 5.3]}, {"position_mm": [-30, 0, 160], "q": 12}
    stage = [{"type": "phase_only", "max_iterations": 8}]
    job = tiny(array=array, feed=feed, cell=None, start=None, region=[beam], stage=stage)
    steps, results = {}, []
    for factor in (phase_stage._HOPELESS, np.inf):
        monkeypatch.setattr(phase_stage, "_HOPELESS", factor)
        steps[factor] = seen = []
        results.append(run(job, tmp_path / str(factor), watcher=lambda *news, seen=seen: seen.append(news)))
    early, full = map(len, steps.values())
    assert early < full
    np.testing.assert_array_equal(results[0].response, results[1].response)
