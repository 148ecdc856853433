"""The conjugate orthogonal conjugate gradient method (COCG; van der Vorst and Melissen, 1990).

It is conjugate gradients without the conjugation, for a complex symmetric matrix, and keeps three vectors
where GMRES keeps one for each iteration. SciPy's solvers can neither share a vector among ranks nor be
checkpointed. The X and the Y feed share each product, and are otherwise solved apart.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cluster.distribution import owned
from hpcgia.cluster.ranks import Ranks
from hpcgia.compiled import kernel

_REVERSE = 0.1  # far above the rounding of single precision, and little to remove again


class Matrix(Protocol):
    """On the owned cells' vectors (n, U, 2)."""

    ranks: Ranks

    def times(self, x: Complex) -> Complex: ...

    def precondition(self, x: Complex) -> Complex: ...


@dataclass(frozen=True)
class Iterate:
    """`rho` is residual . preconditioned residual, and `misses` its norm over `norms`, (2,) each."""

    rho: Complex
    norms: Real
    misses: Real
    x: Complex = owned()
    residual: Complex = owned()
    direction: Complex = owned()
    iteration: int = 0


def start(matrix: Matrix, right: Complex, x: Complex | None = None, iteration: int = 0) -> Iterate:
    """From `x`, with its true residual, or from a first guess that keeps the method from breaking down.

    Unconjugated, an oblique wave's product with itself is zero. So the guess adds some of the reverse wave.
    """
    x = matrix.precondition(np.float32(-_REVERSE) * right.conj()) if x is None else x
    residual = right - matrix.times(x)
    direction = matrix.precondition(residual)
    rho, squares = dots(matrix.ranks, residual, direction)
    norms = np.sqrt(dots(matrix.ranks, right, right)[1].real) + np.finfo(float).tiny
    return Iterate(rho, norms, np.sqrt(squares.real) / norms, x, residual, direction, iteration)


def step(matrix: Matrix, at: Iterate, tolerance: float) -> Iterate:
    """One iteration. A feed that is within the tolerance stays as it is. A breakdown leaves NaN."""
    product, going = matrix.times(at.direction), at.misses > tolerance
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        length = np.where(going, at.rho / dots(matrix.ranks, at.direction, product)[0], 0).astype(
            np.complex64
        )
        x, residual = _plus(at.x, length, at.direction), _plus(at.residual, -length, product)
        preconditioned = matrix.precondition(residual)
        rho, squares = dots(matrix.ranks, residual, preconditioned)
        direction = _plus(preconditioned, np.where(going, rho / at.rho, 0).astype(np.complex64), at.direction)
    return Iterate(rho, at.norms, np.sqrt(squares.real) / at.norms, x, residual, direction, at.iteration + 1)


def dots(ranks: Ranks, a: Complex, b: Complex) -> Complex:
    """(2, 2): a . b and |a|^2 over the whole array, for each feed."""
    return ranks.reduce(lambda cells: np.ascontiguousarray(cells.T).sum(-1).T, _cell_dots(a, b))


@kernel
def _cell_dots(a: Complex, b: Complex) -> Complex:
    """(n, 2, 2): each cell's sums of a b and of |a|^2, for each feed, in double precision."""
    out = np.empty((len(a), 2, 2), np.complex128)
    for n in range(len(a)):
        for feed in range(2):
            product, square = 0j, 0.0
            for u in range(a.shape[1]):
                value = np.complex128(a[n, u, feed])
                product += value * b[n, u, feed]
                square += value.real**2 + value.imag**2
            out[n, 0, feed], out[n, 1, feed] = product, square
    return out


@kernel
def _plus(a: Complex, factors: Complex, b: Complex) -> Complex:
    """a + factors[feed] b, (n, U, 2). A cell at a time, so that its rounding does not depend on its place."""
    out, first, second = np.empty_like(a), factors[0], factors[1]
    for n in range(len(a)):
        for u in range(a.shape[1]):
            out[n, u, 0], out[n, u, 1] = a[n, u, 0] + first * b[n, u, 0], a[n, u, 1] + second * b[n, u, 1]
    return out
