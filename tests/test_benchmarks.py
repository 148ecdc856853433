"""The benchmarks run, at a small size, and what they compare gives the same numbers."""

import re
import subprocess
import sys
from pathlib import Path

TOOLS = Path(__file__).parent.parent / "tools"


def printed(tool, *arguments):
    command = [sys.executable, "-B", TOOLS / tool, "--repeats", "1", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout


def test_both_dense_recipes_take_our_step():
    text = printed("benchmark_step.py", "--threads", "1", "--across", "8", "--directions", "150")
    assert re.findall(r"of (\d+) rows", text) == ["600", "300"]
    errors = [float(error) for error in re.findall(r"to (\S+) \|", text)]
    assert len(errors) == 4
    assert max(errors) < 1e-9


def test_the_three_sums_agree_and_only_a_lattice_has_an_fft():
    rows = [
        line.split(" | ")
        for line in printed("benchmark_sums.py", "lmds", "lmds:visible:jittered").splitlines()
    ]
    assert [row.count("none") for row in rows[1:]] == [0, 1]
    assert all(0 < float(row[-1]) < 1e-10 for row in rows[1:])
