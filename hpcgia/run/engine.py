"""Runs a job's stages step by step, with checkpoints between, and verifies the outcome."""

import logging
import time
from array import array
from collections.abc import Callable
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from hpcgia.cluster.distribution import gather_record, scatter_record
from hpcgia.cluster.memory import available_bytes, peak_bytes
from hpcgia.cluster.signals import signalled
from hpcgia.cluster.storage import remove_tree
from hpcgia.cluster.threads import root_threads
from hpcgia.errors import HpcgiaError, Stopped
from hpcgia.goals.cross_sections import in_dbsm
from hpcgia.goals.figures import worst_violation_db
from hpcgia.job.schema import Job
from hpcgia.job.stages import ON_GEOMETRY, StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.checkpoint import CHECKPOINT, Progress, save_checkpoint
from hpcgia.run.design import Design
from hpcgia.run.direct_stage import DirectStage
from hpcgia.run.layout_stage import LayoutStage
from hpcgia.run.phase_stage import PhaseStage
from hpcgia.run.records import fits, from_tree, to_tree
from hpcgia.run.result import Result, discard_outputs, write_result
from hpcgia.run.stage import Stage, Status, Stepper
from hpcgia.run.stage_aims import as_aimed
from hpcgia.run.starting import with_phases
from hpcgia.run.state_stages import ExchangeStage, RoundingStage
from hpcgia.run.verify import verify, whole_array_findings
from hpcgia.run.whole_array_check import WholeArrayCheck, WholeArrayState
from hpcgia.run.whole_array_plan import designs_on_whole_array, is_demanded, plan_whole_array
from hpcgia.run.whole_array_stage import WholeArrayStage
from hpcgia.synthesis.steps import Resources

log = logging.getLogger("hpcgia")

# Called on the root with the stage's number (from 1), its type and its status, after every step.
# A whole-array solve that was asked for has the last stage's number, and the type "whole_array_check".
Watcher = Callable[[int, str, Status], None]

StageMaker = Callable[[Antenna, StageTable, Design, Resources], Stage]
STAGES: dict[str, StageMaker] = {
    "phase_only": PhaseStage,
    "layout": LayoutStage,
    "direct": DirectStage,
    "whole_array": WholeArrayStage,
}
ON_STATES: dict[str, StageMaker] = {**STAGES, "layout": RoundingStage, "direct": ExchangeStage}
_CHECK = "whole_array_check"
TIMED_PARTS = (
    "cells",
    "patterns",
    "normal_equations",
    "solve",
    "communication",
    "checkpoints",
    "whole_array",
)
# Checkpoints are at least a second apart, and far enough apart to take about 1.3 % of the time.
_LEAST_INTERVAL_SECONDS = 1.0
_INTERVAL_IN_WRITES = 75
_LINE_SECONDS = 5.0


def node_bytes_for(job: Job, progress: Progress) -> float | None:
    """What `plan_whole_array` may count on: this node's memory, or any amount once the solve is over."""
    solved = progress.stage == len(job.stages) and (progress.state or {}).get("condition")
    return np.inf if solved == len(job.verified_conditions()) else None


def step_memory_bytes() -> float:
    """What the step's matrices may take: a share of the memory that is really there."""
    return 0.6 * available_bytes()


class Engine:
    """Every rank runs one, on its part of `progress`. `deadline` is a time on `time.monotonic`.

    Any rank may raise Stopped at any tick of the clock. So that all then have the same state to save, a new
    one is taken up only just after a collective.
    """

    def __init__(
        self,
        antenna: Antenna,
        progress: Progress,
        folder: Path,
        deadline: float,
        watcher: Watcher | None = None,
    ) -> None:
        self.antenna, self.progress, self.folder = antenna, progress, folder
        self.ranks, self.clock, self.journal = antenna.ranks, antenna.ranks.clock, antenna.journal
        self.deadline, self.watcher = deadline, watcher
        self._history = array("d", progress.history)
        self._state: Any = None
        self._began = self._stepped = self._next_save = self._next_line = time.monotonic()
        self._earlier_seconds, self._earlier_sharing = dict(progress.seconds), dict(progress.sharing)
        self._advanced = False
        self.clock.seconds.clear()

    def run(self) -> Result | None:
        """The result, on the root."""
        antenna, progress, ranks = self.antenna, self.progress, self.ranks
        # A resumed run keeps its choice of form unless the matrices would no longer fit.
        if progress.step_memory_bytes > 1.5 * step_memory_bytes():
            progress.step_memory_bytes = step_memory_bytes()
        self.clock.tick, self.journal.checkpoint = self._tick, self._save_if_due
        try:
            with ranks.together():
                self._save_if_due()
                while progress.stage < len(antenna.job.stages):
                    self._run_stage()
                whole = self._solve_whole_array()
                log.info("Verifying")
                progress.status = {"stage": "verification"}
                if antenna.states:
                    progress.design = antenna.states.snapped(progress.design)
                verdict = verify(antenna, progress.design)
        except Stopped:
            self._save()
            raise
        finally:
            self.clock.tick = self.journal.checkpoint = lambda: None
        self._add_up_times()
        run = {
            "stages": progress.stages,
            "seconds": progress.seconds,
            "sharing": progress.sharing,
            "ranks": ranks.size,
            "root_peak_memory_bytes": peak_bytes(),
            "worker_peak_memory_bytes": max(ranks.collect(peak_bytes())[1:], default=None),
        }
        is_the_verdict = progress.analysis or designs_on_whole_array(antenna.job)
        check = whole_array_findings(antenna.job, whole, progress.stage_seconds, is_the_verdict)
        if progress.analysis:
            ranks.from_root(lambda: discard_outputs(self.folder))
        result = write_result(self.folder, antenna, progress.design, verdict, check, run, self._history)
        if progress.analysis:  # which leaves no checkpoint, so that another may take its place
            ranks.from_root(lambda: remove_tree(self.folder / CHECKPOINT))
            return result
        progress.finished = True
        self.journal.finish_step()
        self._save()
        return result

    def _run_stage(self) -> None:
        antenna, progress = self.antenna, self.progress
        table = antenna.job.stages[progress.stage]
        log.info("Stage %d of %d: %s", progress.stage + 1, len(antenna.job.stages), table.type)
        if progress.state is None:
            progress.status = {"stage": table.type}
        given = progress.design if table.type in ON_GEOMETRY else with_phases(antenna, progress.design)
        table = as_aimed(antenna, table, progress.design)
        resources = Resources(progress.step_memory_bytes, root_threads())
        stage = (ON_STATES if antenna.states else STAGES)[table.type](antenna, table, given, resources)
        state, status = self._step_to_the_end(stage, table.type)
        outcome = stage.finish(state)
        figures = [*outcome.figures, *antenna.sampled_figures(outcome.matrices)]
        self._note(table.type, status)
        figures = self.ranks.broadcast(figures)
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

    def _solve_whole_array(self) -> WholeArrayState:
        antenna, progress, ranks = self.antenna, self.progress, self.ranks
        sizes = ranks.size, ranks.on_node, progress.analysis, progress.design.sizes is not None
        reason = ranks.from_root(
            lambda: plan_whole_array(antenna.job, *sizes, node_bytes_for(antenna.job, progress)).reason
        )
        if reason:
            return WholeArrayState(failure=reason)
        log.info("Solving the whole array")
        if ranks.from_root(lambda: progress.state is None):
            progress.status = {"stage": _CHECK}
            self._save()  # so that the design outlives a kill for want of memory
        state: WholeArrayState = self._step_to_the_end(WholeArrayCheck(antenna, progress.design), _CHECK)[0]
        if state.failure and progress.analysis:
            ranks.from_root(lambda: remove_tree(self.folder / CHECKPOINT))
            raise HpcgiaError(f"The whole array has no figures, as {state.failure}.")
        return state

    def _step_to_the_end(self, stage: Stepper, kind: str) -> tuple[Any, Status]:
        progress = self.progress
        # A release that interpolated between states was in another kind of stage, which begins anew.
        known = progress.state and not (self.antenna.states and not fits(stage.state_type, progress.state))
        stored = from_tree(stage.state_type, progress.state) if progress.state and known else None
        state = scatter_record(self.ranks, stored) or stage.start()
        status = stage.status(state)
        while not status.done:
            state = stage.step(state)
            status, due = stage.status(state), self._is_due()
            self._state = state
            self._note(kind, status)
            if due:
                self._save()
            self._tick()
        return state, status

    def _note(self, kind: str, status: Status) -> None:
        """Record a finished step."""
        progress, now = self.progress, time.monotonic()
        self.journal.finish_step()
        progress.stage_seconds += now - self._stepped
        self._stepped, self._advanced = now, True
        progress.status = {"stage": kind, **status._asdict()}
        if isfinite(status.cost) or isfinite(status.violation_db):
            elapsed = self._earlier_seconds.get("total", 0.0) + now - self._began
            self._history.extend(
                (progress.stage + 1, status.iteration, elapsed, status.cost, status.violation_db)
            )
        # A watcher written without the check in mind is told only of the job's own stages.
        if kind == _CHECK and not (progress.analysis or is_demanded(self.antenna.job)):
            if now >= self._next_line:
                log.info("Whole array: %s, iteration %d", status.activity, status.iteration)
                self._next_line = now + _LINE_SECONDS
        elif self.watcher and self.ranks.is_root:
            if self.antenna.job.in_dbsm:
                status = status._replace(figures=in_dbsm(status.figures))
            self.watcher(min(progress.stage + 1, len(self.antenna.job.stages)), kind, status)

    def _tick(self) -> None:
        # However short the time allowed, each start gets some work done, so a chain of them always ends.
        out_of_time = time.monotonic() >= self.deadline and (self._advanced or self.journal.solved)
        if out_of_time or signalled():
            reason = "its time is up" if out_of_time else "it was asked to"
            raise Stopped(f"The run has stopped, as {reason}. Continue it with: hpcgia resume {self.folder}")

    def _is_due(self) -> bool:
        return self.ranks.any(self.ranks.is_root and time.monotonic() >= self._next_save)

    def _save_if_due(self) -> None:
        self._tick()
        if self._is_due():
            self._save()

    def _save(self) -> None:
        began, ranks = time.monotonic(), self.ranks
        self._add_up_times()
        with self.clock.part("checkpoints", interruptible=False):
            whole, state = gather_record(ranks, self.progress), gather_record(ranks, self._state)
            whole = replace(
                whole, history=np.array(self._history), state=to_tree(state) if state else whole.state
            )
            journal = self.journal.gathered(ranks)
            if ranks.is_root:
                save_checkpoint(self.folder, self.antenna.job, whole, journal)
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL_SECONDS, _INTERVAL_IN_WRITES * (now - began))

    def _add_up_times(self) -> None:
        """The root's wall time by kind of work, and the same by who can do it, over all the run's starts."""
        spent, total = self.clock.seconds, time.monotonic() - self._began
        parts = {name: spent[name] for name in TIMED_PARTS}
        # But for the whole array, the other ranks have only their cells to work on.
        parts["cells"] += spent["waiting"]
        parts.update(other=max(total - sum(parts.values()), 0.0), total=total)
        sharing = {
            "root_seconds": total - parts["cells"] - parts["whole_array"],
            "strip_seconds": 0.0,
            "strip_calls": 0,
        }
        sharing["cell_seconds"] = sum(self.ranks.collect(spent["cells"]))
        self.progress.seconds = {
            key: value + self._earlier_seconds.get(key, 0) for key, value in parts.items()
        }
        self.progress.sharing = {
            key: value + self._earlier_sharing.get(key, 0) for key, value in sharing.items()
        }
