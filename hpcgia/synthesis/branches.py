"""Moving elements to another branch of their cell.

A cell with more than a turn of phase has several sizes for the same pair of phases, and they differ in their
cross terms and in how they follow frequency. No descent leads from one to another, yet the choice is nearly
free of the copolar pattern, which makes it the strongest lever on the crosspolar one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.model import Response
from hpcgia.synthesis.fragility import sensitivity, sensitivity_limit
from hpcgia.synthesis.layout import phase_zeros, polish
from hpcgia.synthesis.part import Part
from hpcgia.synthesis.problem import Point, Problem

_NODES = 40
_BATCHES = 24
_LEAST_CHANGE = 0.01


@dataclass(frozen=True)
class BranchHopper:
    """For cells whose two variables set the X and the Y phase. Phases are matched under condition `main`."""

    main: int = 0

    def hop(self, problem: Problem, point: Point) -> Point:
        """Move elements in batches, the most promising first, and keep each batch that lowers the cost."""
        lower, upper = np.min(np.atleast_2d(problem.lower), 0), np.max(np.atleast_2d(problem.upper), 0)
        with problem.clock.part("cells"):
            limit = sensitivity_limit(np.concatenate(problem.each(self._sensitivity, point)))
            options = np.concatenate(problem.each(self._options, point, lower, upper, limit), axis=1)
        batch, judged = max(len(point.values) // 30, 1), None
        for _ in range(_BATCHES):
            if judged is not point:
                with problem.clock.part("patterns"):
                    found = problem.each(_best, point, fields=[misfit.gradient() for misfit in point.misfits])
                judged, (choice, promise) = point, map(np.concatenate, zip(*found, strict=True))
            movers = _most_promising(promise, batch)
            values = point.values.copy()
            values[movers] = options[choice[movers], movers]
            trial = problem.trial(values, point)
            point, batch = (trial, batch * 3 // 2 + 1) if trial.cost < point.cost else (point, batch // 3)
            if not batch:
                break
        problem.each(_forget, point)
        return point

    def _sensitivity(self, part: Part[Any, Any], values: Real, responses: Sequence[Response]) -> Real:
        return sensitivity([responses[self.main].slopes])

    def _options(
        self,
        part: Part[Any, Any],
        values: Real,
        responses: Sequence[Response],
        lower: Real,
        upper: Real,
        limit: float,
    ) -> Real:
        """(option, n, 2): the present sizes, and each mix of the next branches above and below them.

        The part keeps each option's matrices, for `_best`.
        """
        aperture, model = part.apertures[self.main], part.models[self.main]

        def solve(sizes: Real, derivatives: bool) -> Response:
            part.clock.tick()
            return model.solve(sizes, aperture.theta_deg, aperture.phi_deg, derivatives)

        phases = np.angle(responses[self.main].matrix[:, [0, 1], [0, 1]])
        stride = (upper - lower) / _NODES
        branches = []
        for port in range(2):
            own = values[:, port]
            above, below = np.full(len(own), np.inf), np.full(len(own), -np.inf)
            nodes = np.linspace(lower[port], upper[port], _NODES)
            for crossing in phase_zeros(solve, values, port, phases[:, port], nodes):
                far = crossing.found & (np.abs(crossing.size - own) > 2 * stride[port])
                above = np.where(far & (crossing.size > own), np.minimum(above, crossing.size), above)
                below = np.where(far & (crossing.size < own), crossing.size, below)
            branches.append([own, *(np.where(np.isfinite(other), other, own) for other in (above, below))])
        mixes = [np.clip(np.column_stack(pair), part.lower, part.upper) for pair in product(*branches)]
        options = [values]
        for mix in mixes[1:]:
            settled = polish(solve, mix, phases, part.lower, part.upper, stride, 2)
            calm = sensitivity([solve(settled, True).slopes]) <= limit
            options.append(np.where(calm[:, None], settled, values))
        part.notes = [[each.matrix for each in part.respond(option, derivatives=False)] for option in options]
        return np.array(options)


def _best(
    part: Part[Any, Any], values: Real, responses: Sequence[Response], fields: list[Complex]
) -> tuple[Index, Real]:
    """Each element's best option and its promise, (n,) each.

    The promise is the first-order change of cost, over the square of the change of field that brings it.
    """
    shape = len(part.notes), len(values)
    change, size = np.zeros(shape), np.zeros(shape)
    for channel, field in zip(part.channels, fields, strict=True):
        pull = channel.adjoint(field).view(float).reshape(shape[1], -1)
        for number, option in enumerate(part.notes):
            move = option[channel.condition] - responses[channel.condition].matrix
            move = move.view(float).reshape(shape[1], -1)
            change[number] += np.einsum("nk,nk->n", pull, move)
            size[number] += np.einsum("nk,nk->n", move, move)
    promise = np.where(size > _LEAST_CHANGE**2, change / (size * part.illumination**2 + 1e-12), 0.0)
    return promise.argmin(0).astype(np.int8), promise.min(0)


def _forget(part: Part[Any, Any], values: Real, responses: Sequence[Response]) -> None:
    part.notes = None


def _most_promising(promise: Real, count: int) -> Index:
    """Up to `count` elements whose move promises a gain. Only those that might be among them are sorted."""
    count = min(count, len(promise))
    hopeful = np.flatnonzero((promise < 0) & (promise <= np.partition(promise, count - 1)[count - 1]))
    return hopeful[np.argsort(promise[hopeful], kind="stable")[:count]]
