"""Moving elements to another branch of their cell.

A cell with more than a turn of phase has several sizes for the same pair of phases, and they differ in their
cross terms and in how they follow frequency. No descent leads from one to another, yet the choice is nearly
free of the copolar pattern, which makes it the strongest lever on the crosspolar one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.model import Response
from hpcgia.synthesis.fragility import sensitivity, sensitivity_limit
from hpcgia.synthesis.layout import Solver, phase_zeros, polish
from hpcgia.synthesis.part import Part
from hpcgia.synthesis.problem import Point, Problem

_NODES = 40
_BATCHES = 24
_LEAST_CHANGE = 0.01

AnyPart = Part[Any, Any]


@dataclass
class _Notes:
    """What a part keeps during a hop.

    `branches` has, for each port, the present sizes and those of the next branches above and below them.
    `matrices` has, for each option, those under each condition.
    """

    phases: Real
    branches: list[list[Real]] = field(default_factory=list)
    matrices: list[list[Complex]] = field(default_factory=list)


@dataclass(frozen=True)
class BranchHopper:
    """For cells whose two variables set the X and the Y phase. Phases are matched under condition `main`."""

    main: int = 0

    def hop(self, problem: Problem, point: Point) -> Point:
        """Move elements in batches, the most promising first, and keep each batch that lowers the cost."""
        lower, upper = np.min(np.atleast_2d(problem.lower), 0), np.max(np.atleast_2d(problem.upper), 0)
        stride = (upper - lower) / _NODES
        # In many short tasks, between which a run can stop.
        with problem.clock.part("cells"):
            limit = sensitivity_limit(np.concatenate(problem.each(self._begin, point)))
            for port in range(2):
                problem.each(self._find_branches, point, port, lower[port], upper[port])
            mixes = product(range(3), repeat=2)
            options = np.array(
                [np.concatenate(problem.each(self._option, point, m, stride, limit)) for m in mixes]
            )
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

    def _begin(self, part: AnyPart, values: Real, responses: Sequence[Response]) -> Real:
        part.notes = _Notes(np.angle(responses[self.main].matrix[:, [0, 1], [0, 1]]))
        return sensitivity([responses[self.main].slopes])

    def _find_branches(
        self,
        part: AnyPart,
        values: Real,
        responses: Sequence[Response],
        port: int,
        lower: float,
        upper: float,
    ) -> None:
        own, stride, nodes = values[:, port], (upper - lower) / _NODES, np.linspace(lower, upper, _NODES)
        above, below = np.full(len(own), np.inf), np.full(len(own), -np.inf)
        for crossing in phase_zeros(self._solver(part), values, port, part.notes.phases[:, port], nodes):
            far = crossing.found & (np.abs(crossing.size - own) > 2 * stride)
            above = np.where(far & (crossing.size > own), np.minimum(above, crossing.size), above)
            below = np.where(far & (crossing.size < own), crossing.size, below)
        part.notes.branches.append(
            [own, *(np.where(np.isfinite(other), other, own) for other in (above, below))]
        )

    def _option(
        self,
        part: AnyPart,
        values: Real,
        responses: Sequence[Response],
        mix: tuple[int, int],
        stride: Real,
        limit: float,
    ) -> Real:
        """The sizes (n, 2) on one branch for each port, or the present ones where those would be fragile."""
        option, solve = values, self._solver(part)
        if any(mix):
            rough = np.column_stack([part.notes.branches[port][number] for port, number in enumerate(mix)])
            bounds = part.lower, part.upper
            settled = polish(solve, np.clip(rough, *bounds), part.notes.phases, *bounds, stride, 2)
            option = np.where((sensitivity([solve(settled, True).slopes]) <= limit)[:, None], settled, values)
        part.notes.matrices.append([each.matrix for each in part.respond(option, derivatives=False)])
        return option

    def _solver(self, part: AnyPart) -> Solver:
        aperture, model = part.apertures[self.main], part.models[self.main]

        def solve(sizes: Real, derivatives: bool) -> Response:
            part.clock.tick()
            return model.solve(sizes, aperture.theta_deg, aperture.phi_deg, derivatives)

        return solve


def _best(
    part: AnyPart, values: Real, responses: Sequence[Response], fields: list[Complex]
) -> tuple[Index, Real]:
    """Each element's best option and its promise, (n,) each.

    The promise is the first-order change of cost, over the square of the change of field that brings it.
    """
    shape = len(part.notes.matrices), len(values)
    change, size = np.zeros(shape), np.zeros(shape)
    for channel, piece in zip(part.channels, fields, strict=True):
        pull = channel.adjoint(piece).view(float).reshape(shape[1], -1)
        for number, option in enumerate(part.notes.matrices):
            move = option[channel.condition] - responses[channel.condition].matrix
            move = move.view(float).reshape(shape[1], -1)
            change[number] += np.einsum("nk,nk->n", pull, move)
            size[number] += np.einsum("nk,nk->n", move, move)
    promise = np.where(size > _LEAST_CHANGE**2, change / (size * part.illumination**2 + 1e-12), 0.0)
    return promise.argmin(0).astype(np.int8), promise.min(0)


def _forget(part: AnyPart, values: Real, responses: Sequence[Response]) -> None:
    part.notes = None


def _most_promising(promise: Real, count: int) -> Index:
    """Up to `count` elements whose move promises a gain. Only those that might be among them are sorted."""
    count = min(count, len(promise))
    hopeful = np.flatnonzero((promise < 0) & (promise <= np.partition(promise, count - 1)[count - 1]))
    return hopeful[np.argsort(promise[hopeful], kind="stable")[:count]]
