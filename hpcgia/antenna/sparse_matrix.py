"""Gather and scatter: how elements and samples get on and off a grid."""

import numpy as np
from numpy.typing import ArrayLike

from hpcgia.arrays import Complex, Index
from hpcgia.compiled import kernel


class SparseMatrix:
    """A in coordinate form, from a flat grid to points: A[points[i], cells[i]] = gains[i]."""

    def __init__(self, points: Index, cells: Index, gains: ArrayLike = 1) -> None:
        # Unsigned indices spare the kernel its test for negative ones.
        self._points, self._cells = points.astype(np.uint32), cells.astype(np.uint32)
        self._gains = np.broadcast_to(gains, points.shape).astype(complex)

    def gather(self, grid: Complex, values: Complex) -> None:
        """Add A grid to `values` (B, T), for a batch of contiguous grids (B, ...)."""
        _add(grid.reshape(len(values), -1), self._cells, self._gains, 1.0, values, self._points)

    def scatter(self, values: Complex, grid: Complex) -> None:
        """Set the grid to A^H values."""
        grid.fill(0)
        _add(values, self._points, self._gains, -1.0, grid.reshape(len(values), -1), self._cells)


@kernel
def _add(source: Complex, take: Index, gains: Complex, sign: float, target: Complex, put: Index) -> None:
    """target[b, put[i]] += gains[i] source[b, take[i]], with the gains conjugated if `sign` is -1."""
    for batch in range(len(source)):
        for i in range(len(take)):
            target[batch, put[i]] += source[batch, take[i]] * complex(gains[i].real, sign * gains[i].imag)
