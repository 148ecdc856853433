"""The program under its batch scripts, on the local Slurm."""

import math
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import hpcgia
from hpcgia.cluster.slurm import Resources, batch_script, limit_seconds
from hpcgia.errors import InputError
from tests.fixtures import jobs
from tests.fixtures.jobs import FILE, assert_same_layout

SCRIPTS = Path(__file__).parents[2] / "slurm"
STOP_AT_ONCE = ("--max-requeues=0", "--max-seconds=0.01")
AWKWARD = """a b 'c' "d" $(touch e) `f`;#%j {g} é hetjob"""


@pytest.fixture
def send(slurm, mpich, finished, monkeypatch, command):
    """`hpcgia submit` on both nodes. Returns the job's id, or after a failure the message."""
    for name, value in slurm.env.items():
        monkeypatch.setenv(name, str(value))

    def send(job, out, *options, status=0):
        done = command("submit", job, "--out", out, "--nodes=2", "--time=10", *options, status=status)
        return done.stderr if status else re.search(r"Submitted batch job (\d+)", done.stdout)[1]

    return send


@pytest.fixture
def copyable(slurm, mpich, finished, tmp_path):
    """Submits one of slurm/, cut down to the local cluster's size, with what another job's step leaves."""
    left = {"SLURM_MEM_PER_CPU": 100, "SLURM_STEP_NUM_TASKS": 5, "PMI_SIZE": 5, "PMI_RANK": 3}

    def copyable(name, options, *arguments):
        return slurm.sbatch(*options.split(), "--mem=2G", SCRIPTS / name, *arguments, cwd=tmp_path, env=left)

    return copyable


@pytest.fixture
def began(until):
    return lambda out: until((out / "checkpoint.h5").exists)


def starts(out):
    """How each start of the run began, and on how many ranks."""
    return re.findall(r"(Running|Resuming) .* on (\d+) rank", (out / "run.log").read_text())


def test_a_preempted_job_requeues_and_finishes_and_awkward_names_stay_text(
    send, slurm, tmp_path, began, finished
):
    job, out = shutil.copy(FILE, tmp_path / f"{AWKWARD}.toml"), tmp_path / AWKWARD
    number = send(job, out, "--fresh", f"--sbatch=--comment={AWKWARD}\\")
    began(out)
    slurm.warn(number, "TERM")
    job.unlink()
    assert slurm.call("squeue", "-h", "-j", number, "-o", "%j|%k") == f"{AWKWARD}|{AWKWARD}\\"
    assert slurm.wait(number) == ("COMPLETED", 0, 1)
    assert starts(out) == [("Running", "2"), ("Resuming", "2")]
    assert_same_layout(hpcgia.open_result(out), finished, 1e-4)
    assert "All requirements are met" in (out / f"slurm-{number}.out").read_text()
    assert (out / "report.html").exists() and os.listdir(tmp_path) == [AWKWARD]


def test_requeues_are_bounded_and_open_mpi_is_launched_too(send, slurm, open_mpi, tmp_path, monkeypatch):
    for name, value in open_mpi.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("hpcgia.cluster.launch.mpi_library", lambda: "openmpi")  # one process loads only one
    out = tmp_path / "back\\slash %j"
    number = send(FILE, out, *STOP_AT_ONCE)
    assert slurm.wait(number) == ("FAILED", 75, 0)
    assert starts(out) == [("Running", "2")]
    assert "requeues used" in (out / "slurm.out").read_text()


def test_a_cancelled_job_checkpoints_and_stays_cancelled(send, slurm, tmp_path, began):
    number = send(FILE, tmp_path)
    began(tmp_path)
    slurm.call("scancel", number)
    state, _, restarts = slurm.wait(number)
    assert (state, restarts) == ("CANCELLED", 0)
    assert "The run has stopped" in (tmp_path / "run.log").read_text()


def test_slurms_refusal_is_passed_on(send, tmp_path):
    assert "invalid partition" in send(FILE, tmp_path, "--sbatch=-p nowhere", status=1).lower()


@pytest.mark.parametrize(
    ("name", "options"), [("one_node.sbatch", "-n2"), ("several_nodes.sbatch", "-N2 --ntasks-per-node=1")]
)
def test_the_plain_scripts_stop_on_a_warning(copyable, slurm, tmp_path, began, name, options):
    out = tmp_path / "my run"
    number = copyable(name, options, shutil.copy(FILE, tmp_path / "my job.toml"), out)
    began(out)
    slurm.warn(number)
    assert slurm.wait(number) == ("FAILED", 75, 0)
    assert starts(out) == [("Running", "2")]


def test_the_requeueing_script_finishes_a_preempted_job(copyable, slurm, tmp_path, began, finished):
    out = tmp_path / "my run"
    number = copyable("requeue.sbatch", "-N2 -n2", FILE, out, "--no-report")
    began(out)
    slurm.warn(number)
    assert slurm.wait(number) == ("COMPLETED", 0, 1)
    assert starts(out) == [("Running", "2"), ("Resuming", "2")]
    assert_same_layout(hpcgia.open_result(out), finished, 1e-4)


def test_the_last_task_of_an_array_requeues_alone(copyable, slurm, tmp_path, began, until):
    last = shutil.copy(FILE, tmp_path / "last one.toml")
    number = copyable("array.sbatch", "-n1 --array=1-2", tmp_path, "missing.toml", last)
    began(tmp_path / "last one")
    slurm.warn(f"{number}_2")
    until(lambda: len(starts(tmp_path / "last one")) == 2)
    assert slurm.wait(f"{number}_1") == ("FAILED", 2, 0)


def test_time_notations():
    times = {"90": 5400, "5:30": 330, "2:00:01": 7201, "1-2": 93600, "1-0:30": 88200, "0": math.inf}
    assert {text: limit_seconds(text) for text in times} == times


@pytest.mark.parametrize(
    ("out", "resources", "library", "message"),
    [
        ("out", Resources(time="2h"), "mpich", "not a Slurm time"),
        ("two\nlines", Resources(), "mpich", "line break"),
        ("out", Resources(options=["exclusive"]), "mpich", "not an sbatch option"),
        ("out", Resources(ntasks=2), None, "need an MPI library"),
    ],
)
def test_what_cannot_work_is_refused_before_it_queues(out, resources, library, message):
    with pytest.raises(InputError, match=message):
        batch_script("job.toml", out, resources, library)


def test_memory_is_for_the_roots_node():
    assert Resources(ntasks=10, nodes=3).with_memory(500 * 2**20, 100 * 2**20).memory == "1000M"


def test_a_large_root_gets_a_node_of_few_ranks():
    sized = Resources(ntasks=128).with_memory(5000 * 2**20, 200 * 2**20)
    assert (sized.nodes, sized.memory) == (8, "10000M")


def described(slurm, number):
    return slurm.call("scontrol", "show", "job", number).split()


def test_ranks_that_slurm_places_get_their_memory_wherever_they_land(slurm, command, tmp_path, send):
    done = command("submit", FILE, "--out", tmp_path, "-n128", "--sbatch=--overcommit", "--sbatch=--hold")
    (each,) = (word for word in described(slurm, done.stdout.split()[3][:-1]) if word.startswith("MinMemory"))
    assert re.fullmatch(r"MinMemoryCPU=\d{3}M", each)


def test_what_was_typed_beats_the_sbatch_variables(send, slurm, tmp_path, monkeypatch):
    settings = {"ACCOUNT": "other", "TIMELIMIT": "3", "MEM_PER_CPU": "7", "PARTITION": "none"}
    for name, value in settings.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    number = send(FILE, tmp_path, "--account=lab", "--mem=2G", "--sbatch=-p test", "--sbatch=--hold")
    assert {"Account=lab", "TimeLimit=00:10:00", "MinMemoryNode=2G"} <= set(described(slurm, number))


def test_a_job_submitted_from_a_step_of_another_runs_with_its_own_launcher(send, slurm, tmp_path):
    submit = [sys.executable, "-m", "hpcgia", "submit", FILE, "--out", tmp_path, "-N2", "--launcher=srun"]
    printed = slurm.call("srun", "-n3", "--mem-per-cpu=900M", "--cpu-bind=cores", *submit, *STOP_AT_ONCE)
    assert slurm.wait(re.search(r"job (\d+)", printed)[1]) == ("FAILED", 75, 0)
    assert starts(tmp_path) == [("Running", "2")]


def test_the_size_of_a_submitting_step_does_not_mislead_the_launch_check(send, slurm, tmp_path):
    run = shlex.join([sys.executable, "-m", "hpcgia", "run", str(FILE), "--out=.", "--max-seconds=0.01"])
    number = slurm.sbatch("--wrap", run, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": 4})
    assert slurm.wait(number) == ("FAILED", 75, 0)
    assert starts(tmp_path) == [("Running", "1")]


def test_only_restarts_without_progress_use_up_the_requeues(slurm, stopped, finished, tmp_path):
    """Each start finds the folder as a run might leave it: moved on twice, and then no further."""
    folder, early = tmp_path / "run", tmp_path / "early"
    with pytest.raises(hpcgia.Stopped):
        jobs.run(FILE, early, watcher=jobs.stop_in("phase_only", 2))
    folder.mkdir()
    script = f"""
        if [ -z "$SLURM_RESTART_COUNT" ]; then from={early}; else from={stopped}; fi
        cp $from/checkpoint.h5 run
        {sys.executable} -m hpcgia requeue run --max-requeues 1; exit 75"""
    number = slurm.sbatch("--requeue", "--output=log", "--wrap", script, cwd=tmp_path)
    assert slurm.wait(number) == ("FAILED", 75, 3)
    assert "requeues used" in (tmp_path / "log").read_text()
