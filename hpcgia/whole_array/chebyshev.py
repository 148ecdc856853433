"""Chebyshev tables, which make a change of geometry cheap, and are differentiable."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from hpcgia.arrays import Complex, Real

# Points along each variable, tried in turn. More, or a third variable, would cost more than the array's fill.
_POINTS = (10, 16, 28)
_MOST_VARIABLES = 2


def fit_table(function: Callable[[Real], Complex], variables: int, tolerance: float) -> Complex | None:
    """The coefficients (points, ..., *shape) of a function from (n, variables) in [-1, 1] to (n, *shape).

    None where no table is within the absolute `tolerance`, as judged by its last two orders.
    """
    if variables == 0:
        return function(np.empty((1, 0)))[0]
    for count in _POINTS if variables <= _MOST_VARIABLES else ():
        nodes = chebpts1(count)
        points = np.stack(np.meshgrid(*[nodes] * variables, indexing="ij"), -1).reshape(-1, variables)
        table, inverse = function(points), np.linalg.inv(chebvander(nodes, count - 1))
        table = table.reshape((count,) * variables + table.shape[1:])
        for axis in range(variables):
            table = np.moveaxis(np.tensordot(inverse, table, (1, axis)), 0, axis)
        if all(np.abs(table.take([-2, -1], axis)).max() < tolerance for axis in range(variables)):
            return np.ascontiguousarray(table)
    return None


def look_up(table: Complex, points: Real) -> Complex:
    """The values (n, *shape) at points (n, variables)."""
    terms, variables = np.ones((len(points), 1)), points.shape[1]
    for axis, count in enumerate(table.shape[:variables]):
        along = np.cos(np.arccos(np.clip(points[:, axis, None], -1, 1)) * np.arange(count))
        terms = (terms[:, :, None] * along[:, None]).reshape(len(points), -1)
    flat = table.reshape(terms.shape[1], -1).view(table.real.dtype)
    return (terms.astype(flat.dtype) @ flat).view(table.dtype).reshape(len(points), *table.shape[variables:])
