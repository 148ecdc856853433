"""One Levenberg-Marquardt iteration at the papers' size, ours against their recipe.

The optics are europe_dbs's: 4,068 cells and 8,136 variables. 11,187 directions over the visible region, in
two polarizations, copolar and crosspolar, give 44,748 rows, and the bounds are set so that every row is
active. Both sides use the table surrogate, the same patterns and the same threads.
"""

import time
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
from common import job_keys
from scipy import linalg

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


def papers_problem():
    antenna = build_antenna(hpcgia.job_from_dict(job_keys("europe_dbs")))
    (aperture,), names = antenna.apertures, antenna.cells.steering
    model, bounds = antenna.cells.cheap("table", names, aperture), antenna.cells.bounds(names)
    random = np.random.default_rng(0)
    values = random.uniform(7, 9, (len(antenna.elements), 2))
    step = np.array(direction_step(antenna.elements, aperture.frequency_ghz, 5))
    grid = np.indices((801, 801)).reshape(2, -1).T - 400
    points = random.permutation(grid[np.hypot(*(grid * step).T) < 1])[:DIRECTIONS] * step
    sources = aperture.sources(model.solve(values, aperture.theta_deg, aperture.phi_deg).matrix)
    levels = decibels(FarField(aperture, *points.T).forward(sources))
    regions = [
        Region(
            name,
            points=points,
            polarizations=(name,),
            requirements={
                "min_gain_dbi": copolar + 0.5,
                "max_crosspolar_dbi": crosspolar + INSET_CROSSPOLAR_DB - 0.5,
            },
        )
        for name, (copolar, crosspolar) in zip(aperture.polarizations, levels, strict=True)
    ]
    problem = antenna.problem([aperture], regions)
    problem.use([model], *bounds)
    problem.focus(problem.first_emphasis())
    return problem, values


def dense_jacobian(problem, point, scale):
    """By differential contributions, in NumPy: a small product of gains and columns, times a phase matrix."""
    (channel,), (aperture,) = problem.channels, problem.apertures
    linear = point.misfits[0].linearize()
    columns = aperture.columns(point.responses[0].derivative * scale[:, :, None, None])
    lattice, elements = aperture.elements.lattice, aperture.elements
    k = wavenumber(aperture.frequency_ghz) * channel.samples.points[channel.subset]
    along_x, along_y = (
        np.exp(1j * np.outer(k[:, axis], np.unique(at)))
        for axis, at in enumerate((elements.x_mm, elements.y_mm))
    )
    shifts, weights = (
        np.exp(1j * k @ aperture.offsets_mm.T),
        aperture.weights(*channel.samples.points[channel.subset].T),
    )
    jacobian = np.empty((len(linear.residual), scale.size))
    for polarization in range(2):
        flat = columns[polarization].reshape(scale.size, -1).T.copy()
        mine = np.flatnonzero(linear.rows.polarization == polarization)
        for rows in np.array_split(mine, len(mine) // BLOCK):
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


def measure(threads, repeats=3):
    """Median seconds of each part, the number of rows, and the differences in JtJ and in the step."""
    problem, values = papers_problem()
    times = defaultdict(list)

    @contextmanager
    def timing(name):
        start = time.perf_counter()
        yield
        times[name].append(time.perf_counter() - start)

    resources = Resources(8e9, threads)
    point = problem.project(values)
    scale = 1 / np.sqrt(problem.metric(point))
    table = TableStep(Jacobian(problem, point, scale), resources)
    damping = float(np.diagonal(table.gram).mean())
    step = table.solve(damping, -(problem.gradient(point) * scale).ravel())
    ours = LevenbergMarquardt(0.0, "tables", resources)  # the exact step, not the quicker truncated one
    for _ in range(repeats):
        with timing("gram"):
            TableStep(Jacobian(problem, point, scale), resources)
        with timing("iteration"):
            ours.iterate(problem, problem.project(values.copy()), {"damping": damping})
        with timing("baseline"):
            start = problem.project(values.copy())
            jacobian, residual = dense_jacobian(problem, start, scale)
            with timing("syrk"):
                gram = linalg.blas.dsyrk(1.0, jacobian.T, lower=True)
            gram[np.diag_indices_from(gram)] += damping
            factor = linalg.cho_factor(gram, lower=True, check_finite=False)
            reference = linalg.cho_solve(factor, -(residual @ jacobian), check_finite=False)
            problem.trial(
                np.clip(values + reference.reshape(scale.shape) * scale, problem.lower, problem.upper), start
            )
    gram[np.diag_indices_from(gram)] -= damping
    gram_error = np.abs(np.tril(gram - table.gram.T)).max() / np.diagonal(gram).max()
    return {
        **{name: float(np.median(each)) for name, each in times.items()},
        "rows": len(residual),
        "gram_error": gram_error,
        "step_error": np.linalg.norm(step - reference) / np.linalg.norm(reference),
    }
