"""Collectives, failures and signals, on real ranks."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hpcgia.cluster.signals import signalled, watch_signals

SCENES = Path(__file__).parent / "programs/scenes.py"


def findings(launcher, ranks, *arguments, **options):
    done = launcher.run(ranks, SCENES, *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("ranks", [1, 3])
def test_collectives_agree_with_the_whole_array_and_the_work_is_even(mpich, ranks):
    found = findings(mpich, ranks, "collectives")
    assert found == {"right": [True] * ranks, "rows": [[301], [], [101, 100, 100]][ranks - 1]}


def test_a_call_from_inside_another_has_one_rank(mpich):
    assert findings(mpich, 2, "nested") == [2, 1]


def test_after_a_failure_the_ranks_go_on_and_rows_kept_by_three_ranks_serve_one(mpich):
    assert findings(mpich, 3, "again") == {"solved_again": 88, "equal": True}


@pytest.mark.parametrize(
    ("how", "status", "text"),
    [
        ("input", 2, "error: the length is negative"),
        ("root", 2, "error: the length is negative"),
        ("bug", 1, "Raised on rank 2"),
        ("awkward", 1, "RuntimeError: Awkward: cannot be unpickled"),
    ],
)
def test_a_failure_on_any_rank_ends_all_with_one_message(mpich, how, status, text):
    done = mpich.run(3, SCENES, "fail", how)
    assert done.returncode == status
    assert done.stderr.count(text) == 1
    assert ("Traceback" in done.stderr) == (status == 1)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_rank_that_ends_early_hangs_nobody(mpich, rank):
    done = mpich.run(2, SCENES, "desert", rank, timeout=60)
    assert done.returncode != 0
    assert ("Rank 1 has ended" in done.stderr) == (rank == 1)


@pytest.mark.parametrize(("rank", "number"), [(0, signal.SIGUSR1), (1, signal.SIGTERM), (1, signal.SIGINT)])
def test_signals_on_one_rank_stop_all_and_repeats_do_no_harm(mpich, rank, number):
    process = mpich.start(2, SCENES, "wait")
    target = os.pidfd_open(json.loads(process.stdout.readline())[rank])
    deadline = time.monotonic() + 10
    with pytest.raises(ProcessLookupError):
        while time.monotonic() < deadline:
            signal.pidfd_send_signal(target, number)
            time.sleep(0.002)
    os.close(target)
    assert process.communicate(timeout=10)[1] == "error: stopped\n"
    assert process.returncode == 75


def test_a_waiting_rank_does_not_spin(mpich):
    assert findings(mpich, 2, "idle")[0] < 0.15


def test_a_rank_can_leave_its_core_to_the_root_even_in_brief_waits(mpich):
    assert findings(mpich, 2, "brief_waits")[0] < 0.5


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize(("chosen", "dense"), [(None, 2), (1, 1)])
def test_threads_are_for_the_roots_dense_matrices_unless_the_user_chose(mpich, chosen, dense):
    mpich.command[:0] = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))]
    found = findings(mpich, 2, "threads", env={"OMP_NUM_THREADS": chosen, "OPENBLAS_NUM_THREADS": None})
    assert found == {"usually": [[1], [1]], "dense": [dense]}


def test_lone_ranks_under_plain_srun_are_refused_with_a_line_that_works(srun, slurm):
    srun.command.remove("--mpi=pmi2")
    done = srun.run(2, SCENES, "resume")
    assert done.returncode != 0 and not done.stdout
    assert done.stderr.count("each believes that it is alone") == 1
    line = next(line for line in done.stderr.splitlines() if line.startswith("  srun"))
    assert json.loads(slurm.call(*shlex.split(line)))["solved_again"] == 92


def test_the_wrong_mpirun_is_refused(open_mpi, mpich):
    done = open_mpi.run(2, SCENES, "resume", env={"MPI4PY_MPIABI": None})
    assert done.returncode == 2
    assert f"{mpich.command[0]} -n 2 {sys.executable}" in done.stderr


def test_without_a_library_two_ranks_are_refused(mpich):
    done = mpich.run(2, SCENES, "resume", env={"MPI4PY_LIBMPI": "/nowhere/libmpi.so"})
    assert done.returncode == 2 and "no MPI library was found" in done.stderr


def test_a_plain_process_never_loads_mpi_and_signals_need_nothing_heavy():
    program = """
import sys
from hpcgia.cluster.launch import prepare_process
prepare_process()
assert "numpy" not in sys.modules
from hpcgia.cluster.world import all_ranks
with all_ranks() as ranks:
    assert ranks.broadcast(7) == 7 and "mpi4py" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_signals_are_watched_only_inside_the_outermost_block():
    before = signal.getsignal(signal.SIGINT)
    with watch_signals():
        with watch_signals():
            assert not signalled()
            signal.raise_signal(signal.SIGTERM)
        assert signalled()
    signal.raise_signal(signal.SIGUSR1)
    assert not signalled()
    assert signal.getsignal(signal.SIGINT) is before
