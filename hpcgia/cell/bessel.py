"""Bessel functions, the transforms of the basis functions, and their integrals against a Gaussian."""

from functools import cache
from typing import cast

import numpy as np

from hpcgia.arrays import Real
from hpcgia.compiled import kernel
from hpcgia.simd import LANES, broadcast, load, store

# Variants of a transform: J_n(k h), then k J_n'(k h) and k J_n(k h), its derivatives by the half size h
# and (but for a factor j) by the centre. NumPy integers, because Numba compiles anew for each literal one.
PLAIN, BY_SIZE, BY_CENTRE = cast(list[int], np.arange(3))
# Only the two lowest orders of a current are differentiated, which take J_0 to J_3: see basis.edge_function.
EDGE_ORDERS = 4

TINY = 1e-4  # of k h: below it the recurrence would overflow, and two terms of the series are exact
# In log(exponent / h^2). Below the start the integrals are linear in it, and past the end it is clamped.
TABLE_START, TABLE_STEP, TABLE_INTERVALS = -15.0, 0.125, 304


@kernel
def fill_transforms(wavenumbers: Real, start: int, stop: int, half: float, count: int, out: Real) -> None:
    """Set `out` (variants, orders, M) to J_n(k h) for n < `count` (over EDGE_ORDERS) and k[start:stop].

    By Miller's recurrence J_n-1 = 2n J_n / z - J_n+1 (Abramowitz and Stegun, section 9.12).
    Up to LANES - 1 modes after `stop` are written too. Neighbouring values of k h must be under 4 apart.
    """
    modes = out.shape[2]
    for first in range(start, stop, LANES):
        largest = 0.0
        for m in range(first, first + LANES):
            z = wavenumbers[m] * half
            largest = max(largest, abs(z))
            out[PLAIN, 0, m] = z if abs(z) > TINY else TINY

        # Downwards, two orders a turn, and scaled by J_0 + 2 J_2 + 2 J_4 + ... = 1.
        factor = broadcast(2.0) / load(out, first)
        odd, even, total = broadcast(0.0), broadcast(1e-280), broadcast(0.0)
        top = max(count + 4, int(largest + 8 + 9 * largest ** (1 / 3))) // 2 * 2
        for n in range(top, 0, -2):
            total += even
            odd = broadcast(n) * factor * even - odd
            even = broadcast(n - 1) * factor * odd - even
            if n <= count:
                store(out, (n - 1) * modes + first, odd)
            if n <= count + 1:
                store(out, (n - 2) * modes + first, even)
        scale = broadcast(1.0) / (total + total + even)
        for n in range(count):
            store(out, n * modes + first, load(out, n * modes + first) * scale)

        for m in range(first, first + LANES):
            z, term = wavenumbers[m] * half, 1.0
            for n in range(0 if abs(z) > TINY else count):
                out[PLAIN, n, m] = term * (1 - z * z / (4 * n + 4))
                term *= z / (2 * n + 2)

        k, variant = load(wavenumbers, first), out.shape[1] * modes
        below = broadcast(0.0) - load(out, modes + first)
        for at in range(first, first + EDGE_ORDERS * modes, modes):
            if len(out) > BY_SIZE:
                store(out, BY_SIZE * variant + at, k * (below - load(out, at + modes)) * broadcast(0.5))
            below = load(out, at)
            if len(out) > BY_CENTRE:
                store(out, BY_CENTRE * variant + at, k * below)


@cache
def overlap_table(count: int) -> Real:
    """The integral over all z of (a variant of J_n(z)) J_m(z) exp(-z^2 e^u), as cubics in u.

    The shape is (TABLE_INTERVALS, count + 2 EDGE_ORDERS, count, 4). Rows are the plain orders below `count`,
    then those of BY_SIZE and of BY_CENTRE; last come powers 0 to 3 of the place within an interval.
    """
    parity = np.r_[:count, :EDGE_ORDERS, 1 : EDGE_ORDERS + 1]
    even = np.add.outer(parity, np.arange(count)) % 2 == 0
    values, slopes = np.empty((2, TABLE_INTERVALS + 1, *even.shape))
    step = np.inf
    for i in range(TABLE_INTERVALS + 1):
        width = np.exp((TABLE_START + i * TABLE_STEP) / 2)
        # The integrand is band-limited, so the midpoint rule is exact up to this step.
        longest = 2 * np.pi / (2 + 18 * width)
        if step > longest:
            step = 0.8 * longest
            z = step * (np.arange(LANES * int(1 + 8 / (width * step * LANES))) + 0.5)
            variants = np.empty((3, count, len(z)))
            fill_transforms(z, 0, len(z), 1.0, count, variants)
            rows = np.concatenate([variants[PLAIN], *variants[1:, :EDGE_ORDERS]])
        exponent = (width * z[z < 8 / width]) ** 2
        weighted = rows[:, : len(exponent)] * (2 * step * np.exp(-exponent))
        plain = rows[:count, : len(exponent)].T
        values[i] = even * (weighted @ plain)
        slopes[i] = even * ((weighted * (-TABLE_STEP * exponent)) @ plain)
    rise, left, right = np.diff(values, axis=0), slopes[:-1], slopes[1:]
    return np.stack([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=-1)
