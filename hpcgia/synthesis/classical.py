"""The classical Intersection Approach: clip the pattern, transform back, and clip the aperture field."""

from dataclasses import dataclass, field
from operator import is_not

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.goals.residuals import Misfit
from hpcgia.goals.samples import sparse_grid
from hpcgia.goals.scaling import rescale
from hpcgia.synthesis.minimizer import Memory, Move
from hpcgia.synthesis.problem import Point, Problem
from hpcgia.synthesis.sampled_field import SampledField

# Samples off the grid, as on a rim, stand for less area than those on it.
_OFF_GRID_WEIGHT = 0.25
_POWER_ITERATIONS = 12  # give the largest eigenvalue to the few per cent that a step length needs


def clipping(misfit: Misfit) -> Complex:
    """What the forward projection adds to the fields: each sample outside the mask goes to its nearest
    bound.
    """
    change = np.zeros(misfit.fields.shape, complex)
    for term, excess in zip(misfit.terms, misfit.excess, strict=True):
        bound, outside = term.bound, (excess > 0).nonzero()[0]
        if bound.quantity == "phase":
            factor = np.exp(-1j * bound.side * excess[outside])
        else:
            factor = 1 / (1 + bound.side * excess[outside])
        part = bound.polarization, int(bound.quantity in ("crosspolar", "ratio"))
        sample = term.sample[outside]
        np.add.at(change[part], sample, misfit.fields[part][sample] * (factor - 1))
    return change


def project_aperture(wanted: Complex, near: Real, lower: Real, upper: Real, free_scale: bool = False) -> Real:
    """The variables of ideal shifters (N, V), within their bounds, nearest to the excitations (N, ports).

    Phases take the turn nearest the middle of their bounds, or where they have none, nearest to `near`.
    With `free_scale` only the magnitudes' ratios matter, as in a phased array.
    """
    ports = wanted.shape[1]
    if np.shape(lower) != near.shape:
        lower, upper = np.broadcast_to(lower, near.shape), np.broadcast_to(upper, near.shape)
    bounded = np.isfinite(lower[:, :ports])
    middle = near[:, :ports].copy()
    if bounded.any():
        middle[bounded] = (lower[:, :ports][bounded] + upper[:, :ports][bounded]) / 2
    values = np.empty(near.shape)
    values[:, :ports] = middle + np.angle(wanted * np.exp(-1j * middle))
    if near.shape[1] > ports:
        values[:, ports:] = magnitude = np.abs(wanted)
        if free_scale:
            limits = np.concatenate([upper[:, ports:], lower[:, ports:]], axis=None)
            sides = np.array([1.0, -1.0]).repeat(magnitude.size)
            values[:, ports:] /= rescale("norm_2", np.concatenate([magnitude] * 2, axis=None), limits, sides)
    return values.clip(lower, upper)


@dataclass
class Classical:
    """The way back is the radiator's adjoint, with the element pattern and the illumination divided out.

    On a lattice whose samples fill a period, that is the inverse FFT. Elsewhere it is a Landweber step
    towards it.
    """

    ports: int
    round_length: int = 50
    _inverses: dict[int, tuple[object, Real, Real]] = field(default_factory=dict)
    # The owned variables and bounds after the last move, and on the root the whole array's, (3, N, V).
    _last: tuple[tuple[object, ...], Real] = ((None,), np.empty(0))

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        ranks, port, values = problem.ranks, np.arange(self.ports), None
        own, (known, whole) = (point.values, problem.lower, problem.upper), self._last
        if any(map(is_not, own, known)):
            whole = ranks.gather(np.array(np.broadcast_arrays(*own)), axis=1)
        with problem.clock.part("patterns"):
            wanted = point.radiation.matrices[0][:, port, port]
            for number, (sampled, misfit) in enumerate(zip(problem.sampled, point.misfits, strict=True)):
                if self._inverses.get(number, (None,))[0] is not sampled.radiator:
                    self._inverses[number] = (sampled.radiator, *self._inverse(sampled))
                _, by_sample, by_element = self._inverses[number]
                back = sampled.adjoint(clipping(misfit) * by_sample)[:, port, port] * by_element
                wanted = wanted + back / len(problem.sampled)
            if ranks.is_root:
                free_scale = not problem.apertures[0].has_fixed_power
                whole[0] = values = project_aperture(wanted, whole[0], whole[1], whole[2], free_scale)
        self._last = (moved := ranks.scatter(values), *own[1:]), whole
        return Move(problem.trial(moved, point), memory)

    def _inverse(self, sampled: SampledField) -> tuple[Real, Real]:
        """The weights of the samples (T,) and of the elements (N, ports) that make the adjoint an inverse."""
        port = np.arange(self.ports)
        light = (np.abs(sampled.aperture.incident[:, :, : self.ports]) ** 2).sum(0)
        by_element = 1 / (light + 1e-3 * light.max())
        matrix = np.zeros((len(light), 2, 2), complex)
        matrix[light.sum(1).argmax()] = np.eye(2)
        pattern = (np.abs(sampled.forward(matrix)) ** 2).sum((0, 1))
        step, origin = sparse_grid(sampled.aperture, sampled.samples.near)
        numbers = (sampled.samples.points[sampled.subset, :2] - origin) / step
        on_grid = (np.abs(numbers - np.round(numbers)) < 1e-6).all(1)
        by_sample = np.where(on_grid, 1, _OFF_GRID_WEIGHT) / (pattern + 1e-2 * pattern.max())
        vector = np.exp(2j * np.pi * np.random.default_rng(0).random(light.shape))
        for _ in range(_POWER_ITERATIONS):
            matrix[:] = 0
            matrix[:, port, port] = vector / np.linalg.norm(vector)
            vector = sampled.adjoint(sampled.forward(matrix) * by_sample)[:, port, port] * by_element
        return by_sample, by_element / np.linalg.norm(vector)
