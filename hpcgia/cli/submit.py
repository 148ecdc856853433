"""`hpcgia submit`: write a self-requeueing batch script for a job, and hand it to Slurm."""

import argparse
import math
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from hpcgia.cli.values import count
from hpcgia.errors import InputError

if TYPE_CHECKING:
    from hpcgia.cluster.slurm import Resources

MAX_REQUEUES_HELP = "restarts in a row that may make no progress (default: 10; 0 never requeues)"
_PASSED_ON = {"partition": "-p", "account": "-A", "qos": "-q", "constraint": "-C"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB", help="the job file")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the script, its log and the run")
    add("--dry-run", action="store_true", help="print the script, and neither write nor submit it")
    add("--fresh", action="store_true", help="start again, discarding the checkpoint in DIR")
    add("--max-seconds", type=float, metavar="S", help="checkpoint and requeue after this long")
    add("--max-requeues", type=int, default=10, metavar="N", help=MAX_REQUEUES_HELP)
    add("--launcher", metavar="COMMAND", help="in place of srun; the flags that it lacks are added")
    add = parser.add_argument_group("passed on to sbatch").add_argument
    add("-N", "--nodes", type=count, metavar="N", help="default: as many as the ranks need")
    add("-n", "--ntasks", type=count, metavar="N", help="MPI ranks (default: one for each node)")
    add("--ntasks-per-node", type=count, metavar="N", help="in place of --ntasks")
    add("-c", "--cpus-per-task", type=count, default=1, metavar="N", help="default: 1")
    add("-t", "--time", metavar="T", help="the limit between requeues, such as 4:00:00")
    add("--mem", metavar="SIZE", help="for each node, such as 16G (default: from the job's size)")
    add("-J", "--job-name", metavar="NAME", help="default: the job file's name")
    for name, short in _PASSED_ON.items():
        add(short, f"--{name}")
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="any other, as in --sbatch=--exclusive",
    )


def execute(args: argparse.Namespace) -> int:
    from hpcgia.cluster import launch, lock, slurm

    if args.max_requeues < 0:
        raise InputError("--max-requeues cannot be negative. 0 turns requeueing off.")
    if args.max_seconds is not None and not 0 < args.max_seconds < math.inf:
        raise InputError("--max-seconds must be a positive number.")
    try:
        launcher = shlex.split(args.launcher or "")
    except ValueError as error:
        raise InputError(f"--launcher: {error}.") from error
    resources = _with_memory(_resources(args), args.job)
    script = slurm.batch_script(
        args.job,
        args.out,
        resources,
        launch.mpi_library(),
        name=args.job_name,
        launcher=launcher,
        max_requeues=args.max_requeues,
        max_seconds=args.max_seconds,
        fresh=args.fresh,
    )
    if args.dry_run:
        print(script, end="")
        return 0
    if lock.is_running(args.out):
        raise InputError(
            f"Another run is using {args.out}. Wait for it, or choose another folder with --out."
        )
    if number := slurm.submit(
        script, args.out, slurm.sbatch_options(args.job, args.out, resources, args.job_name)
    ):
        print(f"Submitted batch job {number}. Follow it with: hpcgia status {shlex.quote(str(args.out))}")
    return 0


def _resources(args: argparse.Namespace) -> "Resources":
    from hpcgia.cluster.slurm import Resources

    nodes, each = args.nodes, args.ntasks_per_node
    ntasks = args.ntasks or (nodes or 1) * (each or 1)
    if each:
        nodes = nodes or math.ceil(ntasks / each)
    if nodes and not nodes <= ntasks <= nodes * (each or ntasks):
        raise InputError(f"--ntasks {ntasks} does not fit --nodes {nodes}. Change one, or leave it out.")
    options = [f"--{name}={value}" for name in _PASSED_ON if (value := getattr(args, name))]
    return Resources(ntasks, nodes, args.cpus_per_task, args.time, args.mem, (*options, *args.sbatch))


def _with_memory(resources: "Resources", path: Path) -> "Resources":
    """Reads the job in any case, so that a mistake in it shows now and not after the wait in the queue."""
    from hpcgia.job.loading import load_job
    from hpcgia.run.sizing import memory_needed
    from hpcgia.run.whole_array_plan import plan_whole_array

    job = load_job(path)
    # What counts is the memory asked of Slurm, which refuses more than its nodes have, and not this node's.
    given = re.fullmatch(r"(\d+)([KMGT]?)B?", (resources.memory or "").upper())
    if given and int(given[1]):
        node_bytes = int(given[1]) * 1024 ** (1 + "KMGT".index(given[2] or "M"))
        on_node = resources.ranks_per_node if resources.nodes else 1
        plan_whole_array(job, resources.ntasks, on_node, node_bytes=node_bytes)
    return resources.with_memory(*memory_needed(job, resources.ntasks))
