"""Measure the figures of docs/whole-array.md on a quiet machine, and rewrite its tables.

    .venv/bin/python tools/benchmark_whole_array.py [PART...]

`agreement` and `speed` take about three minutes each, and `design` six. `largest` takes 14 GiB, and
reuses the run that tools/results.py leaves in out/.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from benchmark_release import timed
from common import OUT, ROOT, job_keys, main, on_ranks, publish, whole_array_of

import hpcgia
from hpcgia.cluster.memory import peak_bytes
from hpcgia.cluster.world import all_ranks
from hpcgia.goals.region import CROSSPOLAR
from hpcgia.run.building import build_antenna
from hpcgia.run.design import Design
from hpcgia.run.layout_stage import LayoutStage
from hpcgia.run.whole_array_check import WholeArrayCheck
from hpcgia.run.whole_array_stage import WholeArrayStage
from hpcgia.synthesis.steps import Resources
from hpcgia.whole_array.levels import LEVELS

sys.path.append(str(ROOT))
from tests.whole_array.arrays import reference_errors, reference_job, reference_layout

REFERENCES = ("base_station", "europe_dbs", "pencil_beam")


def yardstick():
    """One complex 512 x 512 matrix product, on this thread."""
    matrix, times = np.ones((512, 512), complex), []
    for _ in range(15):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def scaled(ranks, across):
    """south_asia_dth's optics and zones at another size, laid out from the first shaped start."""
    keys, small = job_keys("south_asia_dth"), build_antenna(hpcgia.job_from_dict(job_keys("south_asia_dth")))
    keys["array"]["cells"] = [across, across]
    keys["feed"]["position_mm"] = [across / 92 * value for value in keys["feed"]["position_mm"]]
    antenna = build_antenna(hpcgia.job_from_dict(keys), ranks)
    layout = LayoutStage(antenna, antenna.job.stages[1], Design(), Resources())
    # The angles of incidence are the same at every size, so one table serves.
    layout.cheap_model = lambda: small.cells.cheap("table", layout.names, small.apertures[0])
    return antenna, Design(names=layout.names, sizes=layout.preview())


def reference(ranks, name):
    antenna = build_antenna(reference_job(name, "standard"), ranks)
    sizes = np.loadtxt(reference_layout(name), delimiter=",", skiprows=1)[antenna.ranks.owned, 2:]
    return antenna, Design(names=antenna.cells.steering, sizes=sizes)


def analysis(antenna, design):
    """The seconds from a layout to its figures and power balance, and the solve's last status and state."""
    start, check = time.perf_counter(), WholeArrayCheck(antenna, design)
    state = check.start()
    while not (status := check.status(state)).done:
        state = check.step(state)
    antenna.ranks.any(False)
    return time.perf_counter() - start, status, state


def measure(ranks, case):
    """An analysis, once the tables and kernels are at hand."""
    if case.endswith("_whole"):
        return gradient_seconds(ranks, case)
    analysis(*reference(ranks, "pencil_beam"))  # a process loads Numba and the kernels once
    antenna, design = scaled(ranks, int(case)) if case.isdigit() else reference(ranks, case)
    before, memory = ranks.from_root(yardstick), peak_bytes()
    seconds, status, state = analysis(antenna, design)
    return {
        "seconds": seconds,
        "yardstick": (before + ranks.from_root(yardstick)) / 2,
        "cells": len(antenna.elements),
        "iterations": status.iteration,
        "bytes": peak_bytes(),
        "bytes_before": memory,
        "failure": state.failure,
    }


def launched(case, ranks):
    found = json.loads(on_ranks(__file__, "--measure", case, ranks=ranks, capture=True))
    print(case, ranks, found, flush=True)
    return sys.exit(found["failure"]) if found["failure"] else found


def agreement():
    rows = []
    for name in REFERENCES:
        rows.append([name])
        for accuracy in ("standard", "fine"):
            result = whole_array_of(
                reference_job(name, accuracy), reference_layout(name), OUT / f"{name}_{accuracy}_whole"
            )
            rows[-1].append("{:.4f} / {:.4f}".format(*reference_errors(result, name).max(0)))
    publish("whole-array", "agreement", ["Layout", "`standard`", "`fine`"], rows)


def in_turns(*cases):
    """For each (case, ranks), the median of three runs. A shared machine's speed drifts."""
    turns = [[launched(*case) for case in cases] for _ in range(3)]
    return [sorted(runs, key=lambda run: run["seconds"])[1] for runs in zip(*turns, strict=True)]


def speed():
    for case in ("base_station", "europe_dbs", "40"):  # fills the caches
        launched(case, 2)
    *alone, both, small, large = in_turns(
        ("base_station", 1), ("europe_dbs", 1), ("europe_dbs", 2), ("40", 1), ("127", 1)
    )
    runs = dict(zip(REFERENCES, alone, strict=False))
    rows = [
        [
            f"{name}, one core",
            f"{run['seconds']:.1f} s, {run['iterations']} iterations",
            f"{run['seconds'] / run['yardstick']:,.0f} yardsticks of {1e3 * run['yardstick']:.0f} ms",
            target,
        ]
        for (name, run), target in zip(runs.items(), ("500", "2,500"), strict=True)
    ]
    one, two = runs["europe_dbs"]["seconds"], both["seconds"]
    rows.append(
        [
            "europe_dbs, two ranks against one",
            f"{two:.1f} s against {one:.1f} s",
            f"{one / two:.2f} times",
            1.6,
        ]
    )
    sizes = f"{small['cells']:,} to {large['cells']:,} cells"
    for what, key, unit, scale in (("Time", "seconds", "s", 1), ("Peak memory", "bytes", "MiB", 2**20)):
        values = f"{small[key] / scale:,.1f} to {large[key] / scale:,.1f} {unit}"
        rows.append([f"{what}, {sizes}", values, f"{large[key] / small[key]:.1f} times", 15])
    publish("whole-array", "speed", ["What", "Measured", "Ratio", "Target"], rows)


def gradient_seconds(ranks, name):
    """A cost with its gradient from no currents, and the same layout's analysis, each with its set-up."""
    result = hpcgia.open_result(OUT / name)
    antenna = build_antenna(result.job, ranks)
    design = Design(
        names=tuple(result.layout), sizes=np.column_stack(list(result.layout.values()))[antenna.ranks.owned]
    )
    start, stage = time.perf_counter(), WholeArrayStage(antenna, result.job.stages[-1], design, Resources())
    problem = stage.search_on(0).problem
    problem.operator.settle(stage.first, problem.operator.solve(stage.first, LEVELS["standard"].residual))
    problem.select(
        stage.start().search.weights, (("min_gain_dbi", "gain_dbi", *CROSSPOLAR), 1.0)
    )  # so that it misses
    assert problem.ranks.any(problem.gradient(problem.project(stage.first)).any())
    return {
        "gradient": time.perf_counter() - start,
        "analysis": analysis(antenna, design)[0],
        "failure": None,
    }


def design():
    """Each whole-array job beside its periodic twin, as whole commands, with the twin's check left out."""
    rows = []
    for name, twin, target in (("base_station_whole", "base_station", 5), ("europe_whole", "europe_dbs", 12)):
        with tempfile.TemporaryDirectory() as scratch:
            job = Path(scratch, "job.toml")
            job.write_text("whole_array_check = false\n" + (ROOT / f"jobs/{twin}.toml").read_text())
            periodic = timed(ROOT, job, Path(scratch, "out"))[1]
        result, seconds = timed(ROOT, ROOT / f"jobs/{name}.toml", OUT / name)
        iterations = result.summary["stages"][-1]["iterations"]
        measured = f"{seconds:.0f} s against {periodic:.0f} s, in {iterations} iterations"
        rows.append([f"{name} against {twin}", measured, f"{seconds / periodic:.1f} times", target])
        both = launched(name, 2)
        measured = f"{both['gradient']:.1f} s against {both['analysis']:.1f} s"
        ratio = f"{both['gradient'] / both['analysis']:.1f} times"
        rows.append([f"{name}: a cost with its gradient against an analysis", measured, ratio, 2.5])
    publish("whole-array", "design", ["What", "Measured", "Ratio", "Target"], rows)


def largest():
    job = hpcgia.load_job(ROOT / "jobs/very_large.toml")
    summary = whole_array_of(job, OUT / "very_large/result.h5", OUT / "very_large_checked").summary
    whole, asked = summary["whole_array"], hpcgia.job_from_dict(job.to_dict() | {"whole_array_check": True})
    peak = summary["root_peak_memory_bytes"] + summary["worker_peak_memory_bytes"]
    facts = hpcgia.check_job(asked, 2)
    row = [
        f"{facts['whole_array']['unknowns']:,}",
        whole["iterations"],
        f"{whole['seconds']:.0f}",
        f"{peak / 2**30:.1f}",
        f"{(facts['root_bytes'] + facts['worker_bytes']) / 2**30:.1f}",
    ]
    titles = ["Unknowns", "Iterations", "Seconds", "Peak GiB, both ranks", "What `check` asks for"]
    publish("whole-array", "largest", titles, [row])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        with all_ranks() as world:
            measured = measure(world, sys.argv[2])
        if world.is_root:
            print(json.dumps(measured))
    else:
        main(__doc__, {part.__name__: part for part in (agreement, speed, design, largest)})
