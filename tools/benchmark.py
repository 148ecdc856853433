"""Measure the speed figures of docs/speed.md on a quiet machine, and rewrite its tables.

    .venv/bin/python tools/benchmark.py [PART...]

`ratios` takes about 8 minutes and 5 GiB. `scaling` and `memory` reuse the runs that tools/results.py leaves
in out/, and run very_large once and twice more; `memory` takes 5 GiB too.
"""

import shutil

import benchmark_cell
import benchmark_step
import benchmark_sums
from benchmark_scaling import memory, scaling
from common import OUT, RANKS, job_keys, launched, main, publish, run_keys

# Gain, XPD and XPI of the two zones on the paper's surrogate, the better of its two sets of figures.
PUBLISHED_EUROPE = ((29.0, 39.5, 39.0), (25.8, 34.8, 34.5))


def europe_from_the_layout():
    """Seconds of the direct stage and the verification, to the published figures."""
    keys = job_keys("europe_dbs")
    for region, levels in zip(keys["region"], PUBLISHED_EUROPE, strict=True):
        region.update(zip(("min_gain_dbi", "min_xpd_db", "min_xpi_db"), levels, strict=True))
    shutil.rmtree(OUT / "published_europe", ignore_errors=True)
    summary = run_keys(keys, "published_europe").summary
    if summary["worst_violation_db"] > 0:
        raise SystemExit("europe_dbs did not reach the published figures")
    return summary["seconds"]["total"] - sum(stage["seconds"] for stage in summary["stages"][:-1])


def ratios():
    rows = []
    for case in benchmark_cell.TARGETS:
        cell, yardstick = benchmark_cell.measure(case)
        times = f"{1e3 * cell:.2f} ms against {1e3 * yardstick:.1f} ms"
        rows.append(
            [f"A cell: {case.name}", times, f"1/{yardstick / cell:.0f} of the yardstick", f"1/{case.target}"]
        )
    rows += [[*row, ""] for row in benchmark_step.comparisons(RANKS)]
    seconds = f"{europe_from_the_layout():.0f} s"
    rows.append(["europe_dbs from the layout to the published figures, verified", seconds, "", ""])
    one, two = launched("cells", ranks=2)
    rows.append(
        [
            "Cell analysis on two ranks",
            f"{two:.2f} s against {one:.2f} s",
            f"{one / two:.2f} times one rank",
            1.8,
        ]
    )
    publish("speed", "ratios", ["What", "Medians", "Ratio", "Target"], rows)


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
    main(__doc__, {part.__name__: part for part in (ratios, sums, growth, scaling, memory)})
