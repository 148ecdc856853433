"""The element side of a problem, for all of an array or a part: variables to cells to what they radiate."""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.compiled import kernel
from hpcgia.synthesis.clock import Clock


class Lit(Protocol):
    """Where each element is lit from under one condition, (n,) each."""

    theta_deg: Real
    phi_deg: Real


class Outlet(Protocol):
    """A linear map from the matrices (n, 2, 2) under one condition, to fields or towards them."""

    @property
    def condition(self) -> int: ...

    def forward(self, matrix: Complex) -> Complex: ...

    def adjoint(self, fields: Complex, /) -> Complex: ...


LitType = TypeVar("LitType", bound=Lit)
OutletType = TypeVar("OutletType", bound=Outlet)


class Part(Generic[LitType, OutletType]):
    """`apertures` and `models` have one entry for each condition.

    `illumination` (n,) is 1 at the array's peak. A task of `Problem.each` may leave `notes` for a later one.
    """

    def __init__(
        self, apertures: Sequence[LitType], channels: Sequence[OutletType], illumination: Real, clock: Clock
    ) -> None:
        self.apertures, self.channels = list(apertures), list(channels)
        self.illumination, self.clock = illumination, clock
        self.notes: Any = None

    def use(self, models: Sequence[CellModel], lower: Real, upper: Real) -> None:
        """Set the cell models and the variables' bounds, (n, V) or (V,)."""
        self.models, self.lower, self.upper = list(models), lower, upper

    def respond(
        self, values: Real, models: Sequence[CellModel] | None = None, derivatives: bool = True
    ) -> list[Response]:
        with self.clock.part("cells"):
            return [
                model.solve(values, aperture.theta_deg, aperture.phi_deg, derivatives)
                for model, aperture in zip(models or self.models, self.apertures, strict=True)
            ]

    def radiate(self, matrices: Sequence[Complex]) -> list[Complex]:
        """Each channel's output, from each condition's matrices."""
        return [channel.forward(matrices[channel.condition]) for channel in self.channels]

    def radiate_change(self, responses: Sequence[Response], move: Real) -> list[Complex]:
        """The change of those outputs for a small move (n, V) of the variables."""
        return self.radiate([_along(response.derivative, move) for response in responses])

    def gather_change(
        self, responses: Sequence[Response], fields: list[Complex], pushback: Sequence[Complex | None] = ()
    ) -> Real:
        """The adjoint of `radiate_change`, with the effect of holding the power where there is `pushback`."""
        total = np.zeros(responses[0].slopes.shape[:2])
        for channel, field in zip(self.channels, fields, strict=True):
            response, matrix = responses[channel.condition], channel.adjoint(field)
            if pushback and (back := pushback[channel.condition]) is not None:
                matrix = matrix - np.vdot(matrix, response.matrix).real * back
            _add_against(total, response.derivative, matrix)
        return total


def squared_rates(responses: Sequence[Response]) -> Real:
    """(n, V): the square of the cell matrix's change per unit of each variable, averaged over conditions."""
    power = np.zeros(responses[0].slopes.shape[:2])
    for response in responses:
        _add_power(power, response.derivative)
    power /= len(responses)
    return power


@kernel
def _along(derivative: Complex, move: Real) -> Complex:
    change = np.zeros((len(move), 2, 2), np.complex128)
    for n in range(move.shape[0]):
        for v in range(move.shape[1]):
            for k in range(4):
                change[n, k // 2, k % 2] += derivative[n, v, k // 2, k % 2] * move[n, v]
    return change


@kernel
def _add_against(total: Real, derivative: Complex, matrix: Complex) -> None:
    for n in range(total.shape[0]):
        for v in range(total.shape[1]):
            for k in range(4):
                a, b = derivative[n, v, k // 2, k % 2], matrix[n, k // 2, k % 2]
                total[n, v] += a.real * b.real + a.imag * b.imag


@kernel
def _add_power(total: Real, derivative: Complex) -> None:
    for n in range(total.shape[0]):
        for v in range(total.shape[1]):
            for k in range(4):
                a = derivative[n, v, k // 2, k % 2]
                total[n, v] += a.real**2 + a.imag**2
