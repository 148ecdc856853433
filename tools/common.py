"""What the measuring scripts share: running jobs on ranks, and writing tables into the docs."""

import json
import os
import re
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import hpcgia
from hpcgia.report.verdict import within_tolerance

ROOT = Path(__file__).resolve().parent.parent
OUT = ROOT / "out"
RANKS = int(os.environ.get("RANKS", "2"))


def job_keys(name):
    """A job of jobs/ as a dict, to be varied."""
    return tomllib.loads((ROOT / "jobs" / f"{name}.toml").read_text())


def launcher_words(*arguments, ranks=RANKS):
    """The command for this Python with these arguments, under the mpich wheel's launcher."""
    command = [Path(sys.executable).with_name("mpiexec"), "-n", ranks, sys.executable, *arguments]
    return [str(word) for word in command]


def on_ranks(*arguments, ranks=RANKS, capture=False):
    words, output = launcher_words(*arguments, ranks=ranks), subprocess.PIPE if capture else sys.stderr
    return subprocess.run(words, check=True, text=True, stdout=output).stdout


def launched(*arguments, ranks):
    """What tools/benchmark_ranks.py measures."""
    return json.loads(on_ranks(ROOT / "tools/benchmark_ranks.py", *arguments, ranks=ranks, capture=True))


def call_on_ranks(function, keys, *paths, options=""):
    """hpcgia.FUNCTION(job, *paths), for a job given as a dict."""
    job = "hpcgia.job_from_dict(json.loads(sys.argv[1]))"
    script = f"import hpcgia, json, sys; hpcgia.{function}({job}, *sys.argv[2:], report=False, {options})"
    on_ranks("-c", script, hpcgia.job_from_dict(keys).to_json(), *paths)
    return hpcgia.open_result(paths[-1])


def whole_array_of(job, layout, folder):
    """A layout solved as a whole array. A finished analysis is reused; delete its folder to run again."""
    if not (folder / "summary.json").exists():
        call_on_ranks("analyze_layout", job.to_dict(), layout, folder, options="whole_array=True")
    return hpcgia.open_result(folder)


def run_keys(keys, name):
    """The result of a job given as a dict. A finished run of the same job in out/NAME is reused."""
    return call_on_ranks("run_job", keys, OUT / name)


def run_arguments(job, folder):
    return "-P", "-m", "hpcgia", "run", job, "--out", folder, "--no-report"


def run_file(job, folder, ranks=RANKS):
    """The result of a job file. A finished run of it in the folder is reused; delete that to run again."""
    on_ranks(*run_arguments(job, folder), ranks=ranks)
    return hpcgia.open_result(folder)


@cache
def run_named(name):
    """The result of a job of jobs/, in out/NAME."""
    return run_file(ROOT / "jobs" / f"{name}.toml", OUT / name)


def design_seconds(summary):
    """A run's time without its whole-array check."""
    return summary["seconds"]["total"] - summary["seconds"].get("whole_array", 0)


def met(result):
    return within_tolerance(result.summary) or ("yes" if result.met else "**no**")


def worst(rows, key, region=None):
    """A figure at its worst over frequencies and polarizations."""
    values = [row[key] for row in rows if region in (None, row["region"])]
    return max(values) if key.startswith(("max_", "ripple", "phase", "axial")) else min(values)


def published(page, name):
    """The titles and rows that `publish` last wrote."""
    lines = (ROOT / "docs" / f"{page}.md").read_text().split(f"<!-- {name} -->\n")[1].split("\n<!--")[0]
    titles, _, *rows = (line[2:-2].split(" | ") for line in lines.splitlines())
    return [titles, *rows]


def publish(page, name, titles, rows):
    """Print a table, and put it between its markers in docs/PAGE.md."""
    lines = [titles, ["---"] * len(titles), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(table, flush=True)
    path = ROOT / "docs" / f"{page}.md"
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    text, count = pattern.subn(lambda found: f"{found[1]}{table}{found[2]}", path.read_text())
    if count != 1:
        sys.exit(f"{path} has no place for the table {name}")
    path.write_text(text)


def main(description, parts):
    """Run the parts that the command line names, or all."""
    chosen = sys.argv[1:] or list(parts)
    if not set(chosen) <= parts.keys():
        sys.exit(f"{description}\nParts: {', '.join(parts)}")
    for name in chosen:
        parts[name]()
