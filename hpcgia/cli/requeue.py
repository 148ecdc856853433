"""`hpcgia requeue`: put the batch job that runs a folder back in the queue, unless it is getting nowhere."""

import hashlib
import json
import shlex
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from hpcgia.cluster import slurm
from hpcgia.cluster.storage import replace_atomically
from hpcgia.errors import HpcgiaError, InputError

TALLY = ".requeues"


def execute(args: Namespace) -> None:
    if args.max_requeues < 0:
        raise InputError("--max-requeues cannot be negative. 0 turns requeueing off.")
    job = slurm.this_job()
    if not slurm.is_running(job):  # a cancelled job stays cancelled
        return
    if args.max_requeues and _starts_without_progress(args.folder, job) <= args.max_requeues:
        slurm.requeue(job)
        return
    script = args.folder / slurm.SCRIPT_NAME
    again = f"sbatch {shlex.quote(str(script))}" if script.exists() else "submit it again"
    print(f"Stopped, with all requeues used. To continue: {again}")


def _starts_without_progress(folder: Path, job: str) -> int:
    """How many of this job's starts in a row, up to this one, have left the run where it was."""
    place = _place(folder)
    count = 0 if place else 1
    with suppress(OSError, ValueError, KeyError, TypeError):
        tally = json.loads((folder / TALLY).read_text())
        if tally["place"] == place:
            count = 1 + (tally["count"] if tally["job"] == job else 0)
    folder.mkdir(parents=True, exist_ok=True)
    with replace_atomically(folder / TALLY) as path:
        path.write_text(json.dumps({"job": job, "place": place, "count": count}))
    return count


def _place(folder: Path) -> str:
    """A digest of how far the run has come, which is empty before it has done any work."""
    from hpcgia.run.status import run_status

    try:
        status = run_status(folder)
    except HpcgiaError:
        return ""
    if status.get("stage_number", 1) == 1 and not (status.get("iteration") or status.get("cell_solves")):
        return ""
    lasting = {key: value for key, value in status.items() if key not in ("seconds", "state")}
    return hashlib.sha256(json.dumps(lasting, sort_keys=True, default=str).encode()).hexdigest()
