"""Which samples the minimizer works on, and with what weights."""

import numpy as np

from hpcgia.arrays import Real
from hpcgia.goals.bounds import Bound
from hpcgia.synthesis.problem import SATISFIED, Assessment, Problem

_MAX_WEIGHT = 30.0  # past this the normal equations grow too stiff for either minimizer
_RISE, _FALL = 0.55, 0.25  # the most that a weight's logarithm changes in a round; a quicker fall oscillates
_LEAST_SPAN_DB = 0.02  # misses that differ by less count as nearly equal
_MAX_NEW_SAMPLES = 1000  # for a bound in a round: samples off the sparse grid are dear
_FAR_OUT_DB = 2.0  # beyond this, new samples would only crowd round nulls that are still moving


def updated_weights(problem: Problem, weights: Real, found: Assessment, stagnant: bool) -> Real:
    """Take in the fine samples that miss by more than the working ones. If stagnant, weigh them anew."""
    weights = weights.copy()
    parts = zip(problem.bounds, problem.split(weights), found.excess_db, strict=True)
    entries = [(bound, own, excess) for bound, own, excess in parts if not bound.peak and len(excess)]
    if stagnant and entries:
        _reweigh(entries)
    for bound, own, excess in entries:
        used, miss = own > 0, excess - SATISFIED * bound.inset_db
        known = miss[used].max(initial=0)
        if known <= _FAR_OUT_DB:
            new = np.flatnonzero(~used & (miss > 0.9 * known))
            new = new[np.argsort(-miss[new], kind="stable")[:_MAX_NEW_SAMPLES]]
            outside = own[used & (excess > 0)]
            own[new] = np.median(outside) if len(outside) else 1
    return weights


def _reweigh(entries: list[tuple[Bound, Real, Real]]) -> None:
    """Lawson's rule: change each bound's weights in place, given its samples' excess in dB.

    Samples that miss by more than the mean gain weight, and the others lose it. If weights only rose, those
    of a mask that is out of reach would all end at their ceiling, which is least squares again.
    """
    misses = [excess - SATISFIED * bound.inset_db for bound, _, excess in entries]
    pull = np.concatenate([(b.weight * own) ** 2 * np.maximum(excess, 0) for b, own, excess in entries])
    everywhere = np.concatenate(misses)
    if everywhere.max() <= 0 or not pull.any():
        return
    mean = np.average(everywhere, weights=pull)
    span = max(everywhere.max() - mean, _LEAST_SPAN_DB)
    for (_, own, _), miss in zip(entries, misses, strict=True):
        standing = np.clip((miss - mean) / span, -1, 1)
        changed = own * np.exp(standing * np.where(standing > 0, _RISE, _FALL))
        own[:] = np.where(own > 0, np.clip(changed, 1, _MAX_WEIGHT), 0)
