"""Run the jobs and studies behind docs/results.md, and rewrite its tables.

    .venv/bin/python tools/results.py [PART...]

Runs go to out/, where finished ones are reused. RANKS (default 2) sets the number of MPI ranks.
"""

import json
import os

import numpy as np
from benchmark_surrogates import timed
from common import (
    OUT,
    ROOT,
    call_on_ranks,
    design_seconds,
    job_keys,
    main,
    met,
    on_ranks,
    publish,
    run_keys,
    run_named,
    whole_array_of,
    worst,
)
from scipy.optimize import minimize

import hpcgia
from hpcgia.antenna.aperture import SpaceFedAperture
from hpcgia.antenna.farfield import FarField
from hpcgia.cell.ideal import IdealShifters
from hpcgia.cell.mom import MomModel
from hpcgia.cell.surrogates import SurrogateError, build_surrogate
from hpcgia.goals.figures import worst_violation_db
from hpcgia.run.building import build_antenna
from hpcgia.run.verify import figures_of
from hpcgia.run.whole_array_plan import designs_on_whole_array
from hpcgia.synthesis.starts import pencil, phases

ZONES = ("zone 1", "zone 2")
SATELLITE = {"min_gain_dbi": "gain, dBi", "min_xpd_db": "XPD, dB", "xpi_db": "XPI, dB"}
# From the papers that docs/results.md lists; each is the worse of the two polarizations.
PUBLISHED = {
    "europe_dbs": ("28.8 / 25.9", "39.0 / 34.2", "38.3 / 33.0"),
    "south_asia_dth": ("30.0 / 29.2", "39.0 / 39.0", "37.5 / 37.5"),
}


def by_zone(rows, key):
    return " / ".join(f"{worst(rows, key, zone):.2f}" for zone in ZONES)


def masked_jobs(on_whole_array=False):
    """The files of the jobs that set a level and are designed on that model, but for those of antennas.md."""
    elsewhere = (ROOT / "docs/antennas.md").read_text()
    loaded = {path: hpcgia.load_job(path) for path in sorted((ROOT / "jobs").glob("*.toml"))}
    return [
        path
        for path, job in loaded.items()
        if designs_on_whole_array(job) == on_whole_array
        and f"jobs/{path.name}" not in elsewhere
        and not all(r.asks_for_best_gain for r in job.regions)
    ]


def least_margins(verdict):
    """Each kind of requirement's margin, at its worst."""
    margins = {}
    for check in (c for row in verdict["figures"] + verdict["figures_at_offsets"] for c in row["checks"]):
        margins[check["requirement"]] = min(margins.get(check["requirement"], np.inf), check["margin_db"])
    return margins


def side_by_side(*verdicts):
    margins = [least_margins(verdict) for verdict in verdicts]
    texts = {
        key: [f"{each[key]:+.2f}" if each[key] > -20 else "over 20 short" for each in margins]
        for key in margins[0]
    }
    return "; ".join(f"`{key}` {' / '.join(parts)}" for key, parts in texts.items())


def in_surface_waves(verdict):
    return f"{100 * max(row['surface_waves'] / row['intercepted'] for row in verdict['power_balance']):.1f}"


def designs():
    rows = []
    for path in masked_jobs(on_whole_array=True):
        result = run_named(path.stem)
        rows.append(
            [
                f"[{path.stem}](../jobs/{path.name})",
                f"{len(result.x_mm):,}",
                met(result),
                side_by_side(result.summary),
                result.summary["stages"][-1]["iterations"],
                in_surface_waves(result.summary["whole_array"]),
            ]
        )
    titles = [
        "Job",
        "Cells",
        "Met",
        "Least margins, dB",
        "Iterations",
        "Surface waves, %",
    ]
    publish("results", "designs", titles, rows)


def etching():
    """Two whole-array designs on the finer basis, and etched 10 micrometres too small and too large."""
    rows = []
    for name in ("base_station_whole", "europe_whole"):
        result, finer, etched = run_named(name), job_keys(name), job_keys(name)
        finer["cell"]["accuracy"] = "fine"
        etched["stage"][-1]["offsets"] = [{"etch_mm": -0.01}, {"etch_mm": 0.01}]
        others = [
            whole_array_of(hpcgia.job_from_dict(keys), result.folder / "result.h5", OUT / f"{name}_{kind}")
            for kind, keys in (("fine", finer), ("etched", etched))
        ]
        rows.append([name, side_by_side(result.summary, *(each.summary for each in others))])
    publish("results", "etching", ["Job", "Least margins, dB: as designed / `fine` / etched"], rows)


def jobs():
    rows = []
    for path in masked_jobs():
        result = run_named(path.stem)
        summary = result.summary
        margin = -worst_violation_db(result.figures + summary["figures_at_offsets"])
        passes = sum(stage.get("full_wave_passes", 0) for stage in summary["stages"])
        rows.append(
            [
                f"[{path.stem}](../jobs/{path.name})",
                f"{len(result.x_mm):,}",
                met(result),
                f"{margin:+.2f}",
                f"{sum(stage['iterations'] for stage in summary['stages']):,}",
                passes or "",
                f"{design_seconds(summary):.0f}",
                f"{summary['root_peak_memory_bytes'] / 2**30:.1f}",
            ]
        )
    titles = ["Job", "Elements", "Met", "Least margin, dB", "Iterations", "MoM passes", "Seconds", "Root GiB"]
    publish("results", "jobs", titles, rows)


def whole():
    """Each requirement of each job with a real cell, at its worst, by both models."""
    rows = []
    for path in masked_jobs():
        if not (design := run_named(path.stem)).layout:
            continue
        summary = design.summary
        if not summary.get("whole_array"):
            summary = whole_array_of(
                design.job, design.folder / "result.h5", OUT / f"{path.stem}_checked"
            ).summary
        check = summary["whole_array"]
        verdict = "yes" if check["met"] else "**no**"
        rows.append([path.stem, side_by_side(design.summary, check), verdict, in_surface_waves(check)])
    titles = [
        "Job",
        "Least margins, dB: local periodicity / whole array",
        "Met on the whole array",
        "Surface waves, %",
    ]
    publish("results", "whole", titles, rows)


def published():
    def figure(name, key, region):
        return f"{worst(run_named(name).figures, key, region):.2f}"

    # Of two peak gains the lower is the worse, whereas `worst` takes a maximum for a ceiling.
    peak = min(row["max_gain_dbi"] for row in run_named("base_station").figures if row["region"] == "sector")
    rows = [
        ["base_station", "peak gain, dBi", "19.6", f"{peak:.2f}"],
        ["", "crosspolar, dBi", "-15.4", figure("base_station", "max_crosspolar_dbi", None)],
        [
            "base_station_patches",
            "crosspolar, dBi",
            "-15.7",
            figure("base_station_patches", "max_crosspolar_dbi", None),
        ],
    ]
    for name, theirs in PUBLISHED.items():
        ours = run_named(name).figures
        for number, (key, label) in enumerate(SATELLITE.items()):
            rows.append(["" if number else name, f"{label}, zones 1 / 2", theirs[number], by_zone(ours, key)])
    for name, beam, rest, ripple, sidelobes in (
        ("isoflux", "earth", "sidelobes", "0.2", "-19"),
        ("near_field", "volume", "spill", "1", "about -16"),
    ):
        rows.append([name, "ripple, dB", ripple, figure(name, "ripple_db", beam)])
        rows.append(["", "sidelobes, dB", sidelobes, figure(name, "max_relative_db", rest)])
    publish("results", "published", ["Job", "Figure", "Published", "hpcgia"], rows)


def strategies():
    """Each keeps europe_dbs's gains and one kind of crosspolar requirement."""
    rows = []
    for label, key in (
        ("crosspolar mask", "max_crosspolar_dbi"),
        ("XPD", "min_xpd_db"),
        ("XPI", "min_xpi_db"),
    ):
        keys = job_keys("europe_dbs")
        for region in keys["region"]:
            levels = {name: region.pop(name) for name in ("min_xpd_db", "min_xpi_db")}
            region[key] = levels.get(key, region["min_gain_dbi"] - levels["min_xpi_db"])
        result = run_keys(keys, f"strategy_{key}")
        asked = " / ".join(f"{region[key]:.1f}" for region in keys["region"])
        rows.append([f"{label}: {asked}", *(by_zone(result.figures, key) for key in SATELLITE)])
    layout = result.summary["stages"][1]["figures"]
    rows.insert(0, ["none (the layout, on the table)", *(by_zone(layout, key) for key in SATELLITE)])
    publish("results", "strategies", ["Requirement", *SATELLITE.values()], rows)


def surrogates():
    rows = []
    for name in PUBLISHED:
        result = run_named(name)
        antenna, (aperture,) = result.antenna, result.antenna.apertures
        cell, angles = antenna.cells.cell(tuple(result.layout)), (aperture.theta_deg, aperture.phi_deg)
        points, problem = (
            (np.column_stack(list(result.layout.values())), *angles),
            (cell, aperture.frequency_ghz, "standard"),
        )
        exact, slowest = timed(MomModel(*problem), points)
        rows.append(
            [
                name,
                "mom",
                f"{1e6 * slowest:,.0f}",
                1,
                "",
                *(by_zone(result.figures, key) for key in SATELLITE),
            ]
        )
        for kind in ("table", "svr"):
            matrix, seconds = timed(build_surrogate(kind, *problem, *angles), points)
            error, figures = SurrogateError.between(matrix, exact), figures_of(antenna, aperture, matrix)
            speed = [f"{1e6 * seconds:.2f}", f"{slowest / seconds:,.0f}", "{:.1f} / {:.1f}".format(*error)]
            rows.append(["", kind, *speed, *(by_zone(figures, key) for key in SATELLITE)])
    titles = ["Job", "Model", "A cell, µs", "Speed-up", "Error, dB: median / 90 %", *SATELLITE.values()]
    publish("results", "surrogates", titles, rows)


def shift():
    """A pencil beam designed as if both lattices were one, and radiated from where they really are."""
    antenna = build_antenna(hpcgia.job_from_dict(job_keys("europe_dbs")))
    (true,) = antenna.apertures
    naive = SpaceFedAperture(antenna.elements, antenna.feed, true.frequency_ghz, true.polarizations)
    aim = np.array([np.sin(np.radians(16.6)), 0.0])

    def peak_deg(designed_on, polarization):
        values = phases(designed_on, [pencil(*aim)] * 2)
        sources = true.sources(IdealShifters(2, np.ones((1, 1))).solve(values, None, None).matrix)

        def weakness(at):
            return -abs(FarField(true, at[:1], at[1:]).forward(sources)[polarization, 0, 0])

        simplex = aim + 0.004 * np.array([[0, 0], [1, 0], [0, 1]])
        return np.degrees(
            np.arcsin(
                minimize(
                    weakness, aim, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-6}
                ).x
            )
        )

    rows = [
        [name, *(f"{round(angle, 2) + 0:+.2f}" for angle in peak_deg(naive, index) - peak_deg(true, index))]
        for index, name in enumerate("XY")
    ]
    publish("results", "shift", ["Beam", "Elevation, degrees", "Azimuth, degrees"], rows)


def in_process(keys, name):
    """For runs of seconds, where the launcher would only add noise."""
    return hpcgia.run_job(hpcgia.job_from_dict(keys), OUT / name, fresh=True, report=False)


def projectors():
    rows = []
    for rule in ("maxima", "norm_2", "norm_inf", "norm_1"):
        rows.append([f"`{rule}`"])
        for dynamic_range in (np.inf, 3, 0):
            keys = job_keys("isoflux_11x11")
            keys["stage"][0].update(mask_scaling=rule, dynamic_range_db=dynamic_range)
            summary = in_process(keys, "projector").summary
            rows[-1].append(f"{summary['stages'][0]['iterations']:,} / {summary['worst_violation_db']:.2f}")
    publish("results", "projectors", ["Projector", "No limit", "3 dB", "0 dB"], rows)


def methods():
    """From one start: the best shaped one takes no iteration to choose when `max_iterations` is 0."""
    first = {**job_keys("lmds"), "stage": [{"type": "phase_only", "max_iterations": 0}]}
    starts = {
        "shaped": {"file": str(in_process(first, "method_start").folder / "result.h5")},
        "pencil": {"type": "pencil"},
    }
    rows = []
    for label, stage in (
        ("classical IA", {"method": "classical"}),
        ("direct LM", {"method": "lm"}),
        ("GIA with LM", {"method": "gia", "minimizer": "lm"}),
        ("GIA with L-BFGS", {"method": "gia", "minimizer": "lbfgs"}),
    ):
        rows.append([label])
        for start in starts.values():
            summary = in_process(
                {**first, "start": start, "stage": [{"type": "phase_only", **stage}]}, "method"
            ).summary
            done = summary["stages"][0]
            rows[-1].append(
                f"{summary['worst_violation_db']:.2f} / {done['iterations']:,} / {done['seconds']:.1f}"
            )
    publish("results", "methods", ["Method", "Shaped start", "Pencil start"], rows)


def bands():
    rows = []
    for name in ("south_asia_wideband", "south_asia_20_percent", "transmit_receive"):
        summary = run_named(name).summary
        for label, figures in (("listed", summary["figures"]), ("midway", summary["figures_between"])):
            zones = [{**row, "region": row["region"].partition(",")[0]} for row in figures]
            rows.append(
                [
                    name * (label == "listed"),
                    label,
                    by_zone(zones, "min_gain_dbi"),
                    by_zone(zones, "min_xpd_db"),
                ]
            )
    publish("results", "bands", ["Job", "Frequencies", "gain, dBi", "XPD, dB"], rows)


def yields():
    rows = []
    for name in ("yield_nominal", "yield_robust"):
        folder = run_named(name).folder
        on_ranks("-m", "hpcgia", "tolerance", folder)
        study = json.loads((folder / "tolerance.json").read_text())
        spread = "{:.2f} / {:.2f}".format(*np.percentile(study["worst_violation_db"], [50, 95]))
        rows.append(
            [name, f"{study['yield']:.0%}", "{:.0%} to {:.0%}".format(*study["yield_95_percent"]), spread]
        )
    publish("results", "yields", ["Job", "Yield", "95 % confidence", "Worst miss, dB: median / 95 %"], rows)


def horn():
    """base_station with a real 25 dBi horn. HORN names TicraUtilities.jl's test/ticra_hpol_horn.cut."""
    if "HORN" not in os.environ:
        print("horn: skipped, as HORN is not set")
        return
    keys = job_keys("base_station")
    keys["feed"] = {
        "file": os.path.abspath(os.environ["HORN"]),
        "position_mm": [-143, 0, 360],
        "phase_centre_mm": -103,
    }
    result = call_on_ranks("run_job", keys, OUT / "horn")
    checks = [(check["requirement"], check["margin_db"]) for row in result.figures for check in row["checks"]]
    rows = [[f"`{key}`", f"{min(m for k, m in checks if k == key):+.2f}"] for key in dict(checks)]
    publish("results", "horn", ["Requirement", "Margin, dB"], rows)


def fine():
    """The final layouts again, by the solver's `fine` level, which the optimizer never saw."""
    rows = []
    for name in ("base_station", "base_station_patches", "europe_dbs"):
        result, keys = run_named(name), job_keys(name)
        keys["cell"]["accuracy"] = "fine"
        again = call_on_ranks("analyze_layout", keys, result.folder / "result.h5", OUT / f"{name}_fine")
        error = np.abs(again.response - result.response).max((0, 2, 3))
        margins = (f"{-worst_violation_db(each.figures):+.2f}" for each in (result, again))
        rows.append([name, *margins, f"{np.median(error):.4f} / {error.max():.3f}"])
    publish(
        "results",
        "fine",
        ["Job", "Least margin, `standard`", "`fine`", "Cell difference: median / worst"],
        rows,
    )


if __name__ == "__main__":
    parts = (
        designs,
        etching,
        jobs,
        whole,
        published,
        fine,
        strategies,
        surrogates,
        shift,
        methods,
        projectors,
        bands,
        yields,
        horn,
    )
    main(__doc__, {part.__name__: part for part in parts})
