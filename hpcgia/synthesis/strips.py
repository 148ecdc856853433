"""A strip of a large array: some whole lattice rows, which stay on one rank.

A strip solves its cells on the cheap model, keeps their matrices and derivatives, and folds what they
radiate. The strips follow from the array alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.folding import Folder
from hpcgia.antenna.lit_cells import LitCells
from hpcgia.arrays import Complex, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.synthesis.part import Part

T = TypeVar("T")

# A strip's work takes about 5 ms, and its messages take the root 0.2 ms. With smaller strips more ranks would
# have work, but the root would spend longer on the messages than they saved.
STRIP_ELEMENTS = 6800
LEAST_STRIPS = 3


def strips_of(elements: Elements) -> list[slice]:
    """Each strip's elements; none where the array is small or has no lattice."""
    lattice, count = elements.lattice, len(elements) // STRIP_ELEMENTS
    if lattice is None or count < LEAST_STRIPS:
        return []
    starts = np.flatnonzero(np.diff(lattice.ix, prepend=-1))
    nearest = np.abs(starts[:, None] - len(elements) * np.arange(count) / count).argmin(0)
    return [slice(*ends) for ends in pairwise([*np.unique(starts[nearest]).tolist(), len(elements)])]


@dataclass(frozen=True)
class StripOutlet:
    """A strip's end of a channel. With no `folder`, the matrices themselves go to the root."""

    condition: int
    cells: LitCells
    folder: Folder | None

    def forward(self, matrix: Complex) -> Complex:
        return self.folder.forward(self.cells.sources(matrix)) if self.folder else matrix

    def adjoint(self, piece: Complex) -> Complex:
        return self.cells.sources_adjoint(self.folder.adjoint(piece)) if self.folder else piece


class Strip(Part[LitCells, StripOutlet]):
    """It remembers two points: the latest trial, and the start, at which tasks are performed."""

    def use(self, models: Sequence[CellModel], lower: Real, upper: Real) -> None:
        super().use(models, lower, upper)
        self._points: dict[str, tuple[Real, list[Response]]] = {}

    def evaluate(self, values: Real) -> tuple[list[Complex], float]:
        """Each channel's piece for a new trial, and the seconds that the cells took."""
        self.clock.seconds.clear()
        _, responses = self._points["trial"] = values, self.respond(values)
        return self.radiate([response.matrix for response in responses]), self.clock.seconds["cells"]

    def perform(self, task: Callable[..., T], start: Real | str, *arguments: Any) -> T:
        """`start` is a point's values, or the name of a remembered one: "trial" or "start"."""
        self._points["start"] = (
            self._points[start] if isinstance(start, str) else (start, self.respond(start))
        )
        return task(self, *self._points["start"], *arguments)
