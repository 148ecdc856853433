"""The communicator, and the partition of the elements over it.

Every rank runs the same program, and calls the same collectives in the same order. Each collective begins
with a meeting: a non-blocking sum of a few words, which say whether any rank has failed. So an exception on
one rank is raised on all at their next collective, and a rank that waits long can sleep instead of spinning.
"""

import pickle
import struct
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcgia.cluster.clock import Clock
from hpcgia.cluster.threads import core_quota, own_cores
from hpcgia.errors import HpcgiaError, Stopped

T = TypeVar("T")
Array = NDArray[Any]

# A sleep delays an answer by 0.1 to 1 ms, which shows in iterations of tens of milliseconds. So waits of that
# length spin, unless the ranks outnumber the cores. After that each sleep is a share of the wait so far.
_SPIN_SECONDS, _SLEEP_SHARE, _LONGEST_SLEEP_SECONDS = 0.05, 0.03, 2e-3
# What is summed over the ranks as they meet. The words after these carry a short value from the root.
_FLAGGED, _FAILED, _LEFT, _LEFT_RANKS, _LENGTH, _PAYLOAD, _WORDS = *range(6), 32


class Ranks:
    """`count` items lie on the ranks in consecutive blocks, and this rank's are `owned`.

    With no `comm` there is one rank, and MPI is not loaded. Arrays travel as buffers, other values pickled.
    No collective adds up reals, so no result depends on the number of ranks.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm, self.clock = comm, Clock()
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.is_root, self.on_node = self.rank == 0, 1
        self.count, self.starts, self.owned = 0, np.zeros(self.size + 1, int), slice(0, 0)
        self._blocks = [0] * self.size, [0] * self.size
        self._known_to_all = [False]  # of the exception in flight; shared with the copies that `over` makes
        if comm:
            from mpi4py import MPI
            from mpi4py.util.pkl5 import Intracomm  # for messages past 2 GB

            self._mpi, self._objects = MPI, Intracomm(comm)
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            masks = node.allgather(own_cores())
            node.Free()
            self.on_node = len(masks)
            crowded = self.on_node > min(len(set().union(*masks)), core_quota())
            self._spin_seconds = _SPIN_SECONDS * (not crowded)
            # All ranks must agree, as a blocking collective does not match a non-blocking one.
            self._any_crowded: bool = comm.allreduce(crowded, MPI.LOR)
            self._datatype = cache(lambda size: MPI.BYTE.Create_contiguous(size).Commit())

    def over(self, count: int) -> "Ranks":
        """The same ranks, sharing `count` items."""
        ranks = copy(self)
        ranks.count, ranks.starts = count, -(-count * np.arange(self.size + 1) // self.size)
        ranks.owned = slice(*ranks.starts[self.rank : self.rank + 2].tolist())
        ranks._blocks = np.diff(ranks.starts).tolist(), ranks.starts[:-1].tolist()
        return ranks

    def broadcast(self, value: T) -> T:
        """The root's value."""
        if self.size == 1:
            return value
        arrays: list[Any] = []
        payload = pickle.dumps(value, protocol=5, buffer_callback=arrays.append) if self.is_root else b""
        short = len(payload) <= 8 * (_WORDS - _PAYLOAD) and not arrays
        words = self._meet(payload=payload if short else b"")
        if words[_LENGTH]:
            return value if self.is_root else pickle.loads(words[_PAYLOAD:].tobytes())  # type: ignore[no-any-return]
        received: T = self._transfer(self._objects.bcast, value)
        return value if self.is_root else received

    def from_root(self, function: Callable[[], T]) -> T:
        """Call a function on the root, and broadcast its value."""
        return self.broadcast(function() if self.is_root else None)  # type: ignore[return-value]

    def collect(self, value: T) -> list[T]:
        """Every rank's value, on the root. The others get an empty list."""
        if self.size == 1:
            return [value]
        self._meet()
        return self._transfer(self._objects.gather, value) or []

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
        items = np.empty(0) if whole is None or not self.is_root else _swapped(whole, axis)
        shape, dtype = self.broadcast((items.shape[1:], items.dtype.str))
        own = np.empty((self.owned.stop - self.owned.start, *shape), dtype)
        sent = [items, self._blocks, self._item(own)] if self.is_root else None
        self._exchange("Scatterv", sent, [own, len(own), self._item(own)])
        return _swapped(own, axis)

    def alltoall(self, items: Array, sent: Sequence[slice], counts: Sequence[int], out: Array) -> Array:
        """Rank q gets `items[sent[q]]`. Returns `counts[q]` items from each q in turn, perhaps in `out`."""
        if self.size == 1:
            return items[sent[0]]
        starts = np.cumsum([0, *counts]).tolist()
        blocks = [block.stop - block.start for block in sent], [block.start for block in sent]
        self._meet()
        item = self._item(items)
        self._exchange("Alltoallv", [items, blocks, item], [out, (counts, starts[:-1]), item])
        return out[: starts[-1]]

    def reduce(self, function: Callable[[Array], T], own: Array) -> T:
        """A function of the whole array, such as its median, on every rank."""
        whole = self.gather(own)
        return self.from_root(lambda: function(whole))

    def sum(self, integers: Array) -> Array:
        """The sum of every rank's whole numbers, which unlike that of reals does not depend on its order."""
        if self.size > 1:
            self._meet()
            self._exchange("Allreduce", self._mpi.IN_PLACE, integers := integers.copy())
        return integers

    def any(self, flag: object, spin: bool = True) -> bool:
        """Without `spin` a waiting rank sleeps at once, which leaves its core to the root's threads."""
        return bool(flag if self.size == 1 else self._meet(flag=bool(flag), spin=spin)[_FLAGGED])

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
            if self.size > 1 and not self._known_to_all[0]:
                self._meet(error=error)
            raise
        self.any(False)

    def leave(self) -> None:
        """At exit: wait for the others, or tell them if they still have work for this rank.

        A launcher may kill all ranks as soon as one exits, before the root has said what went wrong.
        """
        while not self._mpi.Is_finalized() and self._summed(left=True)[_LEFT] < self.size:
            pass

    def _gather(self, own: Array, axis: int, everywhere: bool) -> Array:
        if self.size == 1:
            return own
        own, wanted = _swapped(own, axis), everywhere or self.is_root
        whole, item = np.empty((self.count * wanted, *own.shape[1:]), own.dtype), self._item(own)
        self._meet()
        collective = "Allgatherv" if everywhere else "Gatherv"
        self._exchange(collective, [own, len(own), item], [whole, self._blocks, item] if wanted else None)
        return _swapped(whole, axis)

    def _item(self, items: Array) -> Any:
        """A datatype of one item, which keeps the counts within 32 bits."""
        return self._datatype(items.itemsize * prod(items.shape[1:]))

    def _exchange(self, collective: str, *buffers: Any) -> None:
        """A blocking one spins for a whole time slice if a rank it waits for has no core, so those sleep."""
        if not self._any_crowded:
            self._transfer(getattr(self.comm, collective), *buffers)
        else:
            self._transfer(lambda: self._wait(getattr(self.comm, f"I{collective.lower()}")(*buffers)))

    def _transfer(self, collective: Callable[..., Any], *arguments: Any) -> Any:
        """A blocking collective, for just after a meeting."""
        start = time.perf_counter()
        try:
            return collective(*arguments)
        except BaseException:  # in the middle of a transfer, for which the others would wait for ever
            traceback.print_exc()
            self.comm.Abort(1)
        finally:
            self.clock.reassign("communication", start)

    def _meet(
        self, flag: bool = False, error: BaseException | None = None, payload: bytes = b"", spin: bool = True
    ) -> Array:
        """Wait for all ranks, and return the summed words. Raises if any has failed or ended."""
        words = self._summed(flag, error is not None, payload=payload, spin=spin)
        failed, left, numbers = words[_FAILED:_LENGTH].tolist()
        self._known_to_all[0] = bool(failed or left)
        if left:
            raise HpcgiaError(
                f"{f'Rank {numbers} has' if left == 1 else f'{left} ranks have'} ended while the others "
                "still have work. Every rank must make the same calls, and catch Dismissed where the root "
                "catches an error."
            ) from error
        if failed:
            errors = self.comm.allgather(None if error is None else _portable(error, self.rank))
            first = min((e for e in errors if e is not None), key=lambda e: isinstance(e, Stopped))
            raise error if error is not None and first is errors[self.rank] else first
        return words

    def _summed(
        self,
        flag: bool = False,
        failed: bool = False,
        left: bool = False,
        payload: bytes = b"",
        spin: bool = True,
    ) -> Array:
        start, words = time.perf_counter(), np.zeros(_WORDS, np.int64)
        if flag or failed or left or payload:
            head = flag, failed, left, left * self.rank, len(payload)
            struct.pack_into(f"5q{len(payload)}s", words.data, 0, *head, payload)
        self._wait(self.comm.Iallreduce(self._mpi.IN_PLACE, words), spin)
        self.clock.reassign("waiting", start)
        return words

    def _wait(self, request: Any, spin: bool = True) -> None:
        start = time.perf_counter()
        while not request.Test():
            if (waited := time.perf_counter() - start) > spin * self._spin_seconds:
                time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP_SECONDS))


def _swapped(array: Array, axis: int) -> Array:
    return np.ascontiguousarray(array.swapaxes(0, axis) if axis else array)


def _portable(error: BaseException, rank: int) -> BaseException:
    """A copy that can be sent. That of a bug carries its traceback as text."""
    try:
        sent: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:  # not every exception survives pickling
        sent = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(sent, HpcgiaError):
        sent.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return sent
