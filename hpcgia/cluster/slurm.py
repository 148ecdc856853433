"""Batch scripts that checkpoint before the time limit and requeue themselves, and their submission."""

import math
import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcgia.cluster.launchers import launch_lines
from hpcgia.cluster.storage import replace_atomically
from hpcgia.errors import HpcgiaError, InputError

SCRIPT_NAME = "job.sbatch"
_RANKS_BESIDE_A_LARGE_ROOT = 16
# What srun, mpiexec and a job set for their own tasks. The SLURM_* left out are settings.
_OF_A_JOB = re.compile(
    r"SLURM_(?!CONF|CLUSTERS$|JWT$|MPI_TYPE$|DEBUG_FLAGS$|EXIT_|TIME_FORMAT$)|SLURMD_"
    r"|SRUN_(DEBUG|CPUS_PER_TASK)$|PMI_|PMIX_(?!MCA_)|PALS_|MPI_LOCAL|(OMPI|MV2)_COMM_WORLD_"
    r"|OMPI_MCA_(ess|pmix$|orte_(hnp|local_daemon)_uri)"
)

_BODY = """
# Submit this script again to continue the run.
out={out}
{launch}
program=({program})

# What a job that submitted this one left in the environment would mislead srun and the ranks.
unset "${{!SLURM_STEP@}}" "${{!SLURM_CPU_BIND@}}"
unset PMI_RANK PMI_SIZE PMI_FD PMI_JOBID PMIX_RANK "${{!OMPI_COMM_WORLD_@}}"
[[ $SLURM_MEM_PER_NODE && $SLURM_MEM_PER_CPU ]] && unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU

# Once this submission has a checkpoint, that is all it needs, whatever becomes of the job file.
began=$out/.submission-{token}
mkdir -p "$out" && {{ [[ -e $began ]] || touch "$began"; }} || exit 1
if [[ $out/checkpoint.h5 -nt $began ]]; then
    arguments=(resume "$out"{limit})
else
    arguments=(run {job} --out "$out"{limit}{fresh})
fi

# Launchers pass USR1 on to the ranks, whereas some answer TERM by killing them.
warned=
"${{launch[@]}}" "${{program[@]}}" "${{arguments[@]}}" &
launcher=$!
trap 'warned=1; kill -USR1 $launcher 2>/dev/null' USR1 TERM
while kill -0 $launcher 2>/dev/null; do wait $launcher; done
wait $launcher
status=$?

# 75 is a stop with a checkpoint. A warning may also kill ranks that are only just starting.
if ((status == 75)) || [[ $warned && $status -ge 128 ]]; then
    "${{program[@]}}" requeue "$out" --max-requeues {max_requeues}
fi
exit $status
"""


@dataclass(frozen=True)
class Resources:
    """What to ask of Slurm. `memory` is for each node; `options` are any other sbatch options."""

    ntasks: int = 1
    nodes: int | None = None
    cpus_per_task: int = 1
    time: str | None = None
    memory: str | None = None
    options: Sequence[str] = ()

    @property
    def ranks_per_node(self) -> int:
        """The most that one node may get."""
        return math.ceil(self.ntasks / (self.nodes or 1))

    def with_memory(self, root_bytes: float, worker_bytes: float) -> "Resources":
        """Memory that holds the ranks wherever they land, with a quarter to spare, unless asked for."""
        if self.memory or self._has(r"--mem(-per-\w+)?\b(?!-)"):
            return self
        placed = self._has(r"-N|-w|--(nodes|nodelist|ntasks)")
        # Slurm gives every node, or every CPU, the same. Each rank's share must then hold the root.
        if placed or (self.nodes is None and self.ntasks > 1 and root_bytes <= 2 * worker_bytes):
            each = _mebibytes(root_bytes / self.cpus_per_task)
            return replace(self, options=(f"--mem-per-cpu={each}", *self.options))
        sized = self
        if self.nodes is None and self.ntasks > _RANKS_BESIDE_A_LARGE_ROOT:
            sized = replace(self, nodes=math.ceil(self.ntasks / _RANKS_BESIDE_A_LARGE_ROOT))
        return replace(sized, memory=_mebibytes(root_bytes + (sized.ranks_per_node - 1) * worker_bytes))

    def _has(self, pattern: str) -> bool:
        return any(re.match(pattern, option) for option in self.options)


def _mebibytes(needed_bytes: float) -> str:
    return f"{math.ceil(1.25 * needed_bytes / 2**20)}M"


def limit_seconds(time: str) -> float:
    """A time limit in any of Slurm's notations."""
    if time.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", time)
    if not match:
        raise InputError(f"--time {time!r} is not a Slurm time. Write minutes, HH:MM:SS or DAYS-HH:MM:SS.")
    fields = [int(field) for field in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
    return 86400 * int(match[1] or 0) + sum(map(math.prod, zip(fields, units, strict=False))) or math.inf


def batch_script(
    job: str | Path,
    out: str | Path,
    resources: Resources,
    library: str | None,
    *,
    name: str | None = None,
    launcher: Sequence[str] | None = None,
    max_requeues: int = 10,
    max_seconds: float | None = None,
    fresh: bool = False,
) -> str:
    """The script that runs `job` into `out`. `library` is what `launch.mpi_library` returns."""
    job, out = Path(job).absolute(), Path(out).absolute()
    directives = [_directive(option) for option in sbatch_options(job, out, resources, name)]
    return "\n".join(["#!/bin/bash", *directives, ""]) + _BODY.format(
        job=shlex.quote(str(job)),
        out=shlex.quote(str(out)),
        launch=launch_lines(library, resources.ntasks, resources.cpus_per_task, launcher or ()),
        program=shlex.join([sys.executable, "-m", "hpcgia"]),
        token=secrets.token_hex(4),
        limit="" if max_seconds is None else f" --max-seconds {max_seconds:g}",
        fresh=" --fresh" if fresh else "",
        max_requeues=max_requeues,
    )


def submit(script: str, out: str | Path, options: Sequence[str] = ()) -> str:
    """Write the script into `out`, hand it to sbatch, and return the job's id.

    The script's `options` go on the command line too, as only there do they beat the SBATCH_* variables.
    """
    sbatch = shutil.which("sbatch")
    if sbatch is None:
        raise HpcgiaError(
            "There is no sbatch here. Submit from a login node, or print the script with --dry-run."
        )
    path = Path(out).absolute() / SCRIPT_NAME
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Choose another --out.") from error
    with replace_atomically(path) as new:
        new.write_text(script, encoding="utf-8", errors="surrogateescape")
    inside = any(name in os.environ for name in ("SLURM_JOB_ID", "SLURM_JOBID"))
    environment = {name: text for name, text in os.environ.items() if not (inside and _OF_A_JOB.match(name))}
    done = _client(sbatch, *options, "--parsable", str(path), environment=environment)
    if done.returncode:
        raise HpcgiaError(f"Slurm refused {path}:\n{done.stderr.strip()}")
    sys.stderr.write(done.stderr)  # a site's own advice, and the answer to --test-only
    return done.stdout.strip().rpartition("\n")[2].partition(";")[0]


def this_job() -> str:
    """The batch job's id. That of an array's last task names the whole array, so a task goes by its index."""
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("This is no Slurm job. `hpcgia requeue` belongs at the end of a batch script.")
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        task = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format(**os.environ)
        # The array may be that of a job which submitted this one.
        if _client("squeue", "-h", "-j", task, "-o", "%A").stdout.strip() == os.environ["SLURM_JOB_ID"]:
            return task
    return os.environ["SLURM_JOB_ID"]


def is_running(job: str) -> bool:
    return _client("squeue", "-h", "-j", job, "-o", "%T").stdout.strip() == "RUNNING"


def requeue(job: str) -> None:
    if (done := _client("scontrol", "requeue", job)).returncode:
        raise HpcgiaError(f"Slurm did not requeue job {job}:\n{done.stderr.strip()}")


def _client(*words: str, environment: dict[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", env=environment
        )
    except OSError as error:
        raise HpcgiaError(f"Cannot run {words[0]}: {error.strerror}.") from None


def sbatch_options(
    job: str | Path, out: str | Path, resources: Resources, name: str | None = None
) -> list[str]:
    """Each option as one word."""
    limit = math.inf if resources.time is None else limit_seconds(resources.time)
    chosen = {
        "job-name": name or Path(job).stem,
        "nodes": resources.nodes,
        "ntasks": resources.ntasks,
        "ntasks-per-node": resources.nodes and resources.ranks_per_node,
        "cpus-per-task": resources.cpus_per_task,
        "time": resources.time,
        "mem": resources.memory,
        "output": _log_pattern(Path(out).absolute()),
        "open-mode": "append",
        # Time enough to end a chunk of work and write a checkpoint.
        "signal": f"B:USR1@{min(180, max(20, limit / 10)):.0f}",
    }
    for option in resources.options:
        if not option.startswith("-"):
            raise InputError(f"{option!r} is not an sbatch option. Write it as in --sbatch=--qos=long.")
    ours = [f"--{key}={value}" for key, value in chosen.items() if value is not None]
    return [*ours, "--requeue", *map(_one_word, resources.options)]  # the last of two wins


def _one_word(option: str) -> str:
    if short := re.fullmatch(r"(-\w) +(.+)", option, re.DOTALL):
        return short[1] + short[2]
    return re.sub(r"^([^= ]+) +", r"\1=", option.rstrip(" "))


def _log_pattern(out: Path) -> str:
    # Slurm expands % in this name, unless there is a backslash anywhere in it.
    if "\\" in str(out):
        return str(out / "slurm.out").replace("\\", "\\\\")
    return f"{str(out).replace('%', '%%')}/slurm-%j.out"


def _directive(option: str) -> str:
    """sbatch splits these lines itself, by rules that are not the shell's."""
    if re.search(r"[\x00-\x1f]", option):
        raise InputError(
            f"Slurm cannot take a line break or a control character, as in {option!r}. Rename it."
        )
    text = "".join(map(_quote, option.partition("=")))
    # Either word, anywhere in a line, would start a heterogeneous job.
    return "#SBATCH " + re.sub(r"(?i)(het|pack)(job)", r'\1""\2', text)


def _quote(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"' if re.search(r"""[\s"'\\#]""", text) else text
