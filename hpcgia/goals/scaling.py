"""The level at which a floating mask is laid over a pattern.

The rules are those of Araque Quijano and Vecchi, "Adaptive mask scaling in alternating-projection antenna
synthesis".
"""

import numpy as np
from scipy.optimize import brentq

from hpcgia.arrays import Real

MAX_REFINEMENTS = 10  # the clipped set may alternate for ever, and the next iteration refines the scale again
SETTLED = 1e-3  # a change of 0.01 dB in the mask's level


def least_squares_level(slope: Real, offset: Real) -> float:
    """The level that minimizes the sum of max(slope * level + offset, 0)^2; the middle one where many give
    zero.
    """
    rising, falling = slope > 0, slope < 0
    if not (rising.any() and falling.any()):
        return 1.0
    ceiling = float((-offset[rising] / slope[rising]).min())
    floor = float((-offset[falling] / slope[falling]).max())
    if floor <= ceiling + 1e-12 * abs(ceiling):
        return (floor + ceiling) / 2
    live = np.maximum(slope * floor, slope * ceiling) + offset > 0
    slope, offset = slope[live], offset[live]
    return brentq(
        lambda level: slope @ np.maximum(slope * level + offset, 0), ceiling, floor, xtol=1e-300, rtol=1e-14
    )


def rescale(rule: str, magnitude: Real, limit: Real, side: Real, previous: float | None = None) -> float:
    """The factor for the limits (n,), upper where `side` is 1 and lower where -1, refined from the previous
    one.

    `maxima` equalizes the tops of mask and pattern. `norm_2` and `norm_inf` make the clipping least in that
    norm. `norm_1` makes the clipping leave the pattern's 1-norm as it is.
    """
    upper = side > 0
    if rule == "maxima":
        return float(magnitude[upper].max() / limit[upper].max())
    scale = previous or rescale("maxima", magnitude, limit, side)
    for _ in range(MAX_REFINEMENTS):
        excess = side * (magnitude - scale * limit)
        clipped = (excess > 0).nonzero()[0]
        if not len(clipped):
            break
        beyond, limits = magnitude.take(clipped), limit.take(clipped)
        if rule == "norm_2":
            better = beyond @ limits / (limits @ limits)
        elif rule == "norm_1":
            better = beyond.sum() / limits.sum()
        else:
            worst = [np.where(upper, excess, -np.inf).argmax(), np.where(upper, -np.inf, excess).argmax()]
            better = magnitude[worst].sum() / limit[worst].sum()
        scale, change = float(better), abs(better / scale - 1)
        if change < SETTLED:
            break
    return scale
