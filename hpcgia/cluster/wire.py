"""Messages between ranks. Arrays travel as raw buffers; only what surrounds them is pickled."""

import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_ENVELOPE, _CONTENT = 1, 2
_LARGEST_MESSAGE = 2**30  # MPI counts are 32-bit


def wait_for(poll: Callable[[], T | None]) -> T:
    """Poll until there is an answer. MPI's own waits spin, and take a core from a rank that has work.

    Each sleep is a thirtieth of the wait so far, up to 2 ms, so it delays the answer by at most that.
    """
    start = time.perf_counter()
    while not (answer := poll()):
        time.sleep(min(2e-3, max(1e-5, (time.perf_counter() - start) / 30)))
    return answer


def pack(message: Any) -> list[Any]:
    """A message as buffers of bytes: its outline, then the memory of each array, not copied."""
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    return [memoryview(outline), *(buffer.raw() for buffer in buffers)]


def unpack(parts: list[Any]) -> Any:
    return pickle.loads(parts[0], buffers=parts[1:])


def _pieces(parts: list[Any]) -> Iterator[Any]:
    for part in parts:
        for start in range(0, len(part), _LARGEST_MESSAGE):
            yield part[start : start + _LARGEST_MESSAGE]


class Wire:
    """A communicator that carries packed messages, each with a small integer `kind`."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._mpi, self._comm, self._status = MPI, comm, MPI.Status()
        self._transfers: list[Any] = []
        self.rank: int = comm.rank
        self.size: int = comm.size

    def send(self, rank: int, kind: int, parts: list[Any]) -> None:
        """Start sending; `finish` or `finished` completes it."""
        self._start(self._comm.Isend, rank, kind, parts)

    def deliver(self, rank: int, kind: int, parts: list[Any]) -> None:
        """Sleep until the other rank listens, then send at full speed.

        Long messages move in pieces, each of which needs both sides, so a sleeping sender would slow them.
        """
        wait_for(self._start(self._comm.Issend, rank, kind, parts).Test)
        self.finish()

    def _start(self, send_envelope: Callable[..., Any], rank: int, kind: int, parts: list[Any]) -> Any:
        envelope = np.array([kind, *map(len, parts)], dtype=np.int64)
        request = send_envelope([envelope, self._mpi.BYTE], rank, _ENVELOPE)
        self._transfers += [request, *(self._comm.Isend(piece, rank, _CONTENT) for piece in _pieces(parts))]
        return request

    def receive(self) -> tuple[int, int, list[Any]] | None:
        """The sender, kind and parts of a waiting message. The parts are whole after `finish`."""
        # A probe may look first and only then take in what has arrived.
        for _ in range(2):
            if message := self._comm.Improbe(self._mpi.ANY_SOURCE, _ENVELOPE, self._status):
                break
        else:
            return None
        rank = self._status.source
        envelope = np.empty(self._status.count // 8, dtype=np.int64)
        message.Recv([envelope, self._mpi.BYTE])
        kind, *sizes = envelope.tolist()
        parts = [np.empty(size, dtype=np.uint8) for size in sizes]
        self._transfers += [
            self._comm.Irecv([piece, self._mpi.BYTE], rank, _CONTENT) for piece in _pieces(parts)
        ]
        return rank, kind, parts

    def finish(self) -> None:
        """Complete all transfers at full speed, for when the other side is known to be listening."""
        self._mpi.Request.Waitall(self._transfers)
        self._transfers.clear()

    def finished(self) -> bool:
        if self._mpi.Request.Testall(self._transfers):
            self._transfers.clear()
        return not self._transfers

    def broadcast(self, parts: list[Any]) -> list[Any]:
        """The root's parts, on every rank. All ranks call it."""
        sizes = self._comm.bcast([len(part) for part in parts])
        if self.rank > 0:
            parts = [np.empty(size, dtype=np.uint8) for size in sizes]
        for piece in _pieces(parts):
            self._comm.Bcast([piece, self._mpi.BYTE])
        return parts

    def from_node(self, value: T) -> list[T]:
        """The values of all the ranks on this node. All ranks call it."""
        node = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        values: list[T] = node.allgather(value)
        node.Free()
        return values

    @property
    def is_open(self) -> bool:
        return not self._mpi.Is_finalized()

    def abort(self) -> None:
        """End every rank."""
        self._comm.Abort(1)
