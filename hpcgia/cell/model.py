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


class CellModel(Protocol):
    """One cell at one frequency. A row's result does not depend on the rows beside it."""

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        """Solve N cells of variables `values` (N, V), lit from the directions (theta, phi), (N,) each."""
        ...
