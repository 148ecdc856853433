"""What every rank but the root does: wait for a request, answer it, and pass on signals."""

import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import IntEnum, auto
from typing import Any

from hpcgia.cluster.signals import signalled, watch_signals
from hpcgia.cluster.wire import Wire, pack, unpack, wait_for
from hpcgia.errors import HpcgiaError


class Kind(IntEnum):
    """What a message is."""

    # From the root.
    KEEP = auto()  # (key, keys to forget); the object follows by broadcast
    CALL = auto()  # (function, key of a kept object, arguments)
    DISMISS = auto()  # the exit status, or None after success
    END = auto()  # the root's process is ending
    # To the root.
    READY = auto()
    ANSWER = auto()  # (result, seconds)
    FAILURE = auto()  # the exception
    SIGNAL = auto()
    LEFT = auto()  # this rank's process is ending


class Worker:
    def __init__(self, wire: Wire, limit_threads: Callable[[], AbstractContextManager[None]]) -> None:
        self._wire, self._limit_threads = wire, limit_threads
        self._root_ended = False
        self._signal_passed = False

    def serve(self) -> int | None:
        """Answer requests until dismissed. Returns the exit status if the root failed."""
        kept: dict[int, Any] = {}
        packed: dict[int, list[Any]] = {}
        self._signal_passed = False
        with watch_signals():
            self._tell(Kind.READY, [])
            while not self._root_ended:
                kind, parts = self._next_request()
                if kind == Kind.DISMISS:
                    status: int | None = unpack(parts)
                    return status
                if kind == Kind.KEEP:
                    key, unwanted = unpack(parts)
                    for old in unwanted:
                        kept.pop(old, None)
                        packed.pop(old, None)
                    packed[key] = self._wire.broadcast([])
                elif kind == Kind.CALL:
                    self._tell(*self._answer(parts, kept, packed))
        return 1

    def leave(self) -> None:
        """Stay until the root ends too, since a launcher may kill it as soon as one rank exits."""
        self._signal_passed = True
        self._tell(Kind.LEFT, [])
        while not self._root_ended:
            self._next_request()

    def _answer(
        self, parts: list[Any], kept: dict[int, Any], packed: dict[int, list[Any]]
    ) -> tuple[Kind, list[Any]]:
        try:
            function, key, arguments = unpack(parts)
            # Unpacked here, so that a failure has a request to answer.
            if key not in kept:
                kept[key] = unpack(packed[key])
                del packed[key]
            with self._limit_threads():
                start = time.perf_counter()
                result = function(kept[key], *arguments)
                return Kind.ANSWER, pack((result, time.perf_counter() - start))
        except BaseException as error:
            return Kind.FAILURE, self._pack_failure(error)

    def _pack_failure(self, error: BaseException) -> list[Any]:
        where = f"Raised on rank {self._wire.rank}:\n{''.join(traceback.format_exception(error))}"
        try:
            copy = unpack(pack(error))
        except Exception:  # not every exception survives pickling
            copy = None
        if not isinstance(copy, Exception):
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if not isinstance(copy, HpcgiaError):
            copy.add_note(where)
        return pack(copy)

    def _next_request(self) -> tuple[int, list[Any]]:
        def poll() -> tuple[int, int, list[Any]] | None:
            self._pass_signal()
            return self._wire.receive()

        _, kind, parts = wait_for(poll)
        self._wire.finish()
        self._root_ended = kind == Kind.END
        return kind, parts

    def _tell(self, kind: Kind, parts: list[Any]) -> None:
        self._pass_signal()
        if parts:
            self._wire.deliver(0, kind, parts)
        else:  # the root may not listen for a long time, or ever again
            self._wire.send(0, kind, parts)
            wait_for(self._wire.finished)

    def _pass_signal(self) -> None:
        if signalled() and not self._signal_passed:
            self._signal_passed = True
            self._wire.send(0, Kind.SIGNAL, [])
