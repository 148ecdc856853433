"""A cell model that is a sum of products of functions of one size or one direction sine each.

The table and the support vector regression are both of this form. They differ in the functions of size.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.model import Response
from hpcgia.cell.splines import SplineAxis
from hpcgia.compiled import kernel

Weights = tuple[Index, Real]
BLOCK_ROWS = 2048  # keeps the weights in the processor's cache: an eighth quicker on 100,000 cells
OVERSHOOT = 0.05  # how far past its range, as a share of it, a surrogate may be extrapolated


class SurrogateError(NamedTuple):
    """20 log10(|dR| / |R|), Frobenius norm, over cells that the surrogate was not built from."""

    median_db: float
    p90_db: float

    @classmethod
    def between(cls, matrix: Complex, exact: Complex) -> "SurrogateError":
        ratio = np.linalg.norm(matrix - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        return cls(*np.percentile(20 * np.log10(np.maximum(ratio, 1e-15)), [50, 90]).tolist())


class SizeAxis(Protocol):
    def weights(self, x: Real) -> Weights:
        """The first of the W coefficients that reach each x (N,), and their weights and slopes (N, 2, W)."""
        ...


def direction_sines(theta_deg: Real, phi_deg: Real) -> Real:
    """(sin theta cos phi, sin theta sin phi), shape (N, 2). R is smooth in these, at broadside too."""
    sine, phi = np.sin(np.radians(theta_deg)), np.radians(phi_deg)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi)], axis=-1)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`coefficients` is (u, v, first size, second size or 1, 2, 2), complex64 and C-ordered.

    `limits` (2, V + 2) holds the least and greatest variables and direction sines that it serves.
    """

    coefficients: Complex
    sizes: tuple[SizeAxis, ...]
    angles: tuple[SplineAxis, SplineAxis]
    limits: Real
    error: SurrogateError

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        points = np.vstack([np.asarray(values, float).T, direction_sines(theta_deg, phi_deg).T])
        count, variables = points.shape[1], len(self.sizes)
        slack = OVERSHOOT * (self.limits[1] - self.limits[0]) + 1e-9
        inside = (points >= (self.limits[0] - slack)[:, None]) & (points <= (self.limits[1] + slack)[:, None])
        if not inside.all():
            raise ValueError("a surrogate was asked for sizes or angles that it was not built for")

        matrix = np.empty((count, 2, 2), complex)
        derivative = np.empty((count, variables, 2, 2), complex)
        flat, shape = self.coefficients.reshape(-1).view(np.float32), self.coefficients.shape[1:4]
        out = matrix.view(float).reshape(count, 8), derivative.view(float).reshape(count, variables, 8)
        for rows in (slice(start, start + BLOCK_ROWS) for start in range(0, count, BLOCK_ROWS)):
            block = points[:, rows]
            terms = [axis.weights(x) for axis, x in zip((*self.sizes, *self.angles), block, strict=True)]
            if variables == 1:
                terms.insert(1, (np.zeros(block.shape[1], np.int64), np.ones((block.shape[1], 2, 1))))
            _contract(flat, shape, tuple(terms), out[0][rows], out[1][rows])
        return Response(matrix, derivative if derivatives else None)


@kernel
def _contract(
    flat: Real, shape: tuple[int, int, int], terms: tuple[Weights, ...], matrix: Real, derivative: Real
) -> None:
    """R (N, 8) = sum of w_u w_v w_a w_b C[u, v, a, b], and its slopes (N, V, 8) in the sizes a and b.

    `flat` is C, and `terms` weighs a, b, u and v. The angles are summed first, in single precision:
    that sum does not depend on the sizes, so its rounding leaves R smooth in them.
    """
    (first_a, weights_a), (first_b, weights_b), (first_u, weights_u), (first_v, weights_v) = terms
    step_a = 8 * shape[2]
    step_v = step_a * shape[1]
    step_u = step_v * shape[0]
    width = 8 * weights_b.shape[2]
    blend, line = np.empty((4, 4), np.float32), np.empty(width, np.float32)
    level, slope = np.empty(width), np.empty(width)
    for n in range(len(matrix)):
        for i in range(4):
            for j in range(4):
                blend[i, j] = weights_u[n, 0, i] * weights_v[n, 0, j]
        corner = first_u[n] * step_u + first_v[n] * step_v + first_a[n] * step_a + first_b[n] * 8
        level[:] = 0.0
        slope[:] = 0.0
        for a in range(weights_a.shape[2]):
            for k in range(width):
                total = np.float32(0.0)
                for i in range(4):
                    for j in range(4):
                        # An unsigned index spares the test for a negative one, which stops vectorization.
                        total += (
                            blend[i, j] * flat[np.uint64(corner + a * step_a + i * step_u + j * step_v + k)]
                        )
                line[k] = total
            weight, rate = weights_a[n, 0, a], weights_a[n, 1, a]
            for k in range(width):
                level[k] += weight * line[k]
                slope[k] += rate * line[k]
        for c in range(8):
            value = along_a = along_b = 0.0
            for b in range(weights_b.shape[2]):
                value += weights_b[n, 0, b] * level[8 * b + c]
                along_a += weights_b[n, 0, b] * slope[8 * b + c]
                along_b += weights_b[n, 1, b] * level[8 * b + c]
            matrix[n, c] = value
            derivative[n, 0, c] = along_a
            if derivative.shape[1] > 1:
                derivative[n, 1, c] = along_b
