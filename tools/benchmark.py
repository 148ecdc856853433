"""Measure the speed figures of docs/speed.md on a quiet machine, and rewrite its tables.

    .venv/bin/python tools/benchmark.py [PART...]

`ratios` takes about 3 minutes and 5 GiB. `scaling` and `memory` reuse the runs that tools/results.py leaves
in out/.
"""

import benchmark_cell
import benchmark_step
import benchmark_sums
import numpy as np
from benchmark_scaling import memory, scaling
from common import RANKS, design_seconds, job_keys, launched, main, publish, run_keys, run_named


def ratios():
    rows = []
    for case in benchmark_cell.TARGETS:
        cell, yardstick = benchmark_cell.measure(case)
        times = f"{1e3 * cell:.2f} ms against {1e3 * yardstick:.1f} ms"
        rows.append(
            [f"A cell: {case.name}", times, f"1/{yardstick / cell:.0f} of the yardstick", f"1/{case.target}"]
        )
    rows += [[*row, ""] for row in benchmark_step.comparisons(RANKS, repeats=1)]
    publish("speed", "ratios", ["What", "Medians", "Ratio", "Target"], rows)


def cells():
    one, *others = np.transpose(launched("cells", ranks=2))
    rows = []
    for name, two in zip(("Two ranks", "Two bare halves"), others, strict=True):
        low, median, high = np.percentile(one / two, [25, 50, 75])
        times = f"{np.median(two):.2f} s against {np.median(one):.2f} s"
        rows.append([name, times, f"{median:.2f}", f"{low:.2f} to {high:.2f}"])
    publish("speed", "cells", ["What", "Medians", "Times as fast as one rank", "Its quartiles"], rows)


def minimizers():
    """Whole jobs, from the start to the verdict, by each minimizer."""
    rows = []
    for name in ("base_station", "europe_dbs"):
        keys = job_keys(name) | {"whole_array_check": False}
        for stage in keys["stage"][::2]:
            stage["minimizer"] = "lm"
        rows.append([name])
        for summary in (run_named(name).summary, run_keys(keys, f"{name}_lm").summary):
            iterations = sum(stage["iterations"] for stage in summary["stages"][::2])
            note = "" if summary["met"] else ", **not met**"
            rows[-1].append(f"{design_seconds(summary):.0f} s, {iterations:,} iterations{note}")
    publish("speed", "minimizers", ["Job", "L-BFGS (the default)", "Levenberg-Marquardt"], rows)


def sums():
    publish("speed", "sums", benchmark_sums.TITLES, list(benchmark_sums.comparisons()))


def growing(small, large, unit):
    return f"{small:.3g} to {large:.3g} {unit}: {large / small:.1f} times"


def growth():
    rows = []
    for kind in ("lbfgs", "lm"):
        small, large = (launched("growth", across, kind, ranks=1) for across in (92, 290))
        forms = f" ({small['form']}, {large['form']})" if small["form"] else ""
        cells = f"{small['elements']:,} to {large['elements']:,}"
        times = growing(small["seconds"], large["seconds"], "s")
        memory = growing(small["bytes"] / 2**20, large["bytes"] / 2**20, "MiB")
        rows.append([f"`{kind}`{forms}", cells, times, memory])
    publish("speed", "growth", ["Minimizer", "Cells", "An iteration", "Peak memory"], rows)


if __name__ == "__main__":
    main(
        __doc__, {part.__name__: part for part in (ratios, cells, minimizers, sums, growth, scaling, memory)}
    )
