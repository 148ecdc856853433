"""Cubic B-splines along one axis: the weights that evaluate them and the matrix that fits them."""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Index, Real
from hpcgia.compiled import kernel


@dataclass(frozen=True, eq=False)
class SplineAxis:
    """`breaks` (M + 1,) bound M pieces. On piece m, the weight of coefficient m + j is the cubic
    `pieces[m, j]` (rising powers) in the distance from `breaks[m]`."""

    breaks: Real
    pieces: Real

    @classmethod
    def through(cls, nodes: Real) -> "SplineAxis":
        """The not-a-knot spline on rising `nodes`; on fewer than four, a single piece."""
        from scipy.interpolate import BSpline

        last = nodes[-1] if len(nodes) > 1 else nodes[0] + 1.0
        breaks = np.concatenate([nodes[:1], nodes[2:-2], [last]])
        count = len(breaks) - 1
        basis = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(count + 3), 3)
        taylor = np.stack([basis(breaks[:-1], nu=n) / scale for n, scale in enumerate((1, 1, 2, 6))], -1)
        return cls(breaks, np.stack([taylor[m, m : m + 4] for m in range(count)]))

    def weights(self, x: Real) -> tuple[Index, Real]:
        """The first of the four coefficients at each x (N,), and their weights and slopes (N, 2, 4)."""
        return _weights(self.breaks, self.pieces, np.ascontiguousarray(x, float))


def fitting_matrix(nodes: Real) -> Real:
    """Takes values at the n `nodes` to the max(n, 4) coefficients of `SplineAxis.through(nodes)`."""
    axis = SplineAxis.through(nodes)
    points, known = nodes, np.eye(len(nodes))
    if len(nodes) < 4:  # too few for a cubic: take the polynomial of lower degree
        points = np.linspace(axis.breaks[0], axis.breaks[1], 4)
        known = np.vander(points - nodes[0], len(nodes)) @ np.linalg.inv(np.vander(nodes - nodes[0]))
    first, weights = axis.weights(points)
    collocation = np.zeros((len(points), len(points)))
    np.put_along_axis(collocation, first[:, None] + np.arange(4), weights[:, 0], axis=1)
    return np.linalg.solve(collocation, known)


def fit_along(samples: Real, axis: int, nodes: Real) -> Real:
    """Replace one axis of `samples` by spline coefficients."""
    # einsum rather than BLAS, whose rounding follows its thread count.
    fitted = np.einsum("cn,n...->c...", fitting_matrix(nodes), np.moveaxis(samples, axis, 0))
    return np.moveaxis(fitted, 0, axis)


@kernel
def _weights(breaks: Real, pieces: Real, x: Real) -> tuple[Index, Real]:
    """`SplineAxis.weights`: the piece that holds each x, then its four cubics by Horner's rule."""
    first = np.empty(len(x), np.int64)
    weights = np.empty((len(x), 2, 4))
    for n in range(len(x)):
        m = 0
        for inner in range(1, len(breaks) - 1):  # counting vectorizes, and beats a search on so few
            m += x[n] >= breaks[inner]
        first[n] = m
        t = x[n] - breaks[m]
        for j in range(4):
            c1, c2, c3 = pieces[m, j, 1], pieces[m, j, 2], pieces[m, j, 3]
            weights[n, 0, j] = pieces[m, j, 0] + t * (c1 + t * (c2 + t * c3))
            weights[n, 1, j] = c1 + t * (2 * c2 + 3 * t * c3)
    return first, weights
