"""How this process was launched, and with which MPI library. Imports nothing heavy."""

import atexit
import gc
import os
import re
import shlex
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from hpcgia.cluster.signals import hold_signals
from hpcgia.cluster.threads import start_blas_small
from hpcgia.errors import InputError, Stopped

# Innermost launcher first: mpiexec inside an allocation starts its helpers with srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")


class Library(NamedTuple):
    """`mark` is in its version text, and `plugin` is what it needs of `srun --mpi`."""

    name: str
    mark: str
    plugin: str


LIBRARIES = {
    "openmpi": Library("Open MPI", "Open MPI", "pmix"),
    "intel": Library("Intel MPI", "Intel(R) MPI", "pmi2"),
    "cray": Library("Cray MPICH", "CRAY MPICH", "cray_shasta"),
    "mpich": Library("MPICH", "", "pmi2"),
}


class Dismissed(SystemExit):
    """Raised on the other ranks when the root has a failure to report. Uncaught, it exits in silence."""

    def __init__(self, exit_status: int) -> None:
        super().__init__(exit_status)
        self.exit_status = exit_status


def exit_status(error: BaseException) -> int:
    """The status with which a failure ends the program, the same on every rank."""
    if isinstance(error, SystemExit):
        return error.code if isinstance(error.code, int) else int(error.code is not None)
    statuses = {Stopped: 75, InputError: 2, KeyboardInterrupt: 130}
    return next((status for kind, status in statuses.items() if isinstance(error, kind)), 1)


def prepare_process() -> None:
    """What a command that can be stopped and resumed does first, before importing NumPy."""
    hold_signals()
    # The imports make many objects and little garbage. Searching them, also at exit, would take a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if _launched_together():
        start_blas_small()


def launched_rank() -> int:
    """This process's rank according to its launcher, known without starting MPI."""
    return (_first_number((*_RANKS, "SLURM_PROCID")) or 0) if _launched_together() else 0


def mpi_library() -> str | None:
    """The library in use, without starting it: a key of LIBRARIES, or None."""
    mpi = _load_mpi()
    if mpi is None:
        return None
    return next(key for key, library in LIBRARIES.items() if library.mark in mpi.Get_library_version())


def open_mpi_launcher() -> str:
    """Debian's name for it where the plain name is taken by another MPI, such as the mpich wheel."""
    plain = shutil.which("mpirun")
    is_open_mpi = plain and os.path.exists(os.path.join(os.path.dirname(plain), "ompi_info"))
    debian = shutil.which("mpirun.openmpi")
    return "mpirun.openmpi" if debian and (not is_open_mpi or debian == f"{plain}.openmpi") else "mpirun"


def connect() -> Any:
    """A communicator of all the ranks launched with this one, or None where it is alone."""
    started = sys.modules.get("mpi4py.MPI")
    if not (_launched_together() or (started and started.Is_initialized())):
        return None
    announced = _first_number(_SIZES) or 1
    mpi = _load_mpi()
    if mpi is None:
        if announced > 1:
            _refuse(announced)
        return None
    if not mpi.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and mpi_library() != "openmpi":
            _refuse(announced)  # MPI_Init would abort
        # Slurm's PMI-2, which sets PMI_JOBID, garbles addresses as long as UCX's can be.
        if "PMI_JOBID" in os.environ and re.search(r"Device:\s*ch4:ucx.ofi", mpi.Get_library_version()):
            os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
        mpi.Init_thread(mpi.THREAD_SERIALIZED)
    if mpi.COMM_WORLD.size > 1:
        return mpi.COMM_WORLD.Dup()
    if announced > 1:
        _refuse(announced)
    return None


def _first_number(names: tuple[str, ...]) -> int | None:
    given = (name for name in names if os.environ.get(name, "").isdigit())
    ours = (name for name in given if not (name.startswith("SLURM_") and _in_batch_step()))
    return next((int(os.environ[name]) for name in ours), None)


def _in_batch_step() -> bool:
    """Whether srun has no part in this process, so that a step's variables are the submitting job's."""
    with suppress(OSError, KeyError, IndexError):
        stat = Path("/proc", os.environ["SLURM_TASK_PID"], "stat").read_bytes()
        parent = stat.rpartition(b")")[2].split()[1].decode()
        return bool(re.match(rb"slurmstepd: \[\d+\.batch", Path("/proc", parent, "cmdline").read_bytes()))
    return False


def _launched_together() -> bool:
    size = _first_number(_SIZES)
    return _first_number(_RANKS) is not None if size is None else size > 1


def _load_mpi() -> Any:
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second where mpi4py finds no library
        return None
    return MPI


def _refuse(ranks: int) -> NoReturn:
    """Ranks that cannot see each other would all do the whole job, in the same folder."""
    if launched_rank() > 0:
        time.sleep(2)  # launchers kill every rank when one fails, perhaps before rank 0 has spoken
        raise Dismissed(2)
    library = mpi_library()
    command = shlex.join([sys.executable, *sys.orig_argv[1:]])
    problem = f"{ranks} ranks were launched together, but each believes that it is alone"
    if library is None:
        raise InputError(
            f"{problem}: no MPI library was found. Load the site's MPI module or run "
            f"`pip install 'hpcgia[mpich]'`, then launch with:\n  mpiexec -n {ranks} {command}"
        )
    name, _, plugin = LIBRARIES[library]
    beside = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    if "SLURM_JOB_ID" in os.environ:
        launcher = f"srun --mpi={plugin}"
        if library == "intel" and "I_MPI_PMI_LIBRARY" not in os.environ:
            launcher = f"I_MPI_PMI_LIBRARY=/path/to/slurm/lib/libpmi2.so {launcher}"
    elif library == "cray":
        launcher = "mpiexec"
    elif library == "openmpi":
        launcher = open_mpi_launcher()
    else:
        launcher = shlex.quote(beside) if library == "mpich" and os.path.exists(beside) else "mpiexec.hydra"
    raise InputError(
        f"{problem}: the launcher does not fit the MPI library in use, {name}. Launch with:\n"
        f"  {launcher} -n {ranks} {command}"
    )
