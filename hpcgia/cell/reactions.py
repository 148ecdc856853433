"""Reactions between two rectangles through the Gaussians, which turn the double Floquet sum into single ones.

The sums along one axis are a flat array over (row order, column order, charge or current, group of Gaussians,
real or imaginary, lane). Rows belong to rectangle r and columns to rectangle s.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.bessel import BY_SIZE, EDGE_ORDERS, PLAIN, TABLE_INTERVALS, TABLE_START, TABLE_STEP
from hpcgia.cell.discretization import GROUP, Discretization
from hpcgia.cell.floquet import Axes
from hpcgia.compiled import kernel
from hpcgia.simd import LANES, broadcast, load, store, store_sums


class Pair(NamedTuple):
    """Two rectangles, and the variant of each one's transform. At most one is a derivative."""

    r: int
    s: int
    left: int
    right: int


@kernel
def axis_sums(
    disc: Discretization, shapes: Real, axes: Axes, pair: Pair, axis: int, plain: Real, out: Real
) -> None:
    """out[n, m, g] = sum_k J_n(k h_r) J_m(k h_s) exp(j k (c_s - c_r) - s_g k^2), over the modes of one axis.

    That is for charges; currents follow from them. A derivative by a size also reads the `plain` sums.
    """
    r, s = pair.r, pair.s
    groups, row_stride, column_stride = disc.layout[r, s, axis]
    rows, columns = disc.basis.order_counts[r, axis], disc.basis.order_counts[s, axis]
    rows = rows if pair.left == PLAIN else min(rows, EDGE_ORDERS)
    columns = columns if pair.right == PLAIN else min(columns, EDGE_ORDERS)
    start, stop = axes.ranges[r, s, axis]
    left, right = axes.bessel[axis, r, pair.left], axes.bessel[axis, s, pair.right]
    phases, gaussians, weights, summed = axes.phases, axes.gaussians, axes.weights, disc.coupling[r, s, axis]
    for group in range(groups):
        for lane in range(LANES):
            weights[lane] = group * LANES + lane < summed
        kept, first = load(weights, 0), (axis * gaussians.shape[1] + group) * gaussians.shape[2] * LANES
        for part in range(2):
            at = group * GROUP + part * LANES
            # With a common centre the phases cancel and the sums are real.
            if group * LANES >= summed or (part == 1 and shapes[r, axis] == shapes[s, axis]):
                for n in range(rows):
                    for m in range(columns):
                        store(out, n * row_stride + m * column_stride + at, broadcast(0.0))
                continue
            for mode in range(start, stop):
                phase = phases[axis, r, np.uint64(mode)].conjugate() * phases[axis, s, np.uint64(mode)]
                factor = broadcast(phase.imag if part else phase.real)
                store(weights, mode * LANES, load(gaussians, first + mode * LANES) * kept * factor)
            for n in range(0, rows, 4):
                for m in range(0, columns, 2):
                    corner = n * row_stride + m * column_stride + at
                    _sum_tile(
                        left[n:], right[m:], weights, start, stop, out[corner:], row_stride, column_stride
                    )

    half_r, half_s = shapes[r, 2 + axis] / 2, shapes[s, 2 + axis] / 2
    if r == s:
        _isolated_sums(disc, r, axis, half_r, pair.left, rows, out)

    # J_n(k h) / k = h (J_n-1 + J_n+1) / 2n gives the currents' sums from the charges'.
    growth = 1 / half_r if pair.left == BY_SIZE else 1 / half_s if pair.right == BY_SIZE else 0.0
    current = groups * GROUP
    for n in range(1, rows - 1):
        for m in range(1, columns - 1):
            scale, first = broadcast(half_r * half_s / (4 * n * m)), n * row_stride + m * column_stride
            for at in range(first, first + current, LANES):
                above, below = at - row_stride, at + row_stride
                total = load(out, above - column_stride) + load(out, above + column_stride)
                total = (total + load(out, below - column_stride) + load(out, below + column_stride)) * scale
                if growth:
                    total += load(plain, at + current) * broadcast(growth)
                store(out, at + current, total)


@kernel
def _sum_tile(
    left: Real, right: Real, weights: Real, start: int, stop: int, out: Real, row: int, column: int
) -> None:
    """out[n row + m column] = sum_k left[n, k] right[m, k] weights[k], for the 4 x 2 that registers hold."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = broadcast(0.0)
    for mode in range(start, stop):
        # An unsigned index spares Numba its test for negative ones.
        weight, i = load(weights, mode * LANES), np.uint64(mode)
        a, b = weight * broadcast(right[0, i]), weight * broadcast(right[1, i])
        j0, j1, j2, j3 = (
            broadcast(left[0, i]),
            broadcast(left[1, i]),
            broadcast(left[2, i]),
            broadcast(left[3, i]),
        )
        a0, a1, a2, a3 = a0 + a * j0, a1 + a * j1, a2 + a * j2, a3 + a * j3
        b0, b1, b2, b3 = b0 + b * j0, b1 + b * j1, b2 + b * j2, b3 + b * j3
    store(out, 0, a0)
    store(out, row, a1)
    store(out, 2 * row, a2)
    store(out, 3 * row, a3)
    store(out, column, b0)
    store(out, column + row, b1)
    store(out, column + 2 * row, b2)
    store(out, column + 3 * row, b3)


@kernel
def _isolated_sums(
    disc: Discretization, r: int, axis: int, half: float, variant: int, rows: int, out: Real
) -> None:
    """A rectangle's own `axis_sums` for Gaussians too narrow to reach its copies.

    By Poisson's formula each is period / 2 pi times the integral of J_n(k h) J_m(k h) exp(-s k^2) over k.
    """
    _, row_stride, column_stride = disc.layout[r, r, axis]
    columns, table = disc.basis.order_counts[r, axis], disc.overlaps
    scale = disc.period[axis] / (2 * np.pi * half) / (1.0 if variant == PLAIN else half)
    first = 0 if variant == PLAIN else table.shape[2] + (variant - 1) * EDGE_ORDERS
    for g in range(disc.coupling[r, r, axis], len(disc.exponents)):
        place = min((np.log(disc.exponents[g] / half**2) - TABLE_START) / TABLE_STEP, TABLE_INTERVALS - 1e-9)
        interval = int(max(place, 0.0))
        # Before the table starts, the integrals are linear in its variable.
        t, bent = place - interval, max(place - interval, 0.0)
        at = g // LANES * GROUP + g % LANES
        for n in range(rows):
            i, j = np.uint64(interval), np.uint64(first + n)
            for m in range((n + variant // 2) % 2, columns, 2):
                k = np.uint64(m)
                value = table[i, j, k, 0] + t * table[i, j, k, 1]
                value += bent * bent * (table[i, j, k, 2] + bent * table[i, j, k, 3])
                out[np.uint64(n * row_stride + m * column_stride + at)] = scale * value


@kernel
def pair_reactions(
    disc: Discretization, pair: Pair, rows: Index, columns: Index, x_sums: Real, y_sums: Real, out: Complex
) -> None:
    """out[p, q] = (Z_pq, Z_qp) for the functions p of the run `rows` and q of `columns`; q >= p within a run.

    Z_pq = sum_g Phi_g X_g Y_g of the charges' `axis_sums`, plus A_g X_g Y_g of the currents' if parallel.
    """
    groups, x_row, x_column = disc.layout[pair.r, pair.s, 0]
    _, y_row, y_column = disc.layout[pair.r, pair.s, 1]
    orders, weights, current = disc.basis.orders, disc.packed_weights, groups * GROUP
    first = (disc.interfaces[pair.r] * len(weights) + disc.interfaces[pair.s]) * weights.shape[2] * 2 * GROUP
    p_start, p_turn, p_stop = rows[0], rows[1], rows[2]
    q_start, q_turn, q_stop = columns[0], columns[1], columns[2]
    for p in range(p_start, p_stop):
        x_first, y_first, along_x = orders[p, 0] * x_row, orders[p, 1] * y_row, p < p_turn
        x_current, y_current = (current, 0) if along_x else (0, current)
        for q in range(p if p_start == q_start else q_start, q_stop):
            x, y = x_first + orders[np.uint64(q), 0] * x_column, y_first + orders[np.uint64(q), 1] * y_column
            parallel, w = (q < q_turn) == along_x, first
            # The products of the real and imaginary parts of the weights and of the sums.
            parts = broadcast(0.0), broadcast(0.0), broadcast(0.0), broadcast(0.0)
            for _ in range(groups):
                parts = _add_term(parts, weights, w + GROUP, x_sums, x, y_sums, y)
                if parallel:
                    parts = _add_term(parts, weights, w, x_sums, x + x_current, y_sums, y + y_current)
                x, y, w = x + GROUP, y + GROUP, w + 2 * GROUP
            rr, ri, ir, ii = parts
            at = 4 * ((p - p_start) * out.shape[1] + q - q_start)
            store_sums(out, at, rr - ii, ir + ri, rr + ii, ir - ri)


@register_jitable(inline="always")
def _add_term(parts: Any, weights: Real, w: int, x_sums: Real, x: int, y_sums: Real, y: int) -> Any:
    """Add (Re w Re s, Re w Im s, Im w Re s, Im w Im s) to `parts`, for s = x y, over one group of lanes."""
    xr, xi, yr, yi = load(x_sums, x), load(x_sums, x + LANES), load(y_sums, y), load(y_sums, y + LANES)
    real, imag, wr, wi = xr * yr - xi * yi, xr * yi + xi * yr, load(weights, w), load(weights, w + LANES)
    return parts[0] + wr * real, parts[1] + wr * imag, parts[2] + wi * real, parts[3] + wi * imag
