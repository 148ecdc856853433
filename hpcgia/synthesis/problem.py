"""The cost of a set of variables: cell models, then fields, then their distance from the mask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from hpcgia.antenna.aperture import Aperture
from hpcgia.arrays import Complex, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.goals.bounds import Bound, tightened
from hpcgia.goals.figures import Figures, measure
from hpcgia.goals.residuals import Misfit
from hpcgia.synthesis.channel import Channel, unit_power
from hpcgia.synthesis.clock import Clock
from hpcgia.synthesis.part import Part, squared_rates

T = TypeVar("T")
Levels = list[dict[str, float]]
# Requirements, and by how many dB they are made harder.
Lift = tuple[tuple[str, ...], float]
NO_LIFT: Lift = ((), 0.0)


@dataclass(frozen=True)
class Point:
    """Variables (N, V) with each condition's response and each channel's misfit.

    A phased array's response is scaled to unit power; `pushback` is then what its gradient loses by that
    scaling.
    """

    values: Real
    responses: Sequence[Response]
    pushback: list[Complex | None]
    misfits: list[Misfit]

    @property
    def cost(self) -> float:
        return sum(misfit.cost for misfit in self.misfits)

    @property
    def levels(self) -> Levels:
        return [misfit.levels for misfit in self.misfits]


@dataclass(frozen=True)
class Survey:
    """The state of things on the fine samples: figures, each bound's excess in dB, and the weighted cost."""

    rows: list[Figures]
    excess_db: list[Real]
    cost: float


class Problem(Part[Aperture, Channel]):
    """The whole array, with the samples and their bounds. `rule` places floating masks."""

    def __init__(
        self, apertures: Sequence[Aperture], channels: Sequence[Channel], clock: Clock, rule: str = "exact"
    ) -> None:
        light = sum((np.abs(aperture.incident) ** 2).sum((0, 2)) for aperture in apertures)
        bounded = [channel for channel in channels if channel.bounds]
        super().__init__(apertures, bounded, np.sqrt(light / np.max(light)), clock)
        self.rule = rule
        self.bounds: list[Bound] = [bound for channel in self.channels for bound in channel.bounds]
        self._focus: tuple[Real, Lift] | None = None
        self._last: Point | None = None
        self._stiffness: tuple[Real, Real] | None = None
        self._light: Real = np.empty(0)

    def use(self, models: Sequence[CellModel], lower: Real, upper: Real) -> None:
        super().use(models, lower, upper)
        self._last = self._stiffness = None

    def first_emphasis(self) -> Real:
        """A weight for every sample of every bound, in one array: 1 on the sparse samples and 0 on the
        others.
        """
        parts = [c.samples.sparse[bound.sample] for c in self.channels for bound in c.bounds]
        return np.concatenate([np.empty(0), *parts]).astype(np.float32)

    def split(self, emphasis: Real) -> list[Real]:
        """Views of the emphasis, one for each bound."""
        return np.split(emphasis, np.cumsum([len(bound.sample) for bound in self.bounds])[:-1])

    def focus(self, emphasis: Real, lift: Lift = NO_LIFT) -> None:
        if self._focus is None or self._focus[0] is not emphasis or self._focus[1] != lift:
            with self.clock.part("patterns"):
                for channel, bounds, weights in self._by_channel(emphasis, lift):
                    channel.focus(bounds, weights)
            self._focus, self._last = (emphasis, lift), None

    def project(self, values: Real, previous: Levels | None = None) -> Point:
        """The forward projection: the point at `values`, with floating masks placed anew."""
        if self._last is None or self._last.values is not values:
            self._last = self._evaluate(values, self.rule, previous)
        elif self.rule != "exact":
            fields = [misfit.fields for misfit in self._last.misfits]
            return replace(self._last, misfits=self._misfits(fields, self.rule, previous))
        return self._last

    def trial(self, values: Real, start: Point) -> Point:
        """A point tried by the backward projection from `start`. Only an exact level follows the pattern."""
        self._last = self._evaluate(values, "exact" if self.rule == "exact" else "held", start.levels)
        return self._last

    def each(
        self, task: Callable[..., T], point: Point, *arguments: Any, fields: list[Complex] | None = None
    ) -> list[T]:
        """`task(part, values, responses, *arguments)` for each part in order. Here there is one.

        Given each channel's `fields`, a last argument has them in the form that the part's adjoints take.
        """
        return [task(self, point.values, point.responses, *arguments, *([] if fields is None else [fields]))]

    def gradient(self, point: Point) -> Real:
        with self.clock.part("patterns"):
            return self.pull_back(point, [misfit.gradient() for misfit in point.misfits], whole=True)

    def push_forward(self, point: Point, move: Real) -> list[Complex]:
        """Each channel's change of fields for a small move (N, V) of the variables."""
        return self.radiate_change(point.responses, move)

    def pull_back(self, point: Point, fields: list[Complex], whole: bool = False) -> Real:
        """The adjoint of `push_forward`. `whole` adds the effect of holding a phased array's power."""
        return self.gather_change(point.responses, fields, point.pushback if whole else ())

    def stiffness(self, responses: Sequence[Response]) -> Real:
        """(N, V): about how far the cell matrix moves per unit of each variable."""
        return _floored(squared_rates(responses))

    def stiffness_at(self, point: Point) -> Real:
        if self._stiffness is None or self._stiffness[0] is not point.values:
            self._stiffness = point.values, _floored(self._squared_rates(point))
        return self._stiffness[1]

    def metric(self, point: Point) -> Real:
        """(N, V): each variable's damping. It falls with the illumination, so that dim cells still move."""
        stiffness, light = self.stiffness_at(point), self._light
        # NumPy is slow to broadcast along so short an axis.
        if (light.shape, light.dtype) != (stiffness.shape, stiffness.dtype):
            light = np.broadcast_to(self.illumination[:, None] + 0.01, stiffness.shape)
            self._light = light = light.astype(stiffness.dtype, order="C")
        return stiffness**2 * light

    def movable(self, values: Real, gradient: Real) -> Real:
        """(N, V): false where a bound holds the variable against the descent."""
        return ~(((values <= self.lower) & (gradient >= 0)) | ((values >= self.upper) & (gradient <= 0)))

    def survey(self, matrices: Sequence[Complex] | Complex, emphasis: Real, lift: Lift = NO_LIFT) -> Survey:
        """Of each condition's matrices, whatever model gave them."""
        with self.clock.part("patterns"):
            return self._survey(self._fine_fields(matrices), emphasis, lift)

    def survey_at(self, values: Real, emphasis: Real, lift: Lift = NO_LIFT) -> Survey:
        with self.clock.part("patterns"):
            return self._survey(self._fine_fields_at(values), emphasis, lift)

    def _survey(self, fine_fields: Iterator[Complex], emphasis: Real, lift: Lift) -> Survey:
        rows, excess, cost = [], [], 0.0
        for (channel, bounds, weights), fields in zip(
            self._by_channel(emphasis, lift), fine_fields, strict=True
        ):
            misfit = channel.fine_misfit(fields, bounds, weights, "exact")
            rows += measure(channel.samples, fields)
            excess += misfit.excess_db()
            cost += misfit.cost
            self.clock.tick()
        return Survey(rows, excess, cost)

    def _fine_fields(self, matrices: Sequence[Complex] | Complex) -> Iterator[Complex]:
        for channel in self.channels:
            matrix = unit_power(channel.aperture, matrices[channel.condition])
            yield channel.fine_radiator.forward(channel.aperture.sources(matrix))

    def _fine_fields_at(self, values: Real) -> Iterator[Complex]:
        return self._fine_fields([response.matrix for response in self.respond(values, derivatives=False)])

    def _squared_rates(self, point: Point) -> Real:
        return squared_rates(point.responses)

    def _by_channel(self, emphasis: Real, lift: Lift) -> list[tuple[Channel, list[Bound], list[Real]]]:
        weights = iter(self.split(emphasis))
        return [(c, tightened(c.bounds, *lift), [next(weights) for _ in c.bounds]) for c in self.channels]

    def _evaluate(self, values: Real, rule: str, levels: Levels | None) -> Point:
        responses = self.respond(values)
        pushback: list[Complex | None] = [None] * len(responses)
        with self.clock.part("patterns"):
            for number, aperture in enumerate(self.apertures):
                if hasattr(aperture, "power"):
                    matrix, derivative = responses[number]
                    power, slope = aperture.power(matrix)
                    scale = 1 / np.sqrt(power)
                    responses[number], pushback[number] = (
                        Response(matrix * scale, derivative * scale),
                        slope * scale / 2,
                    )
            fields = self.radiate([response.matrix for response in responses])
            return Point(values, responses, pushback, self._misfits(fields, rule, levels))

    def _misfits(self, fields: list[Complex], rule: str, levels: Levels | None) -> list[Misfit]:
        return [c.misfit(fields[n], rule, levels[n] if levels else None) for n, c in enumerate(self.channels)]


def _floored(squared: Real) -> Real:
    """Rates with a floor, since a variable that does little here may do much a short way off."""
    return np.sqrt(squared + (0.3 * np.mean(reduce(np.maximum, squared.T)) + 1e-12))
