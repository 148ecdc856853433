"""A large array's problem, whose element side stays on the ranks in strips.

The root handles only variables, small blocks and samples. Each strip is worked by itself and their blocks are
added in order, so no result depends on the number of ranks.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.folding import Folding
from hpcgia.antenna.lit_cells import LitCells
from hpcgia.antenna.radiator import Radiator
from hpcgia.arrays import Complex, Real
from hpcgia.cell.model import CellModel, Response, part_of
from hpcgia.synthesis.channel import Channel
from hpcgia.synthesis.clock import Clock
from hpcgia.synthesis.part import Part, squared_rates
from hpcgia.synthesis.problem import Levels, Point, Problem
from hpcgia.synthesis.strips import Strip, StripOutlet, strips_of

T = TypeVar("T")


class Crew(Protocol):
    """The strips, wherever they are: `function(strip, *arguments[n])` runs on each, over `ranks` ranks."""

    ranks: int

    def call(
        self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], slow: bool = False
    ) -> list[T]: ...


class _Inlet:
    """The root's end of a channel. The strips fold where that at least halves the root's work."""

    def __init__(self, channel: Channel, strips: list[slice]) -> None:
        self._channel, self._strips, self._folding = channel, strips, None
        self._folded: dict[bool, tuple[Radiator, Radiator]] = {}
        if isinstance(fine := channel.fine_radiator, FarField):
            folding = Folding(fine)
            self._folding = folding if folding.cost(len(strips)) < fine.waves.cost / 2 else None

    def outlet(self, cells: Sequence[LitCells], rows: slice) -> StripOutlet:
        condition = self._channel.condition
        return StripOutlet(condition, cells[condition], self._folding.folder(rows) if self._folding else None)

    def forward(self, pieces: Sequence[Complex], fine: bool = False) -> Complex:
        if not self._folding:
            return self._radiator(fine).forward(self._channel.aperture.sources(np.concatenate(pieces)))
        block = pieces[0].astype(complex)
        for piece in pieces[1:]:
            block += piece
        return self._radiator(fine).forward(block)

    def adjoint(self, fields: Complex) -> list[Complex]:
        if self._folding:
            return [self._radiator(False).adjoint(fields)] * len(self._strips)
        matrix = self._channel.adjoint(fields)
        return [matrix[rows] for rows in self._strips]

    def _radiator(self, fine: bool) -> Radiator:
        whole = self._channel.fine_radiator if fine else self._channel.radiator
        if not (self._folding and isinstance(whole, FarField)):
            return whole
        if fine not in self._folded or self._folded[fine][0] is not whole:
            self._folded[fine] = whole, self._folding.radiator(whole)
        return self._folded[fine][1]


class _Unfetched(Sequence[Response]):
    """Responses that stay on the ranks. The root solves them again if it wants them, for a dense step."""

    def __init__(self, problem: Problem, values: Real) -> None:
        # The problem holds its last point, so a link back to it would keep the strips past their stage.
        self._whole: Part[Aperture, Channel] = Part(
            problem.apertures, (), problem.illumination, problem.clock
        )
        self._models, self._values = problem.models, values

    @cached_property
    def _responses(self) -> list[Response]:
        return self._whole.respond(self._values, self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, index: Any) -> Any:
        return self._responses[index]


class StripProblem(Problem):
    """For cells lit by a feed. `place` puts the strips on the ranks.

    With a model that cannot go there, it works as a plain problem.
    """

    def __init__(
        self,
        apertures: Sequence[Aperture],
        channels: Sequence[Channel],
        clock: Clock,
        rule: str,
        place: Callable[[list[Strip]], Crew],
    ) -> None:
        super().__init__(apertures, channels, clock, rule)
        self._rows, self._resident = strips_of(apertures[0].elements), False
        self._rates: tuple[Real, Real] | None = None
        self._held: dict[str, Real] = {}  # the points that the strips remember
        with clock.part("patterns"):
            self._inlets = [_Inlet(channel, self._rows) for channel in self.channels]
            self._crew = place([self._strip(rows) for rows in self._rows])

    def use(self, models: Sequence[CellModel], lower: Real, upper: Real) -> None:
        super().use(models, lower, upper)
        parts = [[part_of(model, rows) for model in models] for rows in self._rows]
        self._resident, self._rates, self._held = None not in parts[0], None, {}
        if self._resident:
            arguments = [
                (own, *(bound[rows] if np.ndim(bound) == 2 else bound for bound in (lower, upper)))
                for own, rows in zip(parts, self._rows, strict=True)
            ]
            with self.clock.part("cells"):
                self._crew.call(Strip.use, arguments)

    def each(
        self, task: Callable[..., T], point: Point, *arguments: Any, fields: list[Complex] | None = None
    ) -> list[T]:
        if not self._resident:
            return super().each(task, point, *arguments, fields=fields)
        given = [(task, start, *arguments) for start in self._starts(point)]
        if fields is None:
            return self._crew.call(Strip.perform, given, slow=True)
        pieces = zip(*(inlet.adjoint(f) for inlet, f in zip(self._inlets, fields, strict=True)), strict=True)
        return self._crew.call(Strip.perform, [(*g, own) for g, own in zip(given, pieces, strict=True)])

    def push_forward(self, point: Point, move: Real) -> list[Complex]:
        if not self._resident:
            return super().push_forward(point, move)
        arguments = [
            (_push, at, move[rows]) for at, rows in zip(self._starts(point), self._rows, strict=True)
        ]
        return list(self._fields(self._crew.call(Strip.perform, arguments)))

    def pull_back(self, point: Point, fields: list[Complex], whole: bool = False) -> Real:
        if not self._resident:
            return super().pull_back(point, fields, whole)
        if not whole:
            return np.concatenate(self.each(_pull, point, fields=fields))
        # A minimizer that takes the gradient wants the rates next, so they come in the same message.
        gradient, rates = map(
            np.concatenate, zip(*self.each(_pull_with_rates, point, fields=fields), strict=True)
        )
        self._rates = point.values, rates
        return gradient

    def _squared_rates(self, point: Point) -> Real:
        if self._rates and self._rates[0] is point.values:
            return self._rates[1]
        return super()._squared_rates(point)

    def _evaluate(self, values: Real, rule: str, levels: Levels | None) -> Point:
        if not self._resident:
            return super()._evaluate(values, rule, levels)
        with self.clock.part("patterns"):
            misfits = self._misfits(list(self._fields(self._pieces(values))), rule, levels)
        return Point(values, _Unfetched(self, values), [None] * len(self.apertures), misfits)

    def _fine_fields_at(self, values: Real) -> Iterator[Complex]:
        return self._fields(self._pieces(values), True) if self._resident else super()._fine_fields_at(values)

    def _fine_fields(self, matrices: Sequence[Complex] | Complex) -> Iterator[Complex]:
        arguments = [([matrix[rows] for matrix in matrices],) for rows in self._rows]
        return self._fields(self._crew.call(Strip.radiate, arguments), True)

    def _starts(self, point: Point) -> list[Real | str]:
        """How each strip is told of the point for its next task."""
        name = next((name for name, values in self._held.items() if values is point.values), None)
        self._held["start"] = point.values
        return [name or point.values[rows] for rows in self._rows]

    def _pieces(self, values: Real) -> list[list[Complex]]:
        self._held["trial"] = values
        answers = self._crew.call(Strip.evaluate, [(values[rows],) for rows in self._rows])
        self.clock.reassign("cells", sum(seconds for _, seconds in answers) / self._crew.ranks)
        return [pieces for pieces, _ in answers]

    def _fields(self, pieces: list[list[Complex]], fine: bool = False) -> Iterator[Complex]:
        """Each channel's fields, from each strip's piece for each channel."""
        return (inlet.forward([own[n] for own in pieces], fine) for n, inlet in enumerate(self._inlets))

    def _strip(self, rows: slice) -> Strip:
        cells = [aperture.part(rows) for aperture in self.apertures if isinstance(aperture, LitCells)]
        outlets = [inlet.outlet(cells, rows) for inlet in self._inlets]
        return Strip(cells, outlets, self.illumination[rows], Clock())


def _push(strip: Strip, values: Real, responses: list[Response], move: Real) -> list[Complex]:
    return strip.radiate_change(responses, move)


def _pull(strip: Strip, values: Real, responses: list[Response], pieces: list[Complex]) -> Real:
    return strip.gather_change(responses, pieces)


def _pull_with_rates(
    strip: Strip, values: Real, responses: list[Response], pieces: list[Complex]
) -> tuple[Real, Real]:
    """In single precision, like the blocks, which halves the messages and the root's work on them."""
    gradient, rates = strip.gather_change(responses, pieces), squared_rates(responses)
    return gradient.astype(np.float32), rates.astype(np.float32)
