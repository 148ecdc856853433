"""Keeping cells off sharp resonances.

An optimizer likes them, as a tiny change of size buys a large change of reflection. For the same reason
they would not survive etching, and no two solvers agree on where exactly they lie.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hpcgia.arrays import Complex, Index, Real

_NUDGES = (0.008, 0.025)  # shares of a variable's range: about one and three widths of a sharp resonance
_MOST_DETUNED = 0.04  # share of the cells; each costs up to eight more solves
_ENOUGH = 0.8  # share of the limit: leaves a cell room to move


def sensitivities(derivatives: Complex | Sequence[Complex]) -> Real:
    """(N, V): the fastest change of each cell's matrix per mm, from derivatives (condition, N, V, 2, 2)."""
    parts = (np.ascontiguousarray(derivative).view(float) for derivative in derivatives)
    return np.sqrt(np.max([np.einsum("nvij,nvij->nv", part, part) for part in parts], axis=0))


def sensitivity(derivatives: Complex | Sequence[Complex]) -> Real:
    """(N,): the rate of each cell's most telling variable."""
    return sensitivities(derivatives).max(1)


def sensitivity_limit(rates: Real) -> float:
    """Well above what the cell's ordinary, wanted resonance gives across the array."""
    median, high = np.percentile(rates, [50, 90])
    return float(max(2 * median, 1.4 * high))


def detune(
    limit: float,
    probe: Callable[[Real, Index], Real],
    values: Real,
    cell_rates: Real,
    lower: Real,
    upper: Real,
) -> tuple[Index, Real]:
    """The elements that should move off a resonance, and their new variables.

    `probe` gives the sensitivities of some variables (n, V) at the angles of some elements (n,).
    """
    highest = cell_rates.max(1)
    worst = np.argsort(-highest, kind="stable")[: int(np.ceil(_MOST_DETUNED * len(values)))]
    resonant = worst[highest[worst] > limit]
    if not len(resonant):
        return resonant, values[resonant]
    # Each cell is nudged both ways along the two variables that it is most sensitive to.
    count = values.shape[1]
    axes = np.eye(count)[np.argsort(-cell_rates[resonant], axis=1, kind="stable").T[:2]]
    nudges = np.concatenate([sign * share * axes for share in _NUDGES for sign in (1, -1)])
    low, high = lower[resonant], upper[resonant]
    options = np.clip(values[resonant] + nudges * (high - low), low, high)
    # Among options that are insensitive enough, the shortest move wins, so most cells need few of the trials.
    found, lengths = np.full(nudges.shape[:2], np.inf), np.abs(nudges).sum(2)
    for number in range(len(nudges)):
        unsettled = (np.maximum(found / limit, _ENOUGH) + lengths).min(0) > _ENOUGH + lengths[number]
        if unsettled.any():
            found[number, unsettled] = probe(options[number, unsettled], resonant[unsettled])
    choice = (np.maximum(found / limit, _ENOUGH) + lengths).argmin(0)
    each = np.arange(len(resonant))
    better = found[choice, each] < highest[resonant]
    return resonant[better], options[choice, each][better]
