"""Cheap models that agree with the full-wave solver, in value and slope, at one layout: the centre.

Unlike other cell models they belong to one rank's elements: row n is always element n.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.compiled import kernel


@dataclass(frozen=True)
class CorrectedModel:
    """A cheap model plus its linearized error at the centre, which fades over `reach` (V,) of each variable.

    A surrogate's error is a local matter: far from the centre, the bare surrogate is the better guess.
    """

    cheap: CellModel
    centre: Real
    exact: Response
    theta_deg: Real
    phi_deg: Real
    reach: Real

    @cached_property
    def error(self) -> Response:
        own = self.cheap.solve(self.centre, self.theta_deg, self.phi_deg, derivatives=True)
        return Response(self.exact.matrix - own.matrix, self.exact.slopes - own.slopes)

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        own = self.cheap.solve(values, theta_deg, phi_deg, derivatives=True)
        matrix, derivative = _correct(*own, *self.error, values - self.centre, self.reach)
        return Response(matrix, derivative if derivatives else None)


@dataclass(frozen=True)
class LocalModel:
    """R = R0 + B (I - R0^H B / 2)^-1, with B the first-order change of R from the centre.

    This is the Cayley form: it turns a phase rather than leaving the unit circle, so a lossless cell stays
    lossless, and it holds much further than R0 + B. It serves cells with too many variables for a table.
    """

    centre: Real
    exact: Response

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        matrix, derivative = _cayley(*self.exact, values - self.centre)
        return Response(matrix, derivative if derivatives else None)


@kernel
def _correct(
    matrix: Complex, derivative: Complex, error: Complex, slope: Complex, move: Real, reach: Real
) -> tuple[Complex, Complex]:
    """R + (error + slope . move) exp(-|move / reach|^2), (n, 2, 2), and its derivatives (n, V, 2, 2)."""
    matrix, derivative = matrix.copy(), derivative.copy()
    for n in range(len(move)):
        distance = 0.0
        for v in range(len(reach)):
            distance += (move[n, v] / reach[v]) ** 2
        fade = np.exp(-distance)
        for i in range(2):
            for j in range(2):
                linear = error[n, i, j]
                for v in range(len(reach)):
                    linear += slope[n, v, i, j] * move[n, v]
                matrix[n, i, j] += fade * linear
                for v in range(len(reach)):
                    derivative[n, v, i, j] += fade * (
                        slope[n, v, i, j] - linear * (2 * move[n, v] / reach[v] ** 2)
                    )
    return matrix, derivative


Entries = tuple[complex, complex, complex, complex]


@kernel
def _entries(m: Complex) -> Entries:
    """A 2 x 2 matrix by rows, as a tuple that stays in registers."""
    return m[0, 0], m[0, 1], m[1, 0], m[1, 1]


@kernel
def _product(a: Entries, b: Entries) -> Entries:
    """The matrix product a b."""
    return (
        a[0] * b[0] + a[1] * b[2],
        a[0] * b[1] + a[1] * b[3],
        a[2] * b[0] + a[3] * b[2],
        a[2] * b[1] + a[3] * b[3],
    )


@kernel
def _cayley(start: Complex, slope: Complex, move: Real) -> tuple[Complex, Complex]:
    """`LocalModel`'s R (n, 2, 2), with B = slope . move, and its derivatives (n, V, 2, 2)."""
    matrix, derivative = np.empty_like(start), np.empty_like(slope)
    for n in range(len(move)):
        b = (0j, 0j, 0j, 0j)
        for v in range(move.shape[1]):
            d, t = _entries(slope[n, v]), move[n, v]
            b = (b[0] + d[0] * t, b[1] + d[1] * t, b[2] + d[2] * t, b[3] + d[3] * t)
        r = _entries(start[n])
        half_back = (np.conj(r[0]) / 2, np.conj(r[2]) / 2, np.conj(r[1]) / 2, np.conj(r[3]) / 2)
        a = _product(half_back, b)
        over = 1 / ((1 - a[0]) * (1 - a[3]) - a[1] * a[2])
        right = ((1 - a[3]) * over, a[1] * over, a[2] * over, (1 - a[0]) * over)
        change = _product(b, right)
        left = _product(change, half_back)
        left = (1 + left[0], left[1], left[2], 1 + left[3])
        for k in range(4):
            matrix[n, k // 2, k % 2] = r[k] + change[k]
        for v in range(move.shape[1]):
            d = _product(_product(left, _entries(slope[n, v])), right)
            for k in range(4):
                derivative[n, v, k // 2, k % 2] = d[k]
    return matrix, derivative
