"""The checkpoint: all that a run needs to go on, with no other file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcgia.cluster.distribution import on_root
from hpcgia.cluster.storage import load_tree, save_tree, tree_exists
from hpcgia.errors import InputError
from hpcgia.job.schema import Job
from hpcgia.run.design import Design
from hpcgia.run.migrations import migrated
from hpcgia.run.records import from_tree, restored_job, stored_job, to_tree

CHECKPOINT = "checkpoint.h5"
HISTORY_COLUMNS = ("stage", "iteration", "seconds", "cost", "violation_db")


@dataclass
class Progress:
    """`design` is what stage number `stage` (from 0) was given, and `state` is that stage's own, as a tree.

    `step_memory_bytes` is the memory that the step's form was chosen for; keeping it keeps the choice.
    `history` has a row of HISTORY_COLUMNS for each iteration and assessment, end to end.
    Past the last stage, `state` is the whole-array solve's. An `analysis` has only that, and its verdict.
    """

    design: Design
    step_memory_bytes: float
    stage: int = 0
    state: dict[str, Any] | None = on_root(lambda: None)
    stage_seconds: float = 0.0
    stages: list[dict[str, Any]] = field(default_factory=list)
    status: dict[str, Any] = field(default_factory=dict)
    history: Any = on_root(list)
    seconds: dict[str, float] = field(default_factory=dict)
    finished: bool = False
    sharing: dict[str, float] = field(default_factory=dict)
    analysis: bool = False


def save_checkpoint(folder: Path, job: Job, progress: Progress, journal: dict[str, Any]) -> None:
    tree = {**stored_job(job), "progress": to_tree(progress), "journal": journal}
    save_tree(folder / CHECKPOINT, tree, keep_previous=True)


def has_checkpoint(folder: Path) -> bool:
    return tree_exists(folder / CHECKPOINT)


def load_checkpoint(folder: Path) -> tuple[Job, Progress, dict[str, Any]]:
    if not has_checkpoint(folder):
        raise InputError(f"{folder}: has no {CHECKPOINT}; give the folder that `hpcgia run --out` wrote to")
    tree = load_tree(folder / CHECKPOINT)
    job = restored_job(tree, folder / CHECKPOINT)
    tree = migrated(tree)
    return job, from_tree(Progress, tree["progress"]), tree["journal"]
