"""A polynomial through a costly function of several variables, with as few samples as its shape allows.

This is Newton's interpolation on Leja points. Each term brings one sample, and terms are added next to those
that proved large, so variables that matter little, or hardly interact, cost little.
"""

from collections.abc import Callable

import numpy as np

from hpcgia.arrays import Index, Real

# Backstops, for one variable and for the series, since each term costs a sample of the function.
_MOST_ORDERS, _MOST_TERMS = 32, 600


def _leja_points() -> tuple[Real, Real]:
    """Points in [0, 1], each as far as can be from those before it; and its distances' product."""
    candidates, points = (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2, [0.5, 1.0, 0.0]
    while len(points) < _MOST_ORDERS:
        points.append(candidates[np.abs(candidates[:, None] - points).prod(axis=1).argmax()])
    return np.array(points), np.array([np.prod(x - np.array(points[:n])) for n, x in enumerate(points)])


_POINTS, _SCALES = _leja_points()


def polynomials(orders: Index, shares: Real) -> Real:
    """(N, terms): the terms of `orders` (terms, V) at `shares` (N, V). None is above 1 within [0, 1]."""
    factors = np.ones((*shares.shape, _MOST_ORDERS))
    factors[..., 1:] = np.cumprod(shares[..., None] - _POINTS[:-1], axis=-1) / _SCALES[1:]
    return factors[:, np.arange(shares.shape[1]), orders].prod(axis=-1)


def fit(function: Callable[[Real], Real], variables: int, tolerance: Real) -> tuple[Index, Real, float]:
    """Orders (terms, V) and coefficients (terms, M) for a function from [0, 1]^V to (M,).

    Also the size of the largest term that was not followed up, in units of the `tolerance` (M,).
    """
    orders, coefficients = [(0,) * variables], [function(_POINTS[[0] * variables])]
    sizes, followed = {orders[0]: np.inf}, set()
    while sizes and max(sizes.values()) > 1 and len(orders) < _MOST_TERMS:
        parent = max(sizes, key=lambda each: sizes[each])
        followed.add(parent)
        del sizes[parent]
        for step in np.eye(variables, dtype=int):
            order = tuple((parent + step).tolist())
            below = (tuple((order - back).tolist()) for back in np.eye(variables, dtype=int) if back @ order)
            if max(order) < _MOST_ORDERS and followed.issuperset(below):
                point = _POINTS[list(order)]
                known = polynomials(np.array(orders), point[None])[0]
                coefficients.append(
                    function(point) - sum(w * c for w, c in zip(known, coefficients, strict=True) if w)
                )
                orders.append(order)
                sizes[order] = float((np.abs(coefficients[-1]) / tolerance).max())
    return (
        np.array(orders, np.int64).reshape(len(orders), variables),
        np.array(coefficients),
        max(sizes.values(), default=0.0),
    )
