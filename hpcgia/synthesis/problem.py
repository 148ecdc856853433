"""The cost of a set of variables: the distance of their fields from the mask.

Every method is a collective. Variables are those of the owned elements, and samples lie on the root.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hpcgia.arrays import Complex, Mask, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.goals.bounds import Bound, tightened
from hpcgia.goals.figures import Figures
from hpcgia.goals.residuals import Misfit
from hpcgia.synthesis.operator import FieldOperator, Operator, squared_rates
from hpcgia.synthesis.sampled_field import SampledField
from hpcgia.units import DB_PER_NEPER

Model = TypeVar("Model", bound=Operator)
Levels = list[dict[str, float]]
# Requirements, and by how many dB they are made harder.
Tightening = tuple[tuple[str, ...], float]
AS_REQUIRED: Tightening = ((), 0.0)

# A sample is satisfied when it has used no more than this share of its bound's inset.
SATISFIED = 0.7
_LEAST_LIGHT = 0.01  # of the peak: keeps the steps of unlit cells finite


@dataclass(frozen=True)
class Point:
    """Variables (n, V) and what follows from them. `misfits` is empty off the root.

    `well_inside` says that no working sample has used more than half of what would satisfy it.
    """

    values: Real
    radiation: Any
    misfits: list[Misfit]
    cost: float
    well_inside: bool

    @property
    def levels(self) -> Levels:
        return [misfit.levels for misfit in self.misfits]


class Descent(NamedTuple):
    """What a minimizer on the root needs of a point, (N, V) each.

    `free` is false where a bound holds a variable against the descent. `rates` is about how far the cell's
    matrix moves per unit of the variable, and `damping` falls with the illumination, so that dim cells move.
    """

    values: Real
    gradient: Real
    free: Mask
    rates: Real
    damping: Real


class Assessment(NamedTuple):
    """The state of things on the fine samples. `excess_db`, an array for each bound, is empty off the root.

    `shortfall` is the samples' squared miss of what would satisfy them, unweighted so that rounds compare.
    `inset_used` is the greatest share of its inset that any sample has used.
    """

    rows: list[Figures]
    cost: float
    shortfall: float
    inset_used: float
    excess_db: Sequence[Real] = ()


class Problem(Generic[Model]):
    """`rule` places floating masks. `illumination` (N,) is 1 at the array's peak."""

    def __init__(self, operator: Model, rule: str = "exact") -> None:
        self.operator, self.ranks, self.clock = operator, operator.ranks, operator.ranks.clock
        self.apertures, self.sampled, self.rule = operator.apertures, operator.sampled, rule
        light = sum((np.abs(aperture.incident) ** 2).sum((0, 2)) for aperture in self.apertures)
        self.illumination = np.sqrt(light / np.max(light))
        self.bounds: list[Bound] = [bound for each in self.sampled for bound in each.bounds]
        self.has_bounds = self.ranks.any(self.bounds)
        self._selected: tuple[Real, Tightening] | None = None
        self._last: Point | None = None
        self._light: Real = np.empty(0)

    def use(self: "Problem[FieldOperator]", models: Sequence[CellModel], lower: Real, upper: Real) -> None:
        """Set each condition's cell model, and the variables' bounds, (n, V) or (V,)."""
        self.operator.models, self.lower, self.upper, self._last = list(models), lower, upper, None

    def forget(self) -> None:
        """For when the operator has changed."""
        self._last = None

    def first_weights(self) -> Real:
        """A weight for every sample of every bound, in one array: 1 on the sparse samples, else 0."""
        parts = [each.samples.sparse[bound.sample] for each in self.sampled for bound in each.bounds]
        return np.concatenate([np.empty(0), *parts]).astype(np.float32)

    def split(self, weights: Real) -> list[Real]:
        """Views of the weights, one for each bound."""
        return np.split(weights, np.cumsum([len(bound.sample) for bound in self.bounds], dtype=int))[:-1]

    def select(self, weights: Real, tightening: Tightening = AS_REQUIRED) -> None:
        """Work on the samples that have a weight."""
        if self._selected is None or self._selected[0] is not weights or self._selected[1] != tightening:
            with self.clock.part("patterns"):
                for each, bounds, own in self._by_field(weights, tightening):
                    each.select(bounds, own)
            self._selected, self._last = (weights, tightening), None

    def project(self, values: Real, previous: Levels | None = None) -> Point:
        """The forward projection: the point at `values`, with floating masks placed anew."""
        if self._last is None or self._last.values is not values:
            self._last = self._point(values, self.operator.forward(values), self.rule, previous)
        elif self.rule != "exact":
            with self.clock.part("patterns"):
                misfits = [
                    misfit.placed_anew(self.rule, previous[number] if previous else None)
                    for number, misfit in enumerate(self._last.misfits)
                ]
            return self._judged(values, self._last.radiation, misfits)
        return self._last

    def trial(self, values: Real, start: Point) -> Point:
        """A point tried by the backward projection from `start`. Only an exact level follows the pattern."""
        rule = "exact" if self.rule == "exact" else "held"
        self._last = self._point(values, self.operator.forward(values), rule, start.levels)
        return self._last

    def gradient(self, point: Point) -> Real:
        """(n, V)."""
        return self._slopes(point)[0]

    def descent(self, point: Point) -> Descent | None:
        """None off the root."""
        values, (gradient, squared) = point.values, self._slopes(point)
        held = ((values <= self.lower) & (gradient >= 0)) | ((values >= self.upper) & (gradient <= 0))
        values, gradient, free, squared = map(self.ranks.gather, (values, gradient, ~held, squared))
        if not self.ranks.is_root:
            return None
        rates = np.sqrt(squared + _floor(squared))
        if self._light.shape != rates.shape:  # NumPy is slow to broadcast along so short an axis
            self._light = np.repeat(self.illumination + _LEAST_LIGHT, rates.shape[1]).reshape(rates.shape)
        return Descent(values, gradient, free, rates, rates**2 * self._light)

    def rates(self, responses: Sequence[Response]) -> Real:
        """(n, V): as in a `Descent`."""
        squared = squared_rates(responses)
        return np.sqrt(squared + self.ranks.reduce(_floor, squared))

    def assess(
        self, matrices: Sequence[Complex] | Complex, weights: Real, tightening: Tightening = AS_REQUIRED
    ) -> Assessment:
        """Of the owned elements' matrices under each condition, whatever model gave them."""
        return self.assess_gathered([self.ranks.gather(matrix) for matrix in matrices], weights, tightening)

    def assess_gathered(self, whole: Sequence[Complex], weights: Real, tightening: Tightening) -> Assessment:
        """Of what `Operator.gathered` gives."""
        rows, excess, cost = [], [], 0.0
        for each, bounds, own in self._by_field(weights, tightening):
            with self.clock.part("patterns"):
                misfit = each.fine_misfit(whole, bounds, own)
                rows += each.figures(misfit.fields)
                excess += misfit.excess_db()
                cost += misfit.cost
        pairs = [(bound, own) for bound, own in zip(self.bounds, excess, strict=True) if not bound.peak]
        shortfall = sum(
            float(np.square(bound.weight * np.maximum(own - SATISFIED * bound.inset_db, 0)).sum())
            for bound, own in pairs
        )
        used = max((own.max(initial=0) / (bound.inset_db or 1e-30) for bound, own in pairs), default=0.0)
        return self.ranks.broadcast(Assessment(rows, cost, shortfall, used))._replace(excess_db=excess)

    def _slopes(self, point: Point) -> tuple[Real, Real]:
        with self.clock.part("patterns"):
            fields = [misfit.gradient() for misfit in point.misfits]
        return self.operator.slopes(point.radiation, fields)

    def _by_field(
        self, weights: Real, tightening: Tightening
    ) -> list[tuple[SampledField, list[Bound], list[Real]]]:
        parts = iter(self.split(weights))
        return [(f, tightened(f.bounds, *tightening), [next(parts) for _ in f.bounds]) for f in self.sampled]

    def _point(self, values: Real, radiation: Any, rule: str, levels: Levels | None) -> Point:
        with self.clock.part("patterns"):
            misfits = [
                each.misfit(radiation.fields[number], rule, levels[number] if levels else None)
                for number, each in enumerate(self.sampled)
            ]
        return self._judged(values, radiation, misfits)

    def _judged(self, values: Real, radiation: Any, misfits: list[Misfit]) -> Point:
        with self.clock.part("patterns", interruptible=False):
            inside = all(
                excess.max(initial=0) * DB_PER_NEPER <= SATISFIED / 2 * term.bound.inset_db
                for misfit in misfits
                for term, excess in zip(misfit.terms, misfit.excess, strict=True)
            )
        cost, inside = self.ranks.broadcast((float(sum(misfit.cost for misfit in misfits)), inside))
        return Point(values, radiation, misfits, cost, inside)


def _floor(squared: Real) -> float:
    """What is added to squared rates (N, V): a variable that does little here may do much a short way off."""
    return float(0.3 * np.mean(reduce(np.maximum, squared.T)) + 1e-12)
