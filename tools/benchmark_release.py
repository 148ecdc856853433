"""Times the jobs of jobs/ beside an earlier commit, and writes the table in docs/speed.md.

    .venv/bin/python tools/benchmark_release.py COMMIT [JOB...]

Each time is a whole command's, without its report, with bytecode, kernels and tables cached. Both sides run
the earlier commit's job files, this one on the same cell field and with no whole-array check. The two runs
share the machine in time slices. Short jobs are repeated, and the pair with the median ratio is shown. If
jobs are named, the others keep their rows.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from common import OUT, ROOT, launcher_words, met, publish, published, run_arguments
from time_slices import Command, seconds_in_slices

import hpcgia
from hpcgia.caches import cache_folder

LEAST_SECONDS = 12  # of the earlier side's runs together


def timed(sides, folders):
    """The seconds of each (tree, job). A pair that filled a cache is repeated, unless that was negligible."""
    cache = (tables := cache_folder("surrogates")).parent
    for _ in range(2):
        commands, before = [], set(cache.rglob("*"))
        for (tree, job), folder in zip(sides, folders, strict=True):
            shutil.rmtree(folder, ignore_errors=True)
            env = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
            commands.append(Command(launcher_words(*run_arguments(job, folder)), env))
        seconds = seconds_in_slices(commands)
        if set(cache.rglob("*")) == before or (min(seconds) > 150 and set(tables.iterdir()) <= before):
            break
    return seconds


def alike(job, earlier, folder):
    """A copy of a job file that asks this code for what the earlier tree does with it."""
    text, schema = job.read_text(), (earlier / "hpcgia/job/schema.py").read_text()
    keys = tomllib.loads(text)
    text = "whole_array_check = false\n" * ("whole_array_check" not in keys) + text
    uniform = "feed" in keys and "cell_field" not in schema
    (folder / job.name).write_text('cell_field = "uniform"\n' * uniform + text)
    return folder / job.name


def difference(old, new):
    """The largest in any size, or for ideal shifters in any element's response."""
    if not old.layout:
        return f"{np.abs(old.response - new.response).max():.1g}"
    return f"{max(np.abs(sizes - new.layout[name]).max() for name, sizes in old.layout.items()):.1g} mm"


def main(commit, *names):
    titles = ["Job", f"{commit}, s", "Now, s", "Ratio", "Pairs, and their ratios", "Designs differ by", "Met"]
    old_titles, *old_rows = published("speed", "release")
    rows = {row[0]: row for row in old_rows if names and old_titles == titles}
    earlier = OUT / commit
    if not earlier.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
        earlier.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=earlier, input=archive.stdout, check=True)
    with tempfile.TemporaryDirectory() as scratch:
        folders = Path(scratch, "old"), Path(scratch, "new")
        for name in names or sorted(path.stem for path in earlier.glob("jobs/*.toml")):
            job = earlier / "jobs" / f"{name}.toml"
            sides, pairs = [(earlier, job), (ROOT, alike(job, earlier, Path(scratch)))], []
            while len(pairs) % 2 == 0 or sum(then for then, _ in pairs) < LEAST_SECONDS:
                pairs.append(timed(sides, folders))
            then, now = sorted(pairs, key=lambda pair: pair[1] / pair[0])[len(pairs) // 2]
            ratios = [now / then for then, now in pairs]
            spread = f", {min(ratios):.2f} to {max(ratios):.2f}" * (len(pairs) > 1)
            times = f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"
            old, new = map(hpcgia.open_result, folders)
            rows[name] = [name, *times, f"{len(pairs)}{spread}", difference(old, new), met(new)]
            print(*rows[name], sep=" | ", flush=True)
    publish("speed", "release", titles, sorted(rows.values()))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
