"""Full-wave solves on the ranks, and the journal that keeps any cell from being solved twice."""

import hashlib
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.cluster.ranks import Ranks

CHUNK_SECONDS = 1.0  # between chances of a checkpoint: short against a scheduler's warning
_MOST_ROWS = 250_000  # about 100 MB on a rank


class Journal:
    """One rank's latest solves, by the model's fingerprint and the exact sizes and angles.

    A solver is a pure function of those, so what is recalled is what it would give again, to the last bit.
    A checkpoint carries the rows of the unfinished step. `checkpoint` is called by all ranks between chunks.
    """

    def __init__(self, stored: Mapping[str, Any] | None = None) -> None:
        self.checkpoint: Callable[[], None] = lambda: None
        self.solved = 0
        self._rows: OrderedDict[tuple[str, bytes], bytes] = OrderedDict()
        self._unfinished: dict[str, list[tuple[Real, Complex]]] = defaultdict(list)
        stored = dict(stored or {})
        self.whole_calls: dict[str, Complex] = stored.pop("whole_calls", {})
        # Stored rows come on top: were any forgotten, each resumption of a long step would repeat the last.
        self._most_rows = _MOST_ROWS + stored_solves(stored)
        for name, rows in stored.items():
            self.record(name.partition("_")[0], rows["inputs"], rows["outputs"])
        self.solved = 0

    def record(self, fingerprint: str, inputs: Real, outputs: Complex) -> None:
        """`inputs` (n, V + 2) are sizes and angles; `outputs` (n, 1 or 1 + V, 2, 2), R and derivatives."""
        for key, value in zip(inputs, outputs, strict=True):
            self._rows[fingerprint, key.tobytes()] = value.tobytes()
        for _ in range(len(self._rows) - self._most_rows):
            self._rows.popitem(last=False)
        self._unfinished[f"{fingerprint}_{outputs.shape[1]}"].append((inputs, outputs))
        self.solved += len(inputs)

    def recall(self, fingerprint: str, inputs: Real, outputs: Complex) -> Index:
        """Fill in the outputs that are known, and return the numbers of the other rows."""
        missing, size = [], 4 * outputs.shape[1]
        for row, key in enumerate(inputs):
            known = self._rows.get((fingerprint, key.tobytes()), b"")
            if len(known) < size * outputs.itemsize:
                missing.append(row)
            else:
                outputs[row].flat = np.frombuffer(known, complex, size)
        return np.array(missing, int)

    def finish_step(self) -> None:
        """The solves so far are now part of a stage's state, so checkpoints need not carry them."""
        self._unfinished.clear()
        self.whole_calls, self._most_rows = {}, _MOST_ROWS

    def gathered(self, ranks: Ranks) -> dict[str, Any]:
        """On the root, what a checkpoint stores of all the ranks' journals."""
        merged: dict[str, list[tuple[Real, Complex]]] = defaultdict(list)
        for unfinished in ranks.collect(dict(self._unfinished)):
            for name, batches in unfinished.items():
                merged[name] += batches
        return {name: _distinct(batches) for name, batches in merged.items()} | {
            "whole_calls": self.whole_calls
        }


def stored_solves(stored: Mapping[str, Any]) -> int:
    """The number of solves in what `Journal.gathered` gave."""
    return sum(len(rows.get("inputs", ())) for rows in stored.values())


def _distinct(batches: Iterable[tuple[Real, Complex]]) -> dict[str, Any]:
    """After a resumption every rank has all the stored rows."""
    inputs, outputs = map(np.concatenate, zip(*batches, strict=True))
    first = np.unique(inputs.view(f"V{inputs[0].nbytes}").ravel(), return_index=True)[1]
    return {"inputs": inputs[first], "outputs": outputs[first]}


@dataclass(frozen=True)
class JournalledSolver:
    """A slow model as a collective: each rank solves the rows that it gives, and they meet once a second."""

    model: CellModel
    fingerprint: str
    ranks: Ranks
    journal: Journal

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        inputs = np.ascontiguousarray(np.column_stack([values, theta_deg, phi_deg]), float)
        outputs = np.empty((len(inputs), 1 + derivatives * values.shape[1], 2, 2), complex)
        if self.journal.whole_calls:
            self._adopt_whole_call(inputs, derivatives)
        missing, most, row_seconds = self.journal.recall(self.fingerprint, inputs, outputs), 4, 0.0
        while True:
            end, batch = time.perf_counter() + CHUNK_SECONDS, 0
            # Each batch takes most of the time left, so that all ranks reach the chunk's end together.
            while len(missing) and (
                (left := end - (start := time.perf_counter())) > 2 * row_seconds or not batch
            ):
                batch = max(1, min(most, int(0.9 * left / (row_seconds + 1e-9))))
                rows, missing = missing[:batch], missing[batch:]
                matrix, slopes = self.model.solve(values[rows], theta_deg[rows], phi_deg[rows], derivatives)
                outputs[rows, 0] = matrix
                if derivatives:
                    outputs[rows, 1:] = slopes
                self.journal.record(self.fingerprint, inputs[rows], outputs[rows])
                if len(rows) >= most // 32:  # a call's own cost would spoil the pace of a small batch
                    most, row_seconds = max(most, 8 * len(rows)), (time.perf_counter() - start) / len(rows)
            if not self.ranks.any(len(missing)):
                return Response(outputs[:, 0].copy(), outputs[:, 1:].copy() if derivatives else None)
            self.journal.checkpoint()

    def _adopt_whole_call(self, inputs: Real, derivatives: bool) -> None:
        """Format version 1 kept the leading rows of a call, under a hash of all of its inputs."""
        whole = np.concatenate(self.ranks.broadcast(self.ranks.collect(inputs)))
        parts = [np.ascontiguousarray(part) for part in (whole[:, :-2], whole[:, -2], whole[:, -1])]
        title = repr((self.fingerprint, bool(derivatives), [(a.shape, a.dtype.str) for a in parts]))
        key = hashlib.sha256(b"".join([title.encode(), *(a.tobytes() for a in parts)])).hexdigest()[:32]
        if (outputs := self.journal.whole_calls.pop(key, None)) is not None:
            self.journal.record(self.fingerprint, whole[: len(outputs)], outputs)


@dataclass(frozen=True)
class SplitSolver:
    """For rows that all ranks have, such as a table's nodes: each solves its share, and gets all."""

    model: CellModel
    ranks: Ranks

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        ranks = self.ranks.over(len(values))
        rows = ranks.owned
        own = self.model.solve(values[rows], theta_deg[rows], phi_deg[rows], derivatives)
        return Response(ranks.allgather(own.matrix), ranks.allgather(own.slopes) if derivatives else None)
