"""The benchmarks run, at a small size, and what they compare gives the same numbers."""

import re
import runpy
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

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


# Works for so many seconds of processor time, and writes its name after each millisecond of them.
WORK = """
import sys, time
name, seconds, log = sys.argv[1:]
with open(log, "a", buffering=1) as file:
    for _ in range(round(1000 * float(seconds))):
        end = time.process_time() + 1e-3
        while time.process_time() < end:
            pass
        print(name, file=file)
"""
LAUNCHER = "import subprocess, sys; subprocess.run(sys.argv[1:], start_new_session=True)"


@pytest.fixture
def slices():
    return runpy.run_path(TOOLS / "time_slices.py")


def test_commands_in_time_slices_never_run_at_once(slices, tmp_path):
    log, python = tmp_path / "log", [sys.executable, "-c"]
    commands = [
        slices["Command"]([*python, LAUNCHER, *python, WORK, name, seconds, log])
        for name, seconds in (("a", "0.5"), ("b", "1"))
    ]
    short, long = slices["seconds_in_slices"](commands, 0.1)
    names = log.read_text().split()
    assert (names.count("a"), names.count("b")) == (500, 1000)
    assert short > 0.5
    assert long > 1
    assert 2 <= sum(one != other for one, other in pairwise(names)) <= 2 * short / 0.1 + 2


def test_a_failed_command_leaves_no_other_suspended(slices):
    before = psutil.Process().children()
    codes = "import time; time.sleep(60)", "raise SystemExit(3)"
    with pytest.raises(subprocess.CalledProcessError, match="status 3"):
        slices["seconds_in_slices"]([slices["Command"]([sys.executable, "-c", c]) for c in codes], 0.1)
    assert set(psutil.Process().children()) <= set(before)
