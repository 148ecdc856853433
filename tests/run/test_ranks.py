"""The program on real ranks, and under real signals."""

import io
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hpcgia
from hpcgia.caches import cache_folder
from tests.fixtures.jobs import FILE, PATCHES, SECTOR, TINY, assert_same_layout, run, stages, tiny, write_job

pytestmark = pytest.mark.usefixtures("finished")
HPCGIA = ("-m", "hpcgia")
PHASED = TINY["array"] | {"type": "phased_array"}
MAGNITUDES = {"type": "phase_only", "dynamic_range_db": 3, "max_iterations": 20}
CLASSICAL = MAGNITUDES | {"method": "classical"}


def succeed(launcher, ranks, *arguments, **options):
    done = launcher.run(ranks, *HPCGIA, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_for_line(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


def stop(process, number):
    """Signal the process, and return the rest of its output."""
    began = time.monotonic()
    process.send_signal(number)
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 75, errors
    assert time.monotonic() - began < 10
    assert errors.count("hpcgia resume") == 1 and "Traceback" not in errors
    return output


@pytest.fixture(scope="module")
def two_iterations(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    job = write_job(folder / "job.toml", stage=stages(2, minimizer="lm"))
    return job, run(job, folder)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_layout_is_the_same_on_any_number_of_ranks(mpich, tmp_path, two_iterations, ranks):
    job, alone = two_iterations
    library = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"} if ranks == 1 else {}  # one rank needs none
    output = succeed(mpich, ranks, "run", job, "--out", tmp_path, "--no-report", env=library)
    result = hpcgia.open_result(tmp_path)
    assert result.summary["ranks"] == ranks and output.count("Results are in") == 1
    assert [stage["iterations"] for stage in result.summary["stages"][::2]] == [2, 2]
    assert_same_layout(result, alone)


@pytest.mark.parametrize(
    "changes",
    [
        {"start": None, "frequency_ghz": [27.5, 28.0], "stage": stages(70)},
        {"cell": PATCHES, "stage": stages(40)},
        {"array": PHASED, "feed": None, "cell": None, "region": [SECTOR], "stage": [CLASSICAL, MAGNITUDES]},
    ],
    ids=["trials and changes of branch", "local model", "phased array"],
)
def test_three_ranks_repeat_one_bitwise_through_a_stop(mpich, tmp_path, changes):
    job = write_job(tmp_path / "job.toml", **changes)
    alone = run(job, tmp_path / "alone")
    arguments = ["run", job, "--out", tmp_path / "out", "--no-report"]
    assert mpich.run(3, *HPCGIA, *arguments, "--max-seconds=0").returncode == 75
    succeed(mpich, 3, *arguments)
    result = hpcgia.open_result(tmp_path / "out")
    np.testing.assert_array_equal(result.response, alone.response)
    np.testing.assert_array_equal(result.history["cost"], alone.history["cost"])
    assert result.figures == alone.figures and result.summary["worker_peak_memory_bytes"] > 2**25


def test_each_launcher_passes_on_the_warning_and_one_rank_finishes_the_run(launcher, tmp_path, finished):
    process = launcher.start(2, *HPCGIA, "run", FILE, "--out", tmp_path)
    wait_for_line(process, "on 2 ranks")
    stop(process, signal.SIGUSR1)
    assert_same_layout(hpcgia.resume_run(tmp_path, report=False), finished)


def test_two_ranks_under_open_mpi_finish_the_run_of_one(open_mpi, stopped, finished):
    assert "on 2 ranks" in succeed(open_mpi, 2, "resume", stopped, "--no-report")
    assert_same_layout(hpcgia.open_result(stopped), finished)


@pytest.mark.parametrize("how", ["SIGTERM", "SIGINT", "--max-seconds"])
def test_a_surrogate_build_stops_and_keeps_its_solves(tmp_path, monkeypatch, command, how):
    (tmp_path / "kernels").symlink_to(cache_folder("kernels"))
    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    job = write_job(
        tmp_path / "job.toml", cell=TINY["cell"] | {"accuracy": "fine"}, stage=[{"type": "layout"}]
    )
    arguments = ["run", job, "--out", tmp_path / "out"]
    if how == "--max-seconds":
        output = command(*arguments, how, 0.5, status=75).stdout
        assert hpcgia.run_status(tmp_path / "out")["cell_solves"] > 0
    else:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, *HPCGIA, *arguments], **pipes) as process:
            wait_for_line(process, "Preparing the table surrogate")
            output = stop(process, signal.Signals[how])
    assert "Its error" not in output and not list(tmp_path.glob("surrogates/*"))
    assert hpcgia.run_status(tmp_path / "out")["state"] == "stopped"


def test_an_exception_on_a_worker_ends_all_and_the_run_can_go_on(mpich, stopped, finished):
    program = """
import os, sys
from hpcgia.cell.mom import MomModel
from hpcgia.cli import main
if os.environ["PMI_RANK"] == "1":
    MomModel.solve = lambda *arguments: 1 / 0
sys.exit(main())
"""
    done = mpich.run(2, "-c", program, "resume", stopped)
    assert done.returncode == 1
    assert done.stderr.count("Raised on rank 1") == 1 and "ZeroDivisionError" in done.stderr
    assert_same_layout(hpcgia.resume_run(stopped, report=False), finished)


def test_more_ranks_than_elements(mpich, tmp_path):
    changes = {
        "array": {"cells": [2, 1], "period_mm": [5.36, 5.36]},
        "cell": TINY["cell"] | {"accuracy": "draft"},
        "stage": [
            {"type": "layout", "model": "mom"},
            {"type": "direct", "model": "mom", "max_iterations": 2},
        ],
    }
    succeed(mpich, 3, "run", write_job(tmp_path / "job.toml", **changes), "--out", tmp_path, "--no-report")
    assert_same_layout(hpcgia.open_result(tmp_path), run(tiny(**changes), tmp_path / "alone"))


def test_bad_input_is_told_once(mpich, tmp_path):
    done = mpich.run(
        2, *HPCGIA, "run", write_job(tmp_path / "job.toml", feed=None), "--out", tmp_path / "out"
    )
    assert done.returncode == 2 and not (tmp_path / "out").exists()
    assert done.stderr.count("job.toml") == 1 and "Traceback" not in done.stderr


def test_every_other_command_speaks_once_on_two_ranks(mpich, tmp_path, finished, command):
    lines = [
        ["init", "mine"],
        ["check", FILE],
        ["submit", FILE, "--out", "queued", "--dry-run"],
        ["analyze", FILE, "--layout", finished.folder / "result.h5", "--out", "out", "--no-report"],
        ["status", "out"],
        ["export", "out", "--format", "csv", "--out", "layout.csv"],
        ["tolerance", "out", "--etch-mm=0.01", "--draws=2"],
        ["cell", FILE, "--sweep", "tx=2:4:40", "theta_deg=20"],
    ]
    # In one launch, to spare the imports.
    program = f"from hpcgia.cli import main\nfor line in {[list(map(str, line)) for line in lines]}:"
    done = mpich.run(2, "-c", f"{program}\n    assert main(line) == 0", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for text in ("Wrote mine", "is valid", "#!/bin/bash", "Analyzing", ": finished", "Wrote layout", "Yield"):
        assert done.stdout.count(text) == 1
    shared, alone = (
        np.loadtxt(io.StringIO(text[text.index("tx,ty") :]), delimiter=",", skiprows=1)
        for text in (done.stdout, command(*lines[-1]).stdout)
    )
    np.testing.assert_array_equal(shared, alone)
    assert hpcgia.open_result(tmp_path / "out").summary["ranks"] == 2


@pytest.mark.usefixtures("mpich")
def test_killed_runs_resume_to_the_same_layout():
    tool = Path(__file__).parents[2] / "tools/kill_and_resume.py"
    done = subprocess.run([sys.executable, tool, "--kills=3"], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("Killed") == 3
