"""The line of a batch script that starts the ranks, for each MPI library."""

import glob
import os
import shlex
import shutil
from collections.abc import Sequence

from hpcgia.cluster.launch import LIBRARIES, open_mpi_launcher
from hpcgia.errors import InputError

_TASKS = '"$SLURM_NTASKS"'


def launch_lines(library: str | None, ntasks: int, cpus_per_task: int, given: Sequence[str] = ()) -> str:
    """Lines of bash that set the array `launch`. `given` is the user's own launcher."""
    if not given and ntasks == 1:
        return "launch=()"
    if not given and library is None:
        raise InputError(
            f"{ntasks} ranks need an MPI library, and none was found. "
            "Load the site's MPI module or run `pip install 'hpcgia[mpich]'`; or use --ntasks 1."
        )
    lines = [f"launch=({_completed(given or ['srun'], library, cpus_per_task)})"]
    if library == "openmpi" and not given:
        mpirun = _completed([open_mpi_launcher()], library, cpus_per_task)
        lines.append(f"srun --mpi=pmix true 2>/dev/null || launch=({mpirun})")
    if library == "intel" and "srun" in map(os.path.basename, given or ["srun"]):
        lines.append(f"export I_MPI_PMI_LIBRARY={shlex.quote(_slurms_pmi2())}")
    return "\n".join(lines)


def _completed(words: Sequence[str], library: str | None, cpus_per_task: int) -> str:
    """The launcher with each flag that it needs, unless it has that flag in some spelling already."""
    quoted = [shlex.quote(word) for word in words]
    for at, word in enumerate(words):
        if needs := _needs(os.path.basename(word), library, cpus_per_task):
            added = [flag for flag, spellings in needs.items() if not _has(words[at + 1 :], spellings)]
            return " ".join([*quoted[: at + 1], *added, *quoted[at + 1 :]])
    return " ".join(quoted)


def _needs(program: str, library: str | None, cpus_per_task: int) -> dict[str, tuple[str, ...]]:
    """Unbound, the root can use the cores of the ranks that wait for it."""
    if program == "srun":
        return {
            **({f"--mpi={LIBRARIES[library].plugin}": ("--mpi",)} if library else {}),
            f"--cpus-per-task={cpus_per_task}": ("-c", "--cpus-per-task"),
            "--cpu-bind=none": ("--cpu-bind", "--cpu_bind", "--hint"),
            "--kill-on-bad-exit": ("-K", "--kill-on-bad-exit"),
        }
    if not program.startswith(("mpirun", "mpiexec")):
        return {}
    count: dict[str, tuple[str, ...]] = {f"-n {_TASKS}": ("-n", "-np", "--n", "--np", "-c")}
    if library == "openmpi":
        return {"--bind-to none": ("--bind-to", "-bind-to", "--cpu-list", "--rankfile"), **count}
    return {"--cpu-bind none": ("--cpu-bind",), **count} if library == "cray" else count


def _has(words: Sequence[str], spellings: tuple[str, ...]) -> bool:
    return any(word.partition("=")[0].rstrip("0123456789") in spellings for word in words)


def _slurms_pmi2() -> str:
    """Intel MPI is not linked against Slurm, and loads this library to talk to srun."""
    if chosen := os.environ.get("I_MPI_PMI_LIBRARY"):
        return chosen
    prefix = os.path.dirname(os.path.dirname(os.path.realpath(shutil.which("srun") or "/usr/bin/srun")))
    for folder in ("lib64", "lib", "lib*/slurm", "lib/*-linux-gnu"):
        if found := sorted(glob.glob(f"{glob.escape(prefix)}/{folder}/libpmi2.so*")):
            return found[0]
    raise InputError(
        f"Under srun, Intel MPI needs Slurm's libpmi2.so, which is not in {prefix}. "
        "Set I_MPI_PMI_LIBRARY to its path, or use --launcher mpirun."
    )
