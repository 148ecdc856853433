"""The interface of a cell model: variables and angles in, matrices and their derivatives out."""

from typing import NamedTuple, Protocol

from hpcgia.arrays import Complex, Real


class Response(NamedTuple):
    """`matrix` (N, 2, 2) maps incident to outgoing tangential (Ex, Ey).

    `derivative` (N, V, 2, 2) is per unit of each variable, or None where it was not asked for.
    """

    matrix: Complex
    derivative: Complex | None = None

    @property
    def slopes(self) -> Complex:
        """The derivative, of a response that was asked for one."""
        if self.derivative is None:
            raise ValueError("the cell was solved without derivatives")
        return self.derivative

    def part(self, rows: slice) -> "Response":
        return Response(self.matrix[rows], None if self.derivative is None else self.derivative[rows])


class CellModel(Protocol):
    """One cell at one frequency. A row's result does not depend on the rows beside it."""

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        """Solve N cells of variables `values` (N, V), lit from the directions (theta, phi), (N,) each."""
        ...


def part_of(model: CellModel, rows: slice) -> CellModel | None:
    """The model for some elements alone, to be sent to another rank; None if it must stay with the root.

    A model has a method `part` if it holds something for each element, or is tied to the root.
    """
    return model.part(rows) if hasattr(model, "part") else model
