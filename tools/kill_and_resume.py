"""Kills runs with SIGKILL at seeded random moments, resumes them, and compares with an unbroken run.

    .venv/bin/python tools/kill_and_resume.py [--kills 50] [--each 1] [--seed 0] [--ranks 2] [JOB]

Each run is killed about `each` times in every stage and in the whole-array check, and resumed each time. It
must end within 1e-9 mm of the unbroken layout, and with its whole-array figures. One more run is killed, and
must meet its requirements on another number of ranks.

The default job takes seconds, so the ranks are made to checkpoint far more often than they would. That puts
checkpoints in every stage, and some of the kills in the middle of writing one.
"""

import argparse
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import hpcgia

JOB = Path(__file__).parent.parent / "tests/fixtures/tiny.toml"
CHECK = 99  # the number given to the whole-array check
TOLERANCE_MM = 1e-9
VICTIMS = ("the root", "another rank", "all ranks")
RANK = """
import os, sys
from hpcgia.cli import main
from hpcgia.cluster.launch import launched_rank, prepare_process
prepare_process()
os.write(1, f"rank {launched_rank()} is process {os.getpid()}\\n".encode())
from hpcgia.run import engine
engine._LEAST_INTERVAL_SECONDS, engine._INTERVAL_IN_WRITES = 0, 2
sys.exit(main())
"""


class Launch:
    """One start of the program. `pids` has each rank's process, and `output` the lines read so far."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process
        self.pids: dict[int, int] = {}
        self.output: list[str] = []

    def stages(self) -> Iterator[int]:
        """The number of each stage, from 0, as it begins."""
        for line in self.process.stdout or ():
            self.output.append(line)
            if match := re.match(r"rank (\d+) is process (\d+)", line):
                self.pids[int(match[1])] = int(match[2])
            elif match := re.match(r"Stage (\d+) of", line):
                yield int(match[1]) - 1
            elif line.startswith("Solving the whole array"):
                yield CHECK

    def kill(self, victim: str, chance: random.Random) -> None:
        """Returns when the launcher has ended."""
        # Killed ranks leave their shared memory behind, and many runs would fill /dev/shm.
        segments = set()
        with suppress(OSError):
            segments = set(
                re.findall(r"/dev/shm/mpich_shm\S+", Path(f"/proc/{self.pids[0]}/maps").read_text())
            )
        others = sorted(self.pids)[1:]
        for rank in {"the root": [0], "another rank": [chance.choice(others)]}.get(victim, [0, *others]):
            with suppress(ProcessLookupError):
                os.kill(self.pids[rank], signal.SIGKILL)
        list(self.stages())
        self.process.wait()
        for segment in segments:
            Path(segment).unlink(missing_ok=True)

    def expect(self, status: int) -> None:
        list(self.stages())
        if self.process.wait() != status:
            sys.exit(f"{''.join(self.output)}FAILED: exit status {self.process.returncode}, not {status}")


@contextmanager
def launch(ranks: int, *arguments: object) -> Iterator[Launch]:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if mpiexec is None:
        sys.exit("This needs the mpich wheel's mpiexec beside Python. Run tools/setup, and use .venv.")
    command = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", ranks, sys.executable, "-c", RANK]
    words = [str(word) for word in (*command, *arguments, "--no-report")]
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            yield Launch(process)
        except BaseException:
            process.terminate()
            raise


def unbroken_run(job: Path, out: Path, ranks: int) -> dict[int, float]:
    """The seconds that each stage takes; the last one's include the verification."""
    with launch(ranks, "run", job, "--out", out) as run:
        moments = {number: time.monotonic() for number in run.stages()}
        run.expect(0)
    ended = (out / "checkpoint.h5").stat().st_mtime - time.time() + time.monotonic()
    return dict(zip(moments, np.diff([*moments.values(), ended]), strict=True))


def killed_run(
    job: Path, out: Path, ranks: int, seconds: dict[int, float], each: int, most: int, chance: random.Random
) -> Iterator[str]:
    """Kill a run in each stage, up to `most` times, and then finish it. Yields where each kill left it."""
    arguments: tuple[object, ...] = ("run", job, "--out", out)
    for stage in sorted(chance.sample(each * list(seconds), min(most, each * len(seconds)))):
        delay, victim = chance.uniform(0, seconds[stage] * 2 / (each + 1)), chance.choice(VICTIMS)
        with launch(ranks, *arguments) as run:
            if not any(number >= stage for number in run.stages()):
                run.expect(0)
                break
            time.sleep(delay)
            run.kill(victim, chance)
        status, arguments = hpcgia.run_status(out), ("resume", out)
        if status["state"] == "finished":  # too late to count
            break
        if status["state"] != "stopped":
            sys.exit(f"FAILED: {out} is still in use after {victim} was killed")
        writing = ", while writing" if any(out.glob(".unfinished-*")) else ""
        part = "the check" if stage == CHECK else f"stage {stage + 1}"
        place = f"{status['stage']}, iteration {status.get('iteration', 0)}"
        print(f"Killed {victim} {delay:.3f} s into {part}{writing}; checkpoint: {place}")
        yield status["stage"]
    with launch(ranks, *arguments) as run:
        run.expect(0)


def difference_mm(folder: Path, other: Path) -> float:
    first, second = (np.array(list(hpcgia.open_result(path).layout.values())) for path in (folder, other))
    return float(np.abs(first - second).max())


def whole_array_figures(folder: Path) -> object:
    return (hpcgia.open_result(folder).summary["whole_array"] or {}).get("figures")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", nargs="?", type=Path, default=JOB, help="a job with a cell")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=1, help="kills in each stage of one run")
    parser.add_argument("--ranks", type=int, default=2, choices=range(2, 1025), metavar="N")
    args = parser.parse_args()
    chance, places = random.Random(args.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        unbroken, out = Path(scratch, "unbroken"), Path(scratch, "broken")
        if args.job == JOB:
            args.job = Path(scratch, JOB.name)
            args.job.write_text(JOB.read_text().replace("whole_array_check = false", ""))
        # Also warms the caches, so that the stages are timed as they will run.
        hpcgia.run_job(args.job, Path(scratch, "warm"), report=False)
        seconds = unbroken_run(args.job, unbroken, args.ranks)
        while (left := args.kills - places.total()) > 0:
            places.update(killed_run(args.job, out, args.ranks, seconds, args.each, left, chance))
            difference = difference_mm(out, unbroken)
            print(f"Resumed to the end, {difference:g} mm from the unbroken layout", flush=True)
            if not difference <= TOLERANCE_MM:
                sys.exit("FAILED: the layouts differ")
            if whole_array_figures(out) != whole_array_figures(unbroken):
                sys.exit("FAILED: the whole-array figures differ")
            shutil.rmtree(out)
        with launch(args.ranks, "run", args.job, "--out", out) as run:
            next(number for number in run.stages() if number == max(seconds))
            run.kill("all ranks", chance)
        with launch(args.ranks - 1, "resume", out) as run:
            run.expect(0)
        if not hpcgia.open_result(out).met:
            sys.exit("FAILED: the requirements are not met on another number of ranks")
        print(f"On one rank fewer, a run ends met, {difference_mm(out, unbroken):g} mm from that layout")
    print(f"Passed {places.total()} kills. Their checkpoints by stage: {dict(places)}")


if __name__ == "__main__":
    main()
