"""The angles of incidence at which a surrogate solves the cell, and the spline that joins them."""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.cell.splines import fit_along

GRAZING_SINE = 0.999  # no node lies beyond it unless an element does: R is singular at grazing incidence
MIRROR_SIGNS = np.array([[1, -1], [-1, 1]])  # what a mirror in x or in y does to the terms of R


@dataclass(frozen=True, eq=False)
class AngleGrid:
    """A grid in the direction sines (u, v).

    A `mirrored` axis is symmetric about 0, has no node there, and is solved on its positive half.
    `known` (nu, nv) marks the nodes that are solved, or are the images of solved ones.
    """

    u: Real
    v: Real
    mirrored: tuple[bool, bool]
    known: Mask

    @classmethod
    def covering(cls, sines: Real, symmetric: tuple[bool, bool], steps: Real) -> "AngleGrid":
        """Nodes at most `steps` (2,) apart over the range of `sines` (N, 2)."""
        (u, mirror_u), (v, mirror_v) = (_axis(sines[:, i], symmetric[i], steps[i]) for i in range(2))
        # The grid's corners lie further from broadside than any element, among resonances that none meets.
        radius = np.hypot(u[:, None], v)
        reach = np.hypot(*sines.T).max()
        limit = max(min(reach + 0.25 * steps.min(), max(reach, GRAZING_SINE)), radius.min())
        return cls(u, v, (mirror_u, mirror_v), radius <= limit + 1e-12)

    @property
    def solved(self) -> tuple[Index, Index]:
        """The places in the grid of the A nodes that are solved."""
        keep_u, keep_v = (self.u > 0) | (not self.mirrored[0]), (self.v > 0) | (not self.mirrored[1])
        i, j = np.nonzero(self.known & keep_u[:, None] & keep_v)
        return i, j

    def directions(self) -> tuple[Real, Real]:
        """theta and phi (A,) of the solved nodes, in degrees."""
        i, j = self.solved
        sine = np.minimum(np.hypot(self.u[i], self.v[j]), 1 - 1e-9)
        return np.degrees(np.arcsin(sine)), np.degrees(np.arctan2(self.v[j], self.u[i]))

    def fit(self, samples: Complex) -> Complex:
        """Spline coefficients (cu, cv, ..., 2, 2) through `samples` (A, ..., 2, 2) at the solved nodes."""
        grid = np.zeros(self.known.shape + samples.shape[1:], complex)
        grid[self.solved] = samples
        for axis in np.flatnonzero(self.mirrored).tolist():
            grid = grid + np.flip(grid, axis) * MIRROR_SIGNS
        if not self.known.all():
            grid[~self.known] = np.einsum("mk,k...->m...", _continuation(self.known), grid[self.known])
        return fit_along(fit_along(grid, 0, self.u), 1, self.v)


def _axis(sines: Real, symmetric: bool, step: float) -> tuple[Real, bool]:
    low, high = sines.min(), sines.max()
    if high - low < 1e-9:
        return np.array([low]), False
    reach = max(-low, high)
    plain = max(int(np.ceil((high - low) / step)) + 1, 3)
    half = max(int(np.ceil(reach / step + 0.5)), 2)
    if symmetric and half <= plain:
        positive = (np.arange(half) + 0.5) * reach / (half - 0.5)
        return np.concatenate([-positive[::-1], positive]), True
    return np.linspace(low, high, plain), False


def _continuation(known: Mask) -> Real:
    """The matrix that takes the known nodes' values to the smoothest values for the others."""
    identity = np.eye(known.size).reshape(*known.shape, known.size)
    # The lower orders only settle what third differences leave open on a small grid.
    roughness = np.vstack(
        [
            weight * np.diff(identity, order, axis).reshape(-1, known.size)
            for order, weight in ((3, 1.0), (2, 1e-2), (1, 1e-4))
            for axis in range(2)
        ]
    )
    return -np.linalg.lstsq(roughness[:, ~known.ravel()], roughness[:, known.ravel()])[0]
