"""The ranks of a run. The root runs the program, and hands pieces of work to the others."""

import atexit
import functools
import itertools
import time
import traceback
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

from hpcgia.cluster.launch import Dismissed, connect, exit_status
from hpcgia.cluster.memory import peak_bytes
from hpcgia.cluster.signals import signalled
from hpcgia.cluster.threads import ThreadPools, own_cores, thread_count
from hpcgia.cluster.wire import Wire, pack, unpack, wait_for
from hpcgia.cluster.worker import Kind, Worker
from hpcgia.errors import HpcgiaError

__all__ = ["CHUNK_SECONDS", "Dismissed", "Shelf", "Tally", "Team"]

T = TypeVar("T")

CHUNK_SECONDS = 1.0  # between ticks: long against a round trip, short against a scheduler's warning
_MOST_KEPT = 32  # a few models for each frequency


class Shelf(dict[Any, Any]):
    """A `common` object of which each rank has its own, empty at first, and kept as long as the root's."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ()


@dataclass
class Tally:
    """`rank_seconds` adds up all the ranks' work, and `wall_seconds` the slowest's in each chunk."""

    rank_seconds: float = 0.0
    wall_seconds: float = 0.0
    chunks: int = 0


class Team:
    """Every rank calls `lead`; everything else is for the root, inside the function that it leads.

    `tick` is called between chunks of work and may raise. `seconds` holds the root's wall time in
    shared work ("cells") and in moving its data ("communication"), and `on_communication` is told of the
    latter as it accrues. `shared` tallies the work that more ranks would shorten, by its kind.
    """

    def __init__(self, wire: Wire | None) -> None:
        self._wire = wire
        self.size = wire.size if wire else 1
        self.is_root = wire is None or wire.rank == 0
        self.seconds = {"cells": 0.0, "communication": 0.0}
        self.shared: dict[str, Tally] = defaultdict(Tally)
        self.tick: Callable[[], None] = lambda: None
        self.on_communication: Callable[[float], None] = lambda seconds: None
        mask = own_cores()
        self.root_threads = thread_count(mask, [mask])
        self.rank_threads = thread_count(mask, wire.from_node(mask) if wire else [mask])
        self._pools = ThreadPools()
        self._worker = Worker(wire, self._cell_threads) if wire and not self.is_root else None
        self._leading = False
        self._signalled = False
        self._ready: set[int] = set()
        self._left: set[int] = set()
        self._owing: set[int] = set()
        self._replies: dict[int, tuple[int, list[Any]]] = {}
        self._kept: dict[int, Callable[[], Any]] = {}  # least recently used first
        self._keys = itertools.count()
        if wire:
            atexit.register(self._part, wire)

    @staticmethod
    @functools.cache
    def world() -> "Team":
        """All the ranks launched with this one. Without a launcher, MPI is not even loaded."""
        comm = connect()
        return Team(None if comm is None else Wire(comm))

    @staticmethod
    def alone() -> "Team":
        return Team(None)

    @property
    def working_size(self) -> int:
        """The ranks that can take work now: the others serve only inside `lead`."""
        return self.size if self._leading else 1

    def lead(self, function: Callable[[], T]) -> T | None:
        """Run `function` on the root while the other ranks serve it, and return None on those.

        Whatever fails, on any rank, is raised on the root; the others then raise `Dismissed`.
        """
        if self._worker:
            self._serve(self._worker)
            return None
        if self._leading:
            return function()
        status = None
        try:
            self._call_roll()
            self._leading = True
            # The root's many small products gain nothing from threads, and run ten times slower on
            # them as soon as another process wants one of the cores.
            with self._pools.limited(1):
                return function()
        except BaseException as error:
            status = exit_status(error)
            raise
        finally:
            self._leading = False
            self._dismiss(status)

    def whole_mask(self) -> AbstractContextManager[None]:
        """A block in which the root's BLAS has all its cores, for large matrices while the others sleep."""
        return self._pools.limited(self.root_threads)

    def stop_requested(self) -> bool:
        """Whether a signal has reached any rank, as far as the root has heard."""
        if self._leading:
            self._listen()
        return self._signalled or signalled()

    def worker_peak_bytes(self) -> int | None:
        """The most memory that any other rank has had resident; None where there is no other."""
        peaks, _ = self.share(_peak_bytes, (), [()] * self.working_size, kind=None)
        return max(peaks[1:], default=None)

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """`function` of each item, in order. It, the items and the results must pickle."""
        items = list(items)
        results: list[Any] = [None] * len(items)
        start, each = 0, 1
        while start < len(items):
            stop = min(len(items), start + each * self.working_size)
            ranks = min(self.working_size, stop - start)
            hands = [slice(start + rank, stop, ranks) for rank in range(ranks)]
            answers, seconds = self.share(_apply, function, [(items[hand],) for hand in hands])
            for hand, answer in zip(hands, answers, strict=True):
                results[hand] = answer
            start, each = stop, max(1, int(each * min(4, CHUNK_SECONDS / max(*seconds, 1e-9))))
            self.tick()
        return results

    def share(
        self,
        function: Callable[..., T],
        common: Any,
        arguments: Sequence[tuple[Any, ...]],
        kind: str | None = "cells",
    ) -> tuple[list[T], list[float]]:
        """One chunk: rank r computes `function(common, *arguments[r])`. Returns the results and their times.

        `common` is sent once and kept by the ranks, so it must not change afterwards, unless it is a Shelf.
        Work of no `kind` is too quick to share widely, and is not tallied.
        """
        start = time.perf_counter()
        if len(arguments) > 1:
            self._ask(function, common, arguments)
        with self._cell_threads():
            own_start = time.perf_counter()
            answers = [(function(common, *arguments[0]), time.perf_counter() - own_start)]
        if len(arguments) > 1:
            answers += self._answers()
        seconds = [taken for _, taken in answers]
        elapsed = time.perf_counter() - start
        working = elapsed if len(answers) == 1 else min(elapsed, max(seconds))
        self.seconds["cells"] += working
        self.seconds["communication"] += elapsed - working
        self.on_communication(elapsed - working)
        if kind:
            tally = self.shared[kind]
            tally.rank_seconds += sum(seconds)
            tally.wall_seconds += working
            tally.chunks += 1
        return [result for result, _ in answers], seconds

    def _cell_threads(self) -> AbstractContextManager[None]:
        return self._pools.limited(self.rank_threads)

    def _serve(self, worker: Worker) -> None:
        assert self._wire
        try:
            status = worker.serve()
        except BaseException:  # in the middle of a transfer, for which the root would wait for ever
            traceback.print_exc()
            self._wire.abort()
            raise
        if status is not None:
            raise Dismissed(status)

    def _ask(self, function: Callable[..., Any], common: Any, arguments: Sequence[tuple[Any, ...]]) -> None:
        assert self._wire
        self._settle()
        key = self._keep(self._wire, common)
        requests = [pack((function, key, hand)) for hand in arguments[1:]]
        for rank, request in enumerate(requests, start=1):
            self._wire.send(rank, Kind.CALL, request)
            self._owing.add(rank)
        self._wire.finish()

    def _answers(self) -> list[Any]:
        replies = self._settle()
        for kind, parts in replies:
            if kind == Kind.FAILURE:
                raise unpack(parts)
        return [unpack(parts) for _, parts in replies]

    def _settle(self) -> list[tuple[int, list[Any]]]:
        """Take every reply that is due, in the order of the ranks; also those of an abandoned chunk."""
        self._listen_until(lambda: not self._owing)
        replies, self._replies = self._replies, {}
        return [replies[rank] for rank in sorted(replies)]

    def _keep(self, wire: Wire, common: Any) -> int:
        """The key under which the other ranks hold `common`. They drop what the root has dropped."""
        for key, reference in self._kept.items():
            if reference() is common:
                self._kept[key] = self._kept.pop(key)
                return key
        parts = pack(common)
        alive = [key for key, reference in self._kept.items() if reference() is not None]
        shelves = [key for key in alive if isinstance(self._kept[key](), Shelf)]
        unwanted = set(self._kept) - {*shelves, *alive[1 - _MOST_KEPT :]}
        for key in unwanted:
            del self._kept[key]
        key = next(self._keys)
        self._announce(range(1, self.size), Kind.KEEP, (key, unwanted))
        wire.broadcast(parts)
        try:
            self._kept[key] = weakref.ref(common)
        except TypeError:
            self._kept[key] = lambda: common
        return key

    def _announce(self, ranks: Iterable[int], kind: Kind, message: Any) -> None:
        assert self._wire
        parts = pack(message)
        for rank in ranks:
            self._wire.send(rank, kind, parts)
        wait_for(self._wire.finished)

    def _listen(self) -> None:
        while self._wire and (message := self._wire.receive()):
            rank, kind, parts = message
            if kind == Kind.SIGNAL:
                self._signalled = True
            elif kind == Kind.READY:
                self._ready.add(rank)
            elif kind == Kind.LEFT:
                self._left.add(rank)
            else:
                self._owing.discard(rank)
                self._replies[rank] = kind, parts
        if self._wire and self._replies:
            self._wire.finish()  # their senders no longer sleep

    def _listen_until(self, condition: Callable[[], bool]) -> None:
        def poll() -> bool:
            self._listen()
            return condition()

        wait_for(poll)

    def _call_roll(self) -> None:
        self._listen_until(lambda: len(self._ready | self._left) == self.size - 1)
        if self._left:
            raise HpcgiaError(
                f"Rank {min(self._left)} has ended while the root still has work for it. "
                "Every rank must make the same calls, and catch Dismissed where the root catches an error."
            )

    def _dismiss(self, status: int | None) -> None:
        if self._wire:
            self._settle()
            serving, self._ready = self._ready, set()
            self._announce(serving, Kind.DISMISS, status)
        self._kept.clear()
        self._signalled = False

    def _part(self, wire: Wire) -> None:
        """At exit, so that no rank waits for one that is gone, and none exits before the root has spoken."""
        if not wire.is_open:
            return
        if self._worker:
            self._worker.leave()
        else:
            self._announce(range(1, self.size), Kind.END, None)
            self._listen_until(lambda: len(self._left) == self.size - 1)


def _peak_bytes(_: object) -> int:
    return peak_bytes()


def _apply(function: Callable[[Any], T], items: list[Any]) -> list[T]:
    return [function(item) for item in items]
