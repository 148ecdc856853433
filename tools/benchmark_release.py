"""Times the jobs of jobs/ beside an earlier commit, in turns, and writes the table in docs/speed.md.

    .venv/bin/python tools/benchmark_release.py COMMIT [JOB...]

Each time is a whole command's, without its report, with bytecode, kernels and tables cached. Both sides run
the earlier commit's job files, this one on the same cell field and with no whole-array check. Its runs stay
in out/. Short jobs are repeated, since a shared machine's speed drifts, and the pair with the median ratio is
shown. If jobs are named, the others keep their rows.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import OUT, ROOT, publish, published, run_file

from hpcgia.caches import cache_folder

LEAST_SECONDS = 45  # of the earlier side's runs together


def timed(tree, job, folder):
    """The result and the wall time. One that filled a cache is repeated, unless that was negligible."""
    cache = (tables := cache_folder("surrogates")).parent
    for _ in range(2):
        shutil.rmtree(folder, ignore_errors=True)
        before, start = set(cache.rglob("*")), time.monotonic()
        result = run_file(
            job, folder, env=os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
        )
        seconds = time.monotonic() - start
        if set(cache.rglob("*")) == before or (seconds > 60 and set(tables.iterdir()) <= before):
            break
    return result, seconds


def alike(job, old, folder):
    """A copy of a job file that asks this code for what the earlier one did in its result."""
    text = job.read_text()
    text = "whole_array_check = false\n" * ("whole_array_check" not in text) + text
    uniform = "[feed]" in text and old.job.predates_cell_field
    (folder / job.name).write_text('cell_field = "uniform"\n' * uniform + text)
    return folder / job.name


def main(commit, *names):
    titles = ["Job", f"{commit}, s", "Now, s", "Ratio", "Pairs, and their ratios", "The same design"]
    old_titles, *old_rows = published("speed", "release")
    rows = {row[0]: row for row in old_rows if names and old_titles == titles}
    with tempfile.TemporaryDirectory() as scratch:
        earlier = OUT / commit
        if not earlier.exists():
            earlier.mkdir(parents=True)
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
            subprocess.run(["tar", "-x"], cwd=earlier, input=archive.stdout, check=True)
        for name in names or sorted(path.stem for path in earlier.glob("jobs/*.toml")):
            job = earlier / "jobs" / f"{name}.toml"
            pairs = []
            while len(pairs) % 2 == 0 or sum(then for then, _ in pairs) < LEAST_SECONDS:
                old, then = timed(earlier, job, Path(scratch, name))
                new, now = timed(ROOT, alike(job, old, Path(scratch)), OUT / name)
                pairs.append((then, now))
            then, now = sorted(pairs, key=lambda pair: pair[1] / pair[0])[len(pairs) // 2]
            same = "yes" if np.array_equal(old.response, new.response) else "no"
            ratios = [now / then for then, now in pairs]
            spread = f", {min(ratios):.2f} to {max(ratios):.2f}" * (len(pairs) > 1)
            times = f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"
            rows[name] = [name, *times, f"{len(pairs)}{spread}", same]
            print(*rows[name], new.met, flush=True)
    publish("speed", "release", titles, sorted(rows.values()))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
