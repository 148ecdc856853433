"""The communicator, and the partition of the elements over it.

Every rank runs the same program, and calls the same collectives in the same order. Each collective begins
with a non-blocking reduction of one flag, which says whether any rank has failed. So an exception on one rank
is raised on all at their next collective, and a rank that has to wait can sleep instead of spinning in MPI.
"""

import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcgia.cluster.clock import Clock
from hpcgia.errors import HpcgiaError, Stopped

T = TypeVar("T")
Array = NDArray[Any]

# A sleep takes about 0.1 ms, so shorter waits spin. After that each sleep is a share of the wait so far, and
# delays the answer by no more. Yielding the core instead would lose it for a time slice on a busy machine.
_SPIN_SECONDS, _SLEEP_SHARE, _LONGEST_SLEEP_SECONDS = 2e-4, 0.01, 2e-3


class Ranks:
    """`count` items lie on the ranks in consecutive blocks, and this rank's are `owned`.

    With no `comm` there is one rank, and MPI is not loaded. Arrays travel as buffers, other values pickled.
    No collective adds numbers up, so no result depends on the number of ranks.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm, self.clock = comm, Clock()
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.is_root = self.rank == 0
        self.count, self.starts, self.owned = 0, np.zeros(self.size + 1, int), slice(0, 0)
        self._known_to_all = [False]  # of the exception in flight; shared with the copies that `over` makes
        if comm:
            from mpi4py import MPI
            from mpi4py.util.pkl5 import Intracomm  # for messages past 2 GB

            self._mpi, self._objects = MPI, Intracomm(comm)

    def over(self, count: int) -> "Ranks":
        """The same ranks, sharing `count` items."""
        ranks = copy(self)
        ranks.count, ranks.starts = count, -(-count * np.arange(self.size + 1) // self.size)
        ranks.owned = slice(*ranks.starts[self.rank : self.rank + 2].tolist())
        return ranks

    def broadcast(self, value: T) -> T:
        """The root's value."""
        if self.size == 1:
            return value
        with self._collective():
            received: T = self._objects.bcast(value)
        return value if self.is_root else received

    def from_root(self, function: Callable[[], T]) -> T:
        """Call a function on the root, and broadcast its value."""
        return self.broadcast(function() if self.is_root else None)  # type: ignore[return-value]

    def collect(self, value: T) -> list[T]:
        """Every rank's value, on the root. The others get an empty list."""
        if self.size == 1:
            return [value]
        with self._collective():
            return self._objects.gather(value) or []

    def gather(self, own: Array, axis: int = 0) -> Array:
        """The whole array on the root, from each rank's items along `axis`. The others get no items."""
        return self._gather(own, axis, everywhere=False)

    def allgather(self, own: Array, axis: int = 0) -> Array:
        return self._gather(own, axis, everywhere=True)

    def scatter(self, whole: Array | None, axis: int = 0) -> Array:
        """This rank's items along `axis` of the root's array."""
        if self.size == 1:
            assert whole is not None
            return whole
        items = np.ascontiguousarray(np.moveaxis(whole, axis, 0)) if whole is not None else np.empty(0)
        with self._collective():
            shape, dtype = self.comm.bcast((items.shape[1:], items.dtype.str))
            own = np.empty((self.owned.stop - self.owned.start, *shape), dtype)
            with self._blocks(own) as (counts, item):
                self.comm.Scatterv([items, counts, item] if self.is_root else None, [own, len(own), item])
        return np.ascontiguousarray(np.moveaxis(own, 0, axis)) if axis else own

    def alltoall(self, items: Array, sent: Sequence[slice], counts: Sequence[int], out: Array) -> Array:
        """Rank q gets `items[sent[q]]`. Returns the `counts[q]` items from each q in turn, in `out` if needed."""
        if self.size == 1:
            return items[sent[0]]
        starts = np.cumsum([0, *counts]).tolist()
        blocks = [block.stop - block.start for block in sent], [block.start for block in sent]
        with self._collective(), self._blocks(items) as (_, item):
            self.comm.Alltoallv([items, blocks, item], [out, (counts, starts[:-1]), item])
        return out[: starts[-1]]

    def reduce(self, function: Callable[[Array], T], own: Array) -> T:
        """A function of the whole array, such as its median, on every rank."""
        whole = self.gather(own)
        return self.from_root(lambda: function(whole))

    def any(self, flag: object) -> bool:
        return self._meet(flag=bool(flag))

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """A function of each of the items, which all ranks have, on every rank."""
        results = []
        for item in items[self.over(len(items)).owned]:
            self.clock.tick()
            results.append(function(item))
        return self.broadcast([result for part in self.collect(results) for result in part])

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that ends well on all ranks, or raises on all the exception that any of them met."""
        self._known_to_all[0] = False
        try:
            yield
        except BaseException as error:
            if not self._known_to_all[0]:
                self._meet(error=error)
            raise
        self._meet()

    def leave(self) -> None:
        """At exit: wait for the others, or tell them if they still have work for this rank.

        A launcher may kill all ranks as soon as one exits, before the root has said what went wrong.
        """
        while not self._mpi.Is_finalized() and self._flags(left=self.size - self.rank)[3]:
            pass

    def _gather(self, own: Array, axis: int, everywhere: bool) -> Array:
        if self.size == 1:
            return own
        own = np.ascontiguousarray(np.moveaxis(own, axis, 0) if axis else own)
        whole = np.empty((self.count if everywhere or self.is_root else 0, *own.shape[1:]), own.dtype)
        with self._collective(), self._blocks(own) as (counts, item):
            if everywhere:
                self.comm.Allgatherv([own, len(own), item], [whole, counts, item])
            else:
                self.comm.Gatherv([own, len(own), item], [whole, counts, item] if self.is_root else None)
        return np.ascontiguousarray(np.moveaxis(whole, 0, axis)) if axis else whole

    @contextmanager
    def _blocks(self, own: Array) -> Iterator[tuple[Any, Any]]:
        """Counts and displacements, and a datatype of one item, which keeps them within 32 bits."""
        item = self._mpi.BYTE.Create_contiguous(own.itemsize * int(np.prod(own.shape[1:]))).Commit()
        yield (np.diff(self.starts).tolist(), self.starts[:-1].tolist()), item
        item.Free()

    @contextmanager
    def _collective(self) -> Iterator[None]:
        self._meet()
        with self.clock.part("communication", interruptible=False):
            try:
                yield
            except BaseException:  # in the middle of a transfer, for which the others would wait for ever
                traceback.print_exc()
                self.comm.Abort(1)

    def _meet(self, flag: bool = False, error: BaseException | None = None) -> bool:
        """Wait for all ranks. Returns whether any gave the flag, or raises if any failed or has ended."""
        if self.size == 1:
            return flag
        flagged, failed, left, _ = self._flags(flag, error is not None)
        self._known_to_all[0] = bool(failed or left)
        if left:
            raise HpcgiaError(
                f"Rank {self.size - left} has ended while the others still have work for it. Every rank must "
                "make the same calls, and catch Dismissed where the root catches an error."
            ) from error
        if failed:
            errors = self.comm.allgather(None if error is None else _portable(error, self.rank))
            first = min((e for e in errors if e is not None), key=lambda e: isinstance(e, Stopped))
            raise error if error is not None and first is errors[self.rank] else first
        return bool(flagged)

    def _flags(self, flag: bool = False, failed: bool = False, left: int = 0) -> list[int]:
        """The greatest of each over the ranks, and last whether any has not left."""
        flags = np.array([flag, failed, left, not left], np.int32)
        with self.clock.part("waiting", interruptible=False):
            request = self.comm.Iallreduce(self._mpi.IN_PLACE, flags, self._mpi.MAX)
            start = time.perf_counter()
            while not request.Test():
                if (waited := time.perf_counter() - start) > _SPIN_SECONDS:
                    time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP_SECONDS))
        return flags.tolist()  # type: ignore[no-any-return]


def _portable(error: BaseException, rank: int) -> BaseException:
    """A copy that can be sent. That of a bug carries its traceback as text."""
    try:
        sent: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:  # not every exception survives pickling
        sent = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(sent, HpcgiaError):
        sent.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return sent
