"""The fields that a conductor can meet, and the few points at which they need be known.

A field from sources a distance g away is like that of an image: its values at two points are correlated as
2 sqrt(g g') / sqrt(|r - r'|^2 + (g + g')^2). Waves are smoother still. Cholesky's method with pivoting
picks the points from which such fields are best interpolated, and gives the fields as a few columns.
"""

import numpy as np

from hpcgia.arrays import Index, Real
from hpcgia.compiled import kernel

_FEW_POINTS = 40  # cost next to nothing, so up to this many a narrow strip is given a closer tolerance
_MOST_POINTS = 1500  # a backstop, which bounds the memory of the columns


def field_columns(
    points: Real, clearances: Real, wavenumber: float, share: float, tolerance: float
) -> tuple[Real, Index]:
    """Columns (M, Q) whose products make up the correlation, to a variance of `tolerance`; and their pivots.

    `points` (S, Q, 2) are the same Q points in S geometries, whose correlations are averaged. `clearances`
    (Q,) is g. Near sources have the `share` of the variance, and waves up to the `wavenumber` have 1.
    """
    places = np.ascontiguousarray(points.transpose(0, 2, 1))
    columns, pivots = np.empty((min(_MOST_POINTS, len(clearances)), len(clearances))), []
    left = np.full(len(clearances), 1 + share)
    for count, column in enumerate(columns):
        if left.max() < tolerance / (1 if count >= _FEW_POINTS else 20):
            break
        pivots.append(pivot := int(left.argmax()))
        _correlations(places, clearances, wavenumber, share, pivot, column)
        column -= columns[:count, pivot] @ columns[:count]
        column /= np.sqrt(column[pivot])
        left -= column**2
    return columns[: len(pivots)], np.array(pivots)


@kernel
def _correlations(places: Real, clearances: Real, k: float, share: float, pivot: int, out: Real) -> None:
    """out (Q,) = (1 + k^2 d^2 / 32)^-8 + 2 share sqrt(g g' / (d^2 + (g + g')^2)), averaged over S.

    d is the distance of each of the `places` (S, 2, Q) from the `pivot`, and g and g' are their clearances.
    """
    out[:] = 0.0
    own = clearances[pivot]
    for s in range(len(places)):
        x, y = places[s, 0], places[s, 1]
        x0, y0 = x[pivot], y[pivot]
        for q in range(len(out)):
            square, g = (x[q] - x0) ** 2 + (y[q] - y0) ** 2, clearances[q]
            near = 2 * np.sqrt(g * own / (square + (g + own) ** 2))
            out[q] += (1 / (1 + k * k * square / 32) ** 8 + share * near) / len(places)
