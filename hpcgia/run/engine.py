"""Runs a job's stages step by step, with checkpoints between, and verifies the outcome."""

import logging
import time
from array import array
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcgia.cluster.memory import available_bytes, peak_bytes
from hpcgia.errors import Stopped
from hpcgia.goals.figures import worst_violation_db
from hpcgia.run.antenna import Antenna
from hpcgia.run.checkpoint import Progress, save_checkpoint
from hpcgia.run.direct_stage import DirectStage
from hpcgia.run.layout_stage import LayoutStage
from hpcgia.run.phase_stage import PhaseStage
from hpcgia.run.records import from_tree, to_tree
from hpcgia.run.result import Result, write_result
from hpcgia.run.stage import Stage, Status
from hpcgia.run.starting import with_phases
from hpcgia.run.verify import figures_of, verify
from hpcgia.synthesis.steps import Resources

log = logging.getLogger("hpcgia")

# Called with the stage's number (from 1), its type and its status, after every step.
Watcher = Callable[[int, str, Status], None]

STAGES: dict[str, Callable[..., Stage]] = {
    "phase_only": PhaseStage,
    "layout": LayoutStage,
    "direct": DirectStage,
}
TIMED_PARTS = ("cells", "patterns", "normal_equations", "solve", "communication", "checkpoints")
# Checkpoints are at least a second apart, and far enough apart to take about 1.3 % of the time.
_LEAST_INTERVAL_SECONDS = 1.0
_INTERVAL_IN_WRITES = 75


def step_memory_bytes() -> float:
    """What the step's matrices may take: a share of the memory that is really there."""
    return 0.6 * available_bytes()


class Engine:
    """Only the root runs this. `deadline` is a time on `time.monotonic` after which it stops."""

    def __init__(
        self,
        antenna: Antenna,
        progress: Progress,
        folder: Path,
        deadline: float,
        watcher: Watcher | None = None,
    ) -> None:
        self.antenna, self.progress, self.folder = antenna, progress, folder
        self.deadline, self.watcher = deadline, watcher
        self._history = array("d", progress.history)
        self._state: Any = None
        self._began = self._stepped = self._next_save = time.monotonic()
        self._earlier_seconds = dict(progress.seconds)
        self._earlier_sharing = dict(progress.sharing)
        antenna.team.shared.clear()
        self._first_rows = self._journalled_rows()
        self._advanced = False

    def run(self) -> Result:
        antenna, progress = self.antenna, self.progress
        # A resumed run keeps its choice of form unless the matrices would no longer fit.
        if progress.step_memory_bytes > 1.5 * step_memory_bytes():
            progress.step_memory_bytes = step_memory_bytes()
        antenna.team.tick = antenna.clock.tick = self._tick
        antenna.team.on_communication = partial(antenna.clock.reassign, "communication")
        try:
            self._tick()
            while progress.stage < len(antenna.job.stages):
                self._run_stage()
            log.info("Verifying")
            progress.status = {"stage": "verification"}
            verdict = verify(antenna, progress.design)
        finally:
            antenna.team.tick = antenna.clock.tick = lambda: None
            antenna.team.on_communication = lambda seconds: None
        run = {
            "stages": progress.stages,
            "seconds": self._seconds(),
            "sharing": self._sharing(),
            "ranks": antenna.team.size,
            "root_peak_memory_bytes": peak_bytes(),
            "worker_peak_memory_bytes": antenna.team.worker_peak_bytes(),
        }
        result = write_result(self.folder, antenna, progress.design, verdict, run, self._history)
        progress.design, progress.finished = replace(progress.design, matrices=verdict.matrices), True
        antenna.journal.clear()
        self._save()
        return result

    def _run_stage(self) -> None:
        antenna, progress = self.antenna, self.progress
        table = antenna.job.stages[progress.stage]
        log.info("Stage %d of %d: %s", progress.stage + 1, len(antenna.job.stages), table.type)
        if progress.state is None:
            progress.status = {"stage": table.type}
        if table.type != "direct":
            progress.design = with_phases(antenna, progress.design)
        resources = Resources(progress.step_memory_bytes, antenna.team.root_threads, antenna.team.whole_mask)
        stage = STAGES[table.type](antenna, table, progress.design, resources)
        self._state = stage.start() if progress.state is None else from_tree(stage.state_type, progress.state)
        status = stage.status(self._state)
        while not status.done:
            self._state = stage.step(self._state)
            status = stage.status(self._state)
            self._note(table.type, status)
            self._tick()
        outcome = stage.finish(self._state)
        figures = [
            row
            for number, matrix in outcome.matrices.items()
            for row in figures_of(antenna, antenna.apertures[number], matrix)
        ]
        self._note(table.type, status)
        progress.stages.append(
            {
                "type": table.type,
                **outcome.notes,
                "iterations": status.iteration,
                "seconds": progress.stage_seconds,
                "figures_model": outcome.model,
                "worst_violation_db": max(worst_violation_db(figures), 0.0),
                "figures": figures,
            }
        )
        progress.design, progress.stage, progress.stage_seconds = outcome.design, progress.stage + 1, 0.0
        progress.state = self._state = None

    def _note(self, kind: str, status: Status) -> None:
        """Record a finished step. Its cell solves are now part of the state."""
        progress, now = self.progress, time.monotonic()
        self.antenna.journal.clear()
        progress.stage_seconds += now - self._stepped
        self._stepped, self._advanced = now, True
        progress.status = {"stage": kind, **status._asdict()}
        if np.isfinite([status.cost, status.violation_db]).any():
            elapsed = self._earlier_seconds.get("total", 0.0) + now - self._began
            self._history.extend(
                (progress.stage + 1, status.iteration, elapsed, status.cost, status.violation_db)
            )
        if self.watcher:
            self.watcher(progress.stage + 1, kind, status)

    def _tick(self) -> None:
        now = time.monotonic()
        # However short the time allowed, each start gets some work done, so a chain of them always ends.
        out_of_time = now >= self.deadline and (self._advanced or self._journalled_rows() > self._first_rows)
        stopping = out_of_time or self.antenna.team.stop_requested()
        if stopping or now >= self._next_save:
            self._save()
        if stopping:
            reason = "its time is up" if out_of_time else "it was asked to"
            raise Stopped(f"The run has stopped, as {reason}. Continue it with: hpcgia resume {self.folder}")

    def _journalled_rows(self) -> int:
        return sum(len(rows) for rows in self.antenna.journal.to_arrays().values())

    def _save(self) -> None:
        began, progress = time.monotonic(), self.progress
        with self.antenna.clock.part("checkpoints", interruptible=False):
            if self._state is not None:
                progress.state = to_tree(self._state)
            progress.history, progress.seconds = np.array(self._history), self._seconds()
            progress.sharing = self._sharing()
            save_checkpoint(self.folder, self.antenna.job, progress, self.antenna.journal)
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL_SECONDS, _INTERVAL_IN_WRITES * (now - began))

    def _seconds(self) -> dict[str, float]:
        """The root's wall time by kind of work, over all the run's starts."""
        parts = {name: max(self.antenna.clock.seconds[name], 0.0) for name in TIMED_PARTS}
        total = time.monotonic() - self._began
        parts.update(other=max(total - sum(parts.values()), 0.0), total=total)
        return {name: value + self._earlier_seconds.get(name, 0.0) for name, value in parts.items()}

    def _sharing(self) -> dict[str, float]:
        """The same time by who can do it: the root alone, or the ranks, whose seconds are added up."""
        cells, strips = (self.antenna.team.shared[kind] for kind in ("cells", "strips"))
        parts = {
            "root_seconds": time.monotonic() - self._began - cells.wall_seconds - strips.wall_seconds,
            "cell_seconds": cells.rank_seconds,
            "strip_seconds": strips.rank_seconds,
            "strip_calls": strips.chunks,
        }
        return {name: value + self._earlier_sharing.get(name, 0) for name, value in parts.items()}
