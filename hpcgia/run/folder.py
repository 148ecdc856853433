"""Starting, resuming and analyzing in an output folder. Only the root touches its files."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcgia.cell.journal import Journal
from hpcgia.cluster.distribution import scatter_record
from hpcgia.cluster.lock import folder_lock
from hpcgia.cluster.ranks import Ranks
from hpcgia.cluster.signals import watch_signals
from hpcgia.cluster.storage import remove_tree
from hpcgia.compiled import load_numba
from hpcgia.errors import HpcgiaError, InputError
from hpcgia.formats.source import Source
from hpcgia.job.schema import Job
from hpcgia.run.building import build_antenna
from hpcgia.run.check import warn_of_hazards
from hpcgia.run.checkpoint import CHECKPOINT, Progress, has_checkpoint, load_checkpoint
from hpcgia.run.design import Design
from hpcgia.run.engine import Engine, Watcher, node_bytes_for, step_memory_bytes
from hpcgia.run.given_design import read_design
from hpcgia.run.result import (
    RESULT,
    SUMMARY,
    Result,
    discard_outputs,
    open_result,
    write_result,
)
from hpcgia.run.sizing import require_memory
from hpcgia.run.starting import first_design
from hpcgia.run.verify import WholeArrayFindings, verify
from hpcgia.run.whole_array_plan import is_demanded, obstacle, plan_whole_array

log = logging.getLogger("hpcgia")
LOG = "run.log"


Stored = tuple[Job, Progress, dict[str, Any]]


def start_run(
    job: Job, folder: Path, ranks: Ranks, fresh: bool, max_seconds: float | None, watcher: Watcher | None
) -> Result | None:
    """Run the job, from the folder's checkpoint if that is of the same job."""
    deadline = _deadline(max_seconds, ranks)
    load_numba()
    ranks.from_root(lambda: _require_room(job, ranks))
    antenna = build_antenna(job, ranks)
    first = Progress(first_design(antenna), step_memory_bytes()) if ranks.is_root else None
    with _occupied(folder) if ranks.is_root else nullcontext(), ranks.together():
        stored = _earlier_run(job, folder, fresh) if ranks.is_root else None
        if ranks.any(stored):
            return _go_on(stored, folder, ranks, deadline, watcher)
        log.info("Running %s on %d rank%s", job.name, ranks.size, "s" * (ranks.size > 1))
        ranks.from_root(lambda: warn_of_hazards(antenna))
        progress = scatter_record(antenna.ranks, first)
        assert progress is not None
        return Engine(antenna, progress, folder, deadline, watcher).run()


def resume_in(
    folder: Path, ranks: Ranks, max_seconds: float | None, watcher: Watcher | None
) -> Result | None:
    deadline = _deadline(max_seconds, ranks)
    if ranks.is_root and not has_checkpoint(folder):
        load_checkpoint(folder)  # raises, before the lock would make the folder
    load_numba()
    with _occupied(folder) if ranks.is_root else nullcontext(), ranks.together():
        return _go_on(load_checkpoint(folder) if ranks.is_root else None, folder, ranks, deadline, watcher)


def analyze_in(
    job: Job,
    layout: Source,
    folder: Path,
    whole_array: bool,
    ranks: Ranks,
    max_seconds: float | None,
    watcher: Watcher | None,
) -> Result | None:
    """The figures of a given layout, with no optimization. Only a whole-array solve has checkpoints."""
    began, deadline = time.monotonic(), _deadline(max_seconds, ranks)
    ranks.from_root(lambda: require_memory(job))
    antenna = build_antenna(job, ranks)
    design = read_design(antenna, layout) if ranks.is_root else Design()
    if antenna.states and ranks.is_root:
        design = antenna.states.checked(design, layout.name)
    has_layout = design.sizes is not None
    if whole_array:
        ranks.from_root(lambda: plan_whole_array(job, ranks.size, ranks.on_node, True, has_layout))
    with _occupied(folder) if ranks.is_root else nullcontext(), ranks.together():
        stored = _earlier_analysis(job, design, folder) if ranks.is_root else None
        log.info("Analyzing %s", layout.name)
        if whole_array:
            first = Progress(design, step_memory_bytes(), len(job.stages), analysis=True)
            with watch_signals():
                return _go_on(
                    (stored or (job, first, {})) if ranks.is_root else None, folder, ranks, deadline, watcher
                )
        design = scatter_record(antenna.ranks, design)
        verdict = verify(antenna, design)
        if ranks.is_root:
            remove_tree(folder / CHECKPOINT)
            discard_outputs(folder)
        seconds = {**antenna.clock.seconds, "total": time.monotonic() - began}
        reason = obstacle(job, has_layout) or "analyze was not given --whole-array"
        run = {"stages": [], "seconds": seconds, "ranks": ranks.size}
        return write_result(folder, antenna, design, verdict, WholeArrayFindings(None, reason, {}), run)


def _require_room(job: Job, ranks: Ranks, node_bytes: float | None = None) -> None:
    """Refuse a run that cannot fit, or whose whole-array check is asked for and cannot be made."""
    require_memory(job)
    if is_demanded(job):
        plan_whole_array(job, ranks.size, ranks.on_node, node_bytes=node_bytes)


def refuse_a_run(folder: Path) -> None:
    """For an analysis, which must not take a run's place."""
    if has_checkpoint(folder) and not load_checkpoint(folder)[1].analysis:
        raise InputError(f"{folder} holds a run, whose result this would replace. Choose another folder.")


def _earlier_analysis(job: Job, design: Design, folder: Path) -> Stored | None:
    """The folder's checkpoint, if it is of an unfinished analysis of the same layout."""
    if not has_checkpoint(folder):
        return None
    refuse_a_run(folder)
    stored, progress, journal = load_checkpoint(folder)
    job = _with_model_of(stored, job)
    same = stored.fingerprint() == job.fingerprint() and progress.design.names == design.names
    return (job, progress, journal) if same and np.array_equal(progress.design.sizes, design.sizes) else None  # type: ignore[arg-type]


def _with_model_of(stored: Job, job: Job) -> Job:
    """The job as the stored one's release understood it, if the two are then the same."""
    if not stored.predates_cell_field or stored.fingerprint() != job.before_cell_field().fingerprint():
        return job
    if job.cell_field != stored.cell_field:
        log.warning(
            'This folder keeps the model of the release that began it, cell_field = "uniform". '
            "For the corrected one, choose another folder."
        )
    return job.before_cell_field()


def _earlier_run(job: Job, folder: Path, fresh: bool) -> Stored | None:
    """The folder's checkpoint, if the job is to go on from one."""
    if fresh:
        remove_tree(folder / CHECKPOINT)
        discard_outputs(folder)
    elif has_checkpoint(folder):
        stored, progress, journal = load_checkpoint(folder)
        if progress.analysis:
            raise InputError(
                f"{folder} holds an unfinished analysis. Choose another folder, or discard it with --fresh."
            )
        job = _with_model_of(stored, job)
        if stored.fingerprint() != job.fingerprint():
            raise InputError(
                f"{folder} holds a run of a different job ({stored.name}, as it then was). "
                "Choose another folder, or discard that run with --fresh."
            )
        progress.finished &= stored.to_json() == job.to_json()
        return job.read_like(stored), progress, journal
    elif (folder / RESULT).exists():
        raise InputError(
            f"{folder} holds a result already. Choose another folder, or discard it with --fresh."
        )
    return None


def _go_on(
    stored: Stored | None, folder: Path, ranks: Ranks, deadline: float, watcher: Watcher | None
) -> Result | None:
    """From what the root has loaded."""
    result = None
    if stored and stored[1].finished and (folder / SUMMARY).exists():
        with suppress(HpcgiaError):  # a lost or damaged result is written again
            result = open_result(folder)
            log.info("The run in %s has finished already", folder)
    if ranks.any(result):
        return result
    job, journal = ranks.broadcast(stored and (stored[0], stored[2]))  # type: ignore[misc]
    if stored and not stored[1].analysis:
        _require_room(job, ranks, node_bytes_for(job, stored[1]))
    if stored and stored[1].seconds:
        log.info("Resuming %s on %d rank%s", job.name, ranks.size, "s" * (ranks.size > 1))
    antenna = build_antenna(job, ranks, Journal(journal))
    progress = scatter_record(antenna.ranks, stored[1] if stored else None)
    assert progress is not None
    return Engine(antenna, progress, folder, deadline, watcher).run()


def _deadline(max_seconds: float | None, ranks: Ranks) -> float:
    return math.inf if max_seconds is None or not ranks.is_root else time.monotonic() + max_seconds


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the next checkpoint, once and in plain words."""


@contextmanager
def _occupied(folder: Path) -> Iterator[None]:
    """Hold the folder against other runs, and copy the log into it."""
    with folder_lock(folder):
        handler = _LogFile(folder / LOG, encoding="utf-8", delay=True)
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        level = log.level
        log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
        log.addHandler(handler)
        try:
            yield
        except HpcgiaError as error:
            handler.handle(logging.makeLogRecord({"msg": str(error), "levelname": type(error).__name__}))
            raise
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            with suppress(OSError):
                handler.close()
