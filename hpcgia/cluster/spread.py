"""The cell model that spreads another over the ranks."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.model import CellModel, Response, part_of
from hpcgia.cluster.journal import Journal, solve_key
from hpcgia.cluster.team import CHUNK_SECONDS, Team

__all__ = ["Journal", "Spread"]

_SECONDS_PER_RANK = 1e-4  # the root's time to ask one more rank and take its answer
_SECONDS_PER_ROW = 1e-7  # and to move one row there and back
# A solve quicker than either of these is cheaper to repeat than to keep.
_SLOW_ROW_SECONDS = 2e-5
_SLOW_SOLVE_SECONDS = 0.05
# Cores differ in speed from one second to the next. So all ranks stop after this share of the time foreseen
# for their rows, and what is left is dealt out again.
_SHARE_OF_TIME = 0.8


@dataclass
class _Pace:
    """What has been measured of one model, with or without derivatives."""

    row_seconds: float | None = None
    rows_each: int = 2  # for one rank in the next chunk; few at first, as the cost is unknown
    shared_ratio: float = 1.0  # the time that shared chunks take, over the time foreseen

    def foreseen(self, rows: int, ranks: int) -> float:
        work = (self.row_seconds or 0.0) * rows / ranks
        return work + (ranks - 1) * (_SECONDS_PER_RANK + _SECONDS_PER_ROW * rows / ranks)

    def plan(self, rows: int, ranks: int) -> tuple[int, int]:
        """How many of the remaining rows the next chunk takes, and over how many ranks."""
        ranks = min(ranks, rows)
        if self.row_seconds is not None and ranks > 1:
            alone = self.foreseen(rows, 1)
            ranks = max(1, min(ranks, round(math.sqrt(alone / _SECONDS_PER_RANK))))
            # Slow rows are always shared: there a poor ratio is set-up on the other ranks.
            if (
                self.row_seconds < _SLOW_ROW_SECONDS
                and self.shared_ratio * self.foreseen(rows, ranks) > alone
            ):
                self.shared_ratio = max(1.0, 0.98 * self.shared_ratio)  # so that it is tried again
                ranks = 1
        most = self.rows_each * ranks
        return (rows if rows < 1.3 * most else most), ranks

    def allowance(self, rows: int, ranks: int) -> float | None:
        """The seconds after which each rank leaves its other rows; None where all should be solved."""
        seconds = (self.row_seconds or 0.0) * rows / ranks
        slow = seconds > _SLOW_SOLVE_SECONDS and seconds * ranks > _SLOW_ROW_SECONDS * rows
        return _SHARE_OF_TIME * seconds if slow and ranks > 1 else None

    def learn(self, rows: int, seconds: list[float], elapsed: float) -> None:
        ranks = len(seconds)
        self.row_seconds = max(sum(seconds) / rows, 1e-10)
        fitting = int(CHUNK_SECONDS * rows / ranks / max(*seconds, 1e-9))
        self.rows_each = max(1, min(fitting, max(self.rows_each, 64 * rows // ranks)))
        if ranks > 1:
            self.shared_ratio += 0.2 * (min(4.0, elapsed / self.foreseen(rows, ranks)) - self.shared_ratio)


class Spread:
    """Solves `model`'s rows on the team, bitwise as `model.solve` would, ticking about once a second.

    It learns what a row costs, so keep one for many calls. Quick solves take fewer ranks, or just the root.
    """

    def __init__(self, model: CellModel, team: Team, journal: Journal | None = None) -> None:
        self.model, self._team, self._journal = model, team, journal
        self._full_wave = hasattr(model, "fingerprint")
        journalled = journal is not None and self._full_wave
        self._fingerprint: str | None = model.fingerprint() if journalled else None  # type: ignore[attr-defined]
        self._paces = {False: _Pace(), True: _Pace()}

    def part(self, rows: slice) -> CellModel | None:
        """Full-wave solves stay with this class, which journals them and can stop between chunks."""
        return None if self._full_wave else part_of(self.model, rows)

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        inputs = (np.asarray(values), np.asarray(theta_deg), np.asarray(phi_deg))
        count, pace, began = len(values), self._paces[bool(derivatives)], time.perf_counter()
        if count == 0:
            return self.model.solve(*inputs, derivatives)
        key = self._fingerprint and solve_key(self._fingerprint, inputs, bool(derivatives))
        whole, waiting, recorded = None, np.arange(count), False
        if key and self._journal is not None and (known := self._journal.recall(key)) is not None:
            whole, waiting = _blank(known, count), waiting[len(known.matrix) :]
            _fill(whole, slice(len(known.matrix)), known)
        while whole is None or len(waiting):
            rows, ranks = pace.plan(len(waiting), self._team.working_size)
            # Neighbouring rows cost about the same, so dealing them out like cards balances the load.
            hands = [waiting[rank:rows:ranks] for rank in range(ranks)]
            start, limits = time.perf_counter(), (derivatives, pace.allowance(rows, ranks), pace.row_seconds)
            arguments = [(*(array.take(hand, axis=0) for array in inputs), *limits) for hand in hands]
            kind = "cells" if self._full_wave else None
            answers, seconds = self._team.share(_solve, self.model, arguments, kind)
            hands = [hand[: len(answer.matrix)] for hand, answer in zip(hands, answers, strict=True)]
            if rows == count and ranks == 1:
                whole = answers[0]
            else:
                whole = whole or _blank(answers[0], count)
                for hand, answer in zip(hands, answers, strict=True):
                    _fill(whole, hand, answer)
            solved, unsolved = np.concatenate(hands), np.ones(count, bool)
            unsolved[solved] = False
            rows, waiting = len(solved), waiting[unsolved[waiting]]
            now = time.perf_counter()
            pace.learn(rows, seconds, now - start)
            slow = now - began > _SLOW_SOLVE_SECONDS and sum(seconds) > _SLOW_ROW_SECONDS * rows
            if key and self._journal is not None and (slow or recorded):
                self._journal.record(key, whole.part(slice(waiting[0] if len(waiting) else count)))
                recorded = True
            self._team.tick()
        # The journal holds views of `whole`, which the caller must be free to change.
        return _each(whole, np.copy) if recorded else whole


def _solve(
    model: CellModel,
    values: Real,
    theta_deg: Real,
    phi_deg: Real,
    derivatives: bool,
    allowance: float | None,
    row_seconds: float,
) -> Response:
    """All the rows, or within an `allowance` of seconds the leading ones: at least one."""
    if allowance is None:
        return _each(model.solve(values, theta_deg, phi_deg, derivatives), np.ascontiguousarray)
    deadline, left, done, parts = time.perf_counter() + allowance, allowance, 0, []
    while done < len(values) and (not done or left > row_seconds / 2):
        rows = slice(done, done + max(1, int(0.6 * left / row_seconds)))
        parts.append(model.solve(values[rows], theta_deg[rows], phi_deg[rows], derivatives))
        done, left = rows.stop, deadline - time.perf_counter()
    slopes = np.concatenate([part.slopes for part in parts]) if derivatives else None
    return Response(np.concatenate([part.matrix for part in parts]), slopes)


def _each(response: Response, change: Callable[[Complex], Complex]) -> Response:
    return Response(
        change(response.matrix), None if response.derivative is None else change(response.derivative)
    )


def _blank(like: Response, count: int) -> Response:
    return _each(like, lambda array: np.empty((count, *array.shape[1:]), array.dtype))


def _fill(whole: Response, rows: slice | Index, part: Response) -> None:
    for target, source in zip(whole, part, strict=True):
        if target is not None:
            target[rows] = source
