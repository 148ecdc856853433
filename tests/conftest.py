"""Fixtures that run the program, and that launch real ranks.

The launchers are `mpich`, `open_mpi` and `srun` (or each in turn, `launcher`), and `slurm` takes batch jobs.

done = mpich.run(2, "-m", "hpcgia", "run", job, "--out", folder)  # the arguments are Python's
assert done.returncode == 0, done.stderr
"""

import copy
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import pytest

import hpcgia
import hpcgia.cli
from tests.fixtures import jobs

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
OPEN_MPI = {
    "MPI4PY_MPIABI": "openmpi",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_if_base_retain_loopback": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}


def pytest_configure():
    # With no configuration, a Slurm client called by mistake would ask the network for a controller.
    os.environ["SLURM_CONF"] = os.devnull
    # Before NumPy loads: threads make small products many times slower on a busy machine.
    os.environ.update(ONE_THREAD)


def environment(*changes):
    """Ours with this Python first on the path, and these changes; None removes a variable."""
    merged = {**os.environ, **ONE_THREAD, "PATH": f"{BIN}:{os.environ['PATH']}"}
    for change in changes:
        merged |= change or {}
    return {name: str(value) for name, value in merged.items() if value is not None}


def until(condition, seconds=60, explain=lambda: ""):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s\n{explain()}"
        time.sleep(0.05)
    return value


def descendants(pid):
    """The ids of all the processes under this one."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for ancestor in found:
        found += [child for child, parent in parents.items() if parent == ancestor]
    return found[1:]


class Launcher:
    """Starts this Python on several ranks."""

    def __init__(self, command, env=None):
        self.command, self.env, self._started = command, env, []

    def start(self, ranks, *arguments, env=None, **options):
        """A Popen with text pipes. Whatever is left of it is killed after the test."""
        words = [*self.command, "-n", ranks, sys.executable, *arguments]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [str(word) for word in words], env=environment(self.env, env), text=True, **pipes | options
        )
        self._started.append(process)
        return process

    def run(self, ranks, *arguments, timeout=120, **options):
        process = self.start(ranks, *arguments, **options)
        output, errors = process.communicate(timeout=timeout)
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for process in self._started:
            with process:
                if process.poll() is None:
                    for pid in (*descendants(process.pid), process.pid):
                        with suppress(ProcessLookupError):
                            os.kill(pid, 9)


class Slurm:
    """The cluster of tools/local-slurm: nodes n1 and n2, each with two cores and 8000 MB."""

    def __init__(self, folder):
        self.folder = folder
        self.env = {"SLURM_CONF": folder / "slurm.conf", "PATH": f"{folder}/bin:{BIN}:{os.environ['PATH']}"}

    def call(self, *command, env=None, cwd=None, check=True):
        """The output of a Slurm client, or of a program that calls one."""
        words, env = [str(word) for word in command], environment(self.env, env)
        done = subprocess.run(words, env=env, cwd=cwd, capture_output=True, text=True, timeout=120)
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip()

    def sbatch(self, *arguments, cwd, env=None):
        """The new job's id. Its log is in `cwd` unless the script says otherwise."""
        return self.call("sbatch", "--parsable", *arguments, cwd=cwd, env=env)

    def warn(self, job, signal="USR1"):
        """Signal the batch script, as the approach of the time limit does."""
        self.call("scancel", "--batch", f"--signal={signal}", job)

    def wait(self, job, seconds=120):
        """Wait through any requeues. Returns the state, exit status and number of restarts."""
        until(lambda: not self.call("squeue", "-h", "-j", job), seconds, lambda: self.call("squeue"))
        words = self.call("scontrol", "show", "job", job).split()
        fields = dict(word.split("=", 1) for word in words if "=" in word)
        return fields["JobState"], int(fields["ExitCode"].partition(":")[0]), int(fields["Restarts"])


@pytest.fixture(name="until")
def until_fixture():
    return until


@pytest.fixture
def mpich():
    """The mpich wheel's mpiexec."""
    if not (BIN / "mpiexec").exists():
        pytest.skip("the mpich wheel is not installed")
    with Launcher([BIN / "mpiexec", "-launcher", "fork", "-hosts", "127.0.0.1"]) as launcher:
        yield launcher


@pytest.fixture
def open_mpi():
    """Debian's mpirun, with its library. `open_mpi.env` selects that library for a batch job too."""
    if not shutil.which("mpirun.openmpi"):
        pytest.skip("Debian's openmpi-bin is not installed")
    with Launcher(["mpirun.openmpi", "--oversubscribe", "--bind-to", "none"], OPEN_MPI) as launcher:
        yield launcher


@pytest.fixture(scope="session")
def slurm_folder():
    if os.getuid() != 0:
        pytest.skip("the local Slurm needs root")
    for program in ("slurmctld", "slurmd", "sbatch", "munged", "ip"):
        if not shutil.which(program, path="/usr/sbin:/usr/bin:/sbin:/bin"):
            pytest.skip(f"the local Slurm needs {program}; .ci/run installs it")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("the local Slurm needs to make namespaces")
    tool = ROOT / "tools/local-slurm"
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:  # short, for its sockets
        subprocess.run([tool, "start", folder], check=True, stdout=subprocess.DEVNULL)
        yield Path(folder)
        subprocess.run([tool, "stop", folder], check=True)


@pytest.fixture
def slurm(slurm_folder):
    """The local cluster. Jobs left in it are cancelled after the test."""
    cluster = Slurm(slurm_folder)
    yield cluster
    cluster.call("scancel", "--partition=test")
    until(lambda: not cluster.call("squeue", "-h"))


@pytest.fixture
def srun(slurm, mpich):
    """srun with the mpich wheel, over both nodes where there are two ranks or more."""
    command = [slurm.folder / "bin/srun", "--mpi=pmi2", "--nodes=1-2", "--kill-on-bad-exit"]
    with Launcher(command, slurm.env) as launcher:
        yield launcher


@pytest.fixture(params=["mpich", "open_mpi", "srun"])
def launcher(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs a command line in this process, which must exit with `status`. Returns a CompletedProcess."""
    monkeypatch.setattr(hpcgia.cli, "prepare_process", lambda: None)  # it would keep pytest's signals

    def command(*arguments, status=0):
        returned = hpcgia.cli.main([str(argument) for argument in arguments])
        done = subprocess.CompletedProcess(arguments, returned, *capsys.readouterr())
        assert returned == status, done.stderr
        return done

    return command


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The result of tiny.toml's unbroken run, whose folder no test may change. It also warms the caches."""
    return jobs.run(jobs.FILE, tmp_path_factory.mktemp("finished"))


@pytest.fixture(scope="session")
def stopped_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    with pytest.raises(hpcgia.Stopped):
        jobs.run(jobs.FILE, folder, watcher=jobs.stop_in("direct", 2))
    return folder


@pytest.fixture
def stopped(stopped_original, tmp_path):
    """A folder, the test's own, in which that run was stopped in its direct stage."""
    return shutil.copytree(stopped_original, tmp_path / "stopped")


EXAMPLE = files("hpcgia.job").joinpath("example.toml").read_text()


@pytest.fixture
def example_text():
    return EXAMPLE


@pytest.fixture
def edited(tmp_path):
    """Loads the example job with changes such as {"region.0.weight": 2}. None removes a key."""

    def load(changes):
        keys = tomllib.loads(EXAMPLE)
        for path, value in changes.items():
            *steps, last = [int(step) if step.isdigit() else step for step in path.split(".")]
            table = keys
            for step in steps:
                table = table[step]
            table[last] = copy.deepcopy(value)
        return hpcgia.job_from_dict(keys, tmp_path)

    return load
