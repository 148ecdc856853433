"""Plane waves through the bare stack. `sines` (T, 2) are the x and y parts of their directions."""

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cell.green import GRAZING, Medium, line_impedances


def cosines(sines: Real) -> Real:
    return np.sqrt(np.maximum(1 - (sines**2).sum(1), GRAZING**2))


def admittances(sines: Real) -> Real:
    """(TE and TM, T) of the air, over that of free space."""
    return cosines(sines) ** np.array([[1.0], [-1.0]])


def radiation(medium: Medium, sines: Real, side: int, interfaces: list[int]) -> Complex:
    """(TE and TM, I, T): minus the field on the interface `side` of a unit current on each of the others."""
    impedances = line_impedances(medium, medium.k0**2 * (1 - cosines(sines) ** 2))
    return impedances[:, :, side, interfaces].transpose(1, 2, 0)


def transmission(medium: Medium, sines: Real, interfaces: list[int]) -> Complex:
    """(TE and TM, I, T): the whole tangential field on each interface, for a unit one incident from above."""
    return 2 * admittances(sines)[:, None] * radiation(medium, sines, 0, interfaces)


def applied(factors: Complex, sines: Real, field: Complex) -> Complex:
    """A field (..., 2, T) whose TE and TM parts are multiplied by `factors` (2, ..., T)."""
    length = np.hypot(*sines.T)
    along = np.where(length > 0, sines.T / np.maximum(length, 1e-300), [[1.0], [0.0]])
    te, tm = factors[0][..., None, :], factors[1][..., None, :]
    return te * field + (tm - te) * along * (along * field).sum(-2, keepdims=True)
