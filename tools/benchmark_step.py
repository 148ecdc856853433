"""One Levenberg-Marquardt iteration at the papers' size, ours against a dense NumPy version of their recipe.

    python tools/benchmark_step.py [--threads 2] [--repeats 3] [--directions 11187] [--across CELLS]

The optics are europe_dbs's: 4,068 cells and 8,136 variables, with T = 11,187 directions in two polarizations.
A crosspolar mask gives 4 T rows. The papers' best recipe has XPD goals instead, which leave 2 T copolar rows
and one for each zone; those few are left out here, in its favour. The bounds make every row active, and both
sides use the table surrogate, the same patterns, double precision and the same threads. The dense side's
syrk and Cholesky are also timed alone: no faster Jacobian could bring it below them.
"""

import argparse
import time
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
from common import RANKS, job_keys
from scipy import linalg
from threadpoolctl import threadpool_limits

import hpcgia
from hpcgia.antenna.farfield import FarField, direction_step
from hpcgia.goals.bounds import INSET_CROSSPOLAR_DB
from hpcgia.goals.region import Region
from hpcgia.run.building import build_antenna
from hpcgia.synthesis.jacobian import Jacobian
from hpcgia.synthesis.levenberg import LevenbergMarquardt
from hpcgia.synthesis.steps import Resources, TableStep
from hpcgia.units import decibels, wavenumber

DIRECTIONS = 11_187
BLOCK = 256
GOALS = {"a crosspolar mask": True, "XPD goals, the papers' best": False}


def papers_problem(crosspolar_mask, directions, across):
    keys = job_keys("europe_dbs")
    if across:
        keys["array"]["cells"] = [across, across]
    antenna = build_antenna(hpcgia.job_from_dict(keys))
    (aperture,), names = antenna.apertures, antenna.cells.steering
    model, bounds = antenna.cells.cheap("table", names, aperture), antenna.cells.bounds(names)
    random = np.random.default_rng(0)
    values = random.uniform(7, 9, (len(antenna.elements), 2))
    step = np.array(direction_step(antenna.elements, aperture.frequency_ghz, 5))
    grid = np.indices((801, 801)).reshape(2, -1).T - 400
    points = random.permutation(grid[np.hypot(*(grid * step).T) < 1])[:directions] * step
    sources = aperture.sources(model.solve(values, aperture.theta_deg, aperture.phi_deg).matrix)
    levels = decibels(FarField(aperture, *points.T).forward(sources))
    regions = [
        Region(
            name,
            points=points,
            polarizations=(name,),
            requirements={"min_gain_dbi": copolar + 0.5}
            | ({"max_crosspolar_dbi": crosspolar + INSET_CROSSPOLAR_DB - 0.5} if crosspolar_mask else {}),
        )
        for name, (copolar, crosspolar) in zip(aperture.polarizations, levels, strict=True)
    ]
    problem = antenna.problem([aperture], regions)
    problem.use([model], *bounds)
    problem.select(problem.first_weights())
    return problem, values


def dense_jacobian(problem, point, scale):
    """By differential contributions, in NumPy: a small product of gains and columns, times a phase matrix."""
    (sampled,), (aperture,) = problem.sampled, problem.apertures
    linear = point.misfits[0].linearize()
    columns = aperture.columns(point.radiation.responses[0].slopes * scale[:, :, None, None])
    lattice, elements = aperture.elements.lattice, aperture.elements
    k = wavenumber(aperture.frequency_ghz) * sampled.samples.points[sampled.subset]
    along_x, along_y = (
        np.exp(1j * np.outer(k[:, axis], np.unique(at)))
        for axis, at in enumerate((elements.x_mm, elements.y_mm))
    )
    shifts, weights = (
        np.exp(1j * k @ aperture.offsets_mm.T),
        aperture.weights(*sampled.samples.points[sampled.subset].T),
    )
    jacobian = np.empty((len(linear.residual), scale.size))
    for polarization in range(2):
        flat = columns[polarization].reshape(scale.size, -1).T.copy()
        mine = np.flatnonzero(linear.rows.polarization == polarization)
        for rows in np.array_split(mine, max(1, len(mine) // BLOCK)):
            sample = linear.rows.sample[rows]
            seen = np.einsum(
                "to,tok->tk", linear.rows.weight[rows] @ aperture.receive[polarization], weights[sample]
            )
            block = ((shifts[sample, :, None] * seen[:, None]).reshape(len(rows), -1) @ flat).reshape(
                len(rows), -1, 2
            )
            block *= (along_x[sample][:, lattice.ix] * along_y[sample][:, lattice.iy])[:, :, None]
            jacobian[rows] = block.real.reshape(len(rows), -1)
    return jacobian, linear.residual


def measure(problem, values, threads, repeats):
    """Median seconds of each part, the number of rows, and the differences in JtJ and in the step."""
    times = defaultdict(list)

    @contextmanager
    def timing(name):
        start = time.perf_counter()
        yield
        times[name].append(time.perf_counter() - start)

    resources = Resources(8e9, threads)
    point = problem.project(values)
    scale, columns = 1 / np.sqrt(problem.descent(point).damping), [point.radiation.responses[0].slopes]
    table = TableStep(Jacobian(problem, point, columns, scale), resources)
    damping = float(np.diagonal(table.gram).mean())
    step = table.solve(damping, -(problem.gradient(point) * scale).ravel())
    ours = LevenbergMarquardt(0.0, "tables", resources)  # the exact step, not the quicker truncated one
    for _ in range(repeats):
        with timing("gram"):
            TableStep(Jacobian(problem, point, columns, scale), resources)
        with timing("iteration"):
            ours.iterate(problem, problem.project(values.copy()), {"damping": damping})
        with timing("jacobian"):
            start = problem.project(values.copy())
            jacobian, residual = dense_jacobian(problem, start, scale)
            downhill = -(residual @ jacobian)
        with timing("syrk"):
            gram = linalg.blas.dsyrk(1.0, jacobian.T, lower=True)
        del jacobian
        gram_error = np.abs(np.tril(gram - table.gram.T)).max() / np.diagonal(gram).max()
        with timing("cholesky"):
            gram[np.diag_indices_from(gram)] += damping
            factor = linalg.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)
            reference = linalg.cho_solve(factor, downhill, check_finite=False)
        with timing("trial"):
            moved = values + reference.reshape(scale.shape) * scale
            problem.trial(np.clip(moved, problem.lower, problem.upper), start)
    times["algebra"] = np.add(times["syrk"], times["cholesky"])
    times["dense"] = times["algebra"] + times["jacobian"] + times["trial"]
    return {
        **{name: float(np.median(each)) for name, each in times.items()},
        "rows": len(residual),
        "gram_error": gram_error,
        "step_error": np.linalg.norm(step - reference) / np.linalg.norm(reference),
    }


def comparisons(threads=RANKS, repeats=3, directions=DIRECTIONS, across=None):
    """Rows of what is timed, the two medians, and their ratio."""
    for goals, crosspolar_mask in GOALS.items():
        problem, values = papers_problem(crosspolar_mask, directions, across)
        with threadpool_limits(threads):
            found = measure(problem, values, threads, repeats)
        iteration = f"An LM iteration with {goals}, the same step to {found['step_error']:.0e}"
        for what, ours, theirs, name in (
            (f"JᵀJ of {found['rows']:,} rows, equal to {found['gram_error']:.0e}", "gram", "syrk", "syrk"),
            (iteration, "iteration", "dense", "the dense NumPy version"),
            ("The same iteration", "iteration", "algebra", "its syrk and Cholesky alone"),
        ):
            ratio = f"{found[theirs] / found[ours]:.1f} times as fast as {name}"
            yield [what, f"{found[ours]:.3g} s against {found[theirs]:.3g} s", ratio]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for option, default in {"threads": RANKS, "repeats": 3, "directions": DIRECTIONS, "across": None}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    for row in comparisons(**vars(parser.parse_args())):
        print(*row, sep=" | ", flush=True)
