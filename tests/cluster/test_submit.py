"""`hpcgia submit`, as far as the script that it writes."""

import argparse
import math
from importlib.resources import files

import pytest

from hpcgia.cli import submit
from hpcgia.cluster.launchers import launch_lines
from hpcgia.errors import InputError
from hpcgia.job.loading import load_job
from hpcgia.run.sizing import memory_needed

JOB = str(files("hpcgia.job") / "example.toml")


@pytest.fixture
def dry_run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("hpcgia.cluster.launch.mpi_library", lambda: "mpich")

    def dry_run(options, job=JOB):
        parser = argparse.ArgumentParser()
        submit.add_arguments(parser)
        args = parser.parse_args([job, "--out", str(tmp_path / "out"), "--dry-run", *options.split()])
        assert submit.execute(args) == 0
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().out

    return dry_run


def test_options_are_passed_on_and_memory_follows_the_job(dry_run):
    script = dry_run("--nodes 2 --ntasks-per-node 3 -t 10 -p short -A lab --sbatch=--exclusive")
    needed = memory_needed(load_job(JOB), 6)
    memory = math.ceil(1.25 * (needed.root_bytes + 2 * needed.worker_bytes) / 2**20)
    wanted = f"nodes=2 ntasks=6 time=10 signal=B:USR1@60 partition=short account=lab exclusive mem={memory}M"
    assert {f"#SBATCH --{option}" for option in wanted.split()} <= set(script.splitlines())
    assert "launch=(srun --mpi=pmi2 " in script


def test_the_users_memory_and_launcher_win(dry_run):
    script = dry_run("-n 4 --sbatch=--mem-per-cpu=2G --launcher mpiexec")
    assert "--mem=" not in script and "--mem-per-cpu=2G" in script
    assert 'launch=(mpiexec -n "$SLURM_NTASKS")' in script


UNBOUND = "--cpus-per-task=3 --cpu-bind=none --kill-on-bad-exit"


@pytest.mark.parametrize(
    ("library", "given", "line"),
    [
        ("cray", "", f"srun --mpi=cray_shasta {UNBOUND}"),
        ("mpich", "srun --mpi=pmix", f"srun {UNBOUND} --mpi=pmix"),
        ("mpich", "env A=1 srun -c2 -K --cpu-bind=cores", "env A=1 srun --mpi=pmi2 -c2 -K --cpu-bind=cores"),
        ("openmpi", "/opt/mpirun -np 4", "/opt/mpirun --bind-to none -np 4"),
        ("intel", "mpirun", 'mpirun -n "$SLURM_NTASKS"'),
        ("mpich", "ibrun", "ibrun"),
    ],
)
def test_a_launcher_gets_the_flags_that_it_lacks(library, given, line):
    assert launch_lines(library, 4, 3, given.split()) == f"launch=({line})"


def test_intel_mpi_is_pointed_to_slurms_pmi_library(tmp_path, monkeypatch):
    monkeypatch.delenv("I_MPI_PMI_LIBRARY", raising=False)
    monkeypatch.setattr("shutil.which", lambda name: str(tmp_path / "bin" / name))
    with pytest.raises(InputError, match="Set I_MPI_PMI_LIBRARY"):
        launch_lines("intel", 4, 1)
    (tmp_path / "lib64").mkdir()
    (tmp_path / "lib64/libpmi2.so").touch()
    assert f"export I_MPI_PMI_LIBRARY={tmp_path}/lib64/libpmi2.so" in launch_lines("intel", 4, 1)


@pytest.mark.parametrize("options", ["-N 4 -n 2", "-N 1 -n 4 --ntasks-per-node 2", "--max-requeues -1"])
def test_impossible_requests_are_refused(dry_run, options):
    with pytest.raises(InputError):
        dry_run(options)


def test_a_bad_job_is_refused_before_it_queues(dry_run):
    with pytest.raises(InputError, match=r"missing\.toml"):
        dry_run("--mem 1G", job="missing.toml")
