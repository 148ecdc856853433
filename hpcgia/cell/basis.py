"""The accuracy levels, and the basis functions that each gives a rectangle.

A function is named by the orders (n, m) of its charge, T_n(x) T_m(y) with the inverse square roots of the
edges. Its current is that charge integrated along x (so n > 0) or along y (so m > 0).
"""

from typing import NamedTuple

import numpy as np

from hpcgia.arrays import Real

Orders = tuple[tuple[int, int], ...]
Functions = tuple[Orders, Orders]  # of the x currents and of the y currents


class Strip(NamedTuple):
    """A narrow rectangle's functions. `edge_function` needs counts from the third on within those before."""

    along: tuple[int, ...]  # how many lengthwise currents of order 0, 1, ... across it
    across: tuple[int, ...]  # how many crosswise currents of order 1, 2, ... across it


class Accuracy(NamedTuple):
    """How finely the Floquet sums and the currents are resolved."""

    ratio: float  # of the exponents of neighbouring Gaussians
    low: float  # modes are exact up to this multiple of the wavenumber in the densest layer
    apart: float  # a Gaussian couples two rectangles if it falls by less than exp(-apart) across their gap
    cutoff: float  # Floquet sums stop where their narrowest Gaussian has fallen by exp(-cutoff)
    edge: float  # the series of Gaussians ends at this multiple of the finest detail of the basis
    least: int  # orders along a side of a patch, before `_extra_orders`
    most: int  # and after it
    thin: Strip
    wide: Strip


_FINE_STRIPS = Strip((15, 7, 7), (8, 14, 3, 3)), Strip((15, 11, 11, 6), (12, 14, 7, 7))
LEVELS = {
    "draft": Accuracy(3.6, 2.0, 4.5, 7.0, 40.0, 5, 11, Strip((5,), (0, 2)), Strip((5, 3), (4, 4))),
    "standard": Accuracy(2.6, 2.3, 6.0, 9.0, 8.0, 7, 17, Strip((9, 2), (5, 8)), Strip((9, 7, 7), (7, 8, 3))),
    "fine": Accuracy(2.0, 2.5, 10.0, 12.0, 2.0, 11, 23, *_FINE_STRIPS),
}


class Surroundings(NamedTuple):
    """The lengths, in mm, against which a rectangle's current varies."""

    wavelength: float  # in the densest layer
    gap: float  # to the nearest other metal
    beside: float  # to the nearest metal that runs along its longer side
    height: float  # to the nearest metal above or below, or to its image in the ground plane


def choose_functions(level: Accuracy, size: Real, around: Surroundings) -> Functions:
    """The basis for a rectangle of up to `size` (2,)."""
    width, length = sorted(size)
    breadth = width / min(length / 8, around.wavelength / 16, 0.75 * around.beside, 0.75 * around.height)
    if breadth < 3:
        strip = level.thin if breadth < 1 else level.wide
        ends = around._replace(gap=min(around.gap, 2 * width), height=2 * around.height)
        extra = _extra_orders(level, length, ends)
        along = [(n + 1, m) for m, count in enumerate(strip.along) for n in range(count + extra * (m == 0))]
        across = [(n, m + 1) for m, count in enumerate(strip.across) for n in range(count + extra * (m == 1))]
        if size[0] > size[1]:
            return tuple(along), tuple(across)
        return tuple((m, n) for n, m in across), tuple((m, n) for n, m in along)

    # Functions of high order along both sides add little, so that corner of the table is left out.
    nx, ny = (level.least + _extra_orders(level, side, around) for side in size)
    table = [(n, m) for n in range(nx + 1) for m in range(ny + 1) if n / nx + m / ny < 1.45]
    return tuple((n, m) for n, m in table if n and m < ny), tuple((n, m) for n, m in table if m and n < nx)


def _extra_orders(level: Accuracy, side: float, around: Surroundings) -> int:
    """More orders for a side that is long against the wavelength, a gap at its end, or a layer.

    They come in pairs, because only every other order adds to the dominant, even current.
    """
    demand = max(side / around.wavelength / 0.8, np.sqrt(side / around.gap) / 6, side / around.height / 10)
    return min(2 * round(max(demand - 1, 0) * level.least / 3), level.most - level.least)


def edge_function(orders: tuple[int, int], direction: int, axis: int) -> tuple[tuple[int, int], int]:
    """The function of lowest order along `axis` that stands for this one in derivatives, and with what sign.

    Differentiated by the size or the centre, J_n + J_n+2 stays within the span of J_n to J_n+2, and a change
    within its basis leaves a Galerkin solution as it was. So only the motion of the edges counts.
    """
    steps = (orders[axis] - (direction == axis)) // 2
    n, m = orders
    return (n - 2 * steps, m) if axis == 0 else (n, m - 2 * steps), (-1) ** steps
