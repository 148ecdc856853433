"""How many threads BLAS and OpenMP get on each rank. Imports nothing heavy until they are set."""

import functools
import importlib
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcgia.cluster import cgroups

_SETTINGS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_not_the_users: set[str] = set()


def start_blas_small() -> None:
    """Before NumPy is imported, keep each of many ranks from starting a thread for every core."""
    if user_threads() is None:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        _not_the_users.add("OPENBLAS_NUM_THREADS")
    # Idle threads of the root spin for 2^n cycles, on cores that the other ranks then need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "22")


def user_threads() -> int | None:
    """The count that the user chose in the environment, if any."""
    for name in _SETTINGS:
        text = os.environ.get(name, "").split(",")[0].strip()
        if name not in _not_the_users and text.isdigit() and int(text) > 0:
            return int(text)
    return None


def own_cores() -> set[int]:
    """The affinity mask."""
    if sys.platform == "linux":
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def core_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that a container allows, which its affinity mask does not show."""
    pairs = (
        cgroups.numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in cgroups.folders("cpu", root)
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def usable_cores() -> int:
    """How many ranks this process's cores can keep busy. Hardware threads of one core count once."""
    topology = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    cores = {cgroups.read(Path(topology.format(cpu))) or cpu for cpu in own_cores()}
    return max(1, int(min(len(cores), core_quota())))


def root_threads() -> int:
    """Threads for the root's large matrices, while the other ranks sleep."""
    return user_threads() or max(1, int(min(len(own_cores()), core_quota()) + 1e-9))


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Run the block on `count` threads of BLAS and OpenMP."""
    with _libraries(len(sys.modules)).limit(limits=count):
        yield


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The search takes milliseconds, and only an import can have brought a new library."""
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # has a BLAS of its own, which Numba calls too
    return ThreadpoolController()
