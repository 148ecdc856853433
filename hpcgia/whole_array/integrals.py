"""Integrals of the rectangles' Chebyshev currents, which all separate in x and y.

Along one axis, the charge of order n is t_n = T_n(s) / (pi h sqrt(1 - s^2)) with s = (x - centre) / h. Its
transform is j^n J_n(k h) exp(j k centre), and its current is h (t_n+1 - t_n-1) / 2n. `orders` (F, 3) names
functions by their charge's orders along x and y, and their current's direction.
"""

import numpy as np
from scipy.interpolate import BSpline

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.bessel import EDGE_ORDERS, TABLE_INTERVALS, TABLE_START, TABLE_STEP, fill_transforms
from hpcgia.compiled import kernel
from hpcgia.simd import LANES, broadcast, load, store_sums

_NEGLIGIBLE = 12.0  # a Gaussian is cut off where it has fallen by exp(-12), in space or in spectrum
_MOST_ENTRIES = 2**19  # at a time, since a narrow gap takes thousands of wavenumbers


def order_counts(orders: Index) -> Index:
    """How many orders of charge the functions need along x and y."""
    return np.maximum((orders[:, :2] + np.eye(2, dtype=int)[orders[:, 2]]).max(0) + 1, EDGE_ORDERS)


def spline_weights(orders: Index, shapes: Real, nodes: list[Real], step_mm: Real, order: int) -> Real:
    """(n, F, 2, nodes along x, along y): Jx and Jy against B-splines, for centres and sizes (n, 4) in mm."""
    spline = BSpline.basis_element(np.arange(order + 1) - order / 2, extrapolate=False)
    factors = []
    for axis, count in enumerate(order_counts(orders)):
        half = shapes[:, 2 + axis] / 2
        points = count + 2 * len(nodes[axis])  # of Gauss-Chebyshev quadrature
        angles = np.pi * (np.arange(points) + 0.5) / points
        places = shapes[:, axis, None] + half[:, None] * np.cos(angles)
        bells = np.nan_to_num(spline((places[:, :, None] - nodes[axis]) / step_mm[axis]))
        charges = np.cos(np.outer(np.arange(count), angles)) / points @ bells
        currents = _to_currents(half, count) @ charges
        factors.append(
            np.where(
                (orders[:, 2] == axis)[:, None], currents[:, orders[:, axis]], charges[:, orders[:, axis]]
            )
        )
    weights = factors[0][:, :, :, None] * factors[1][:, :, None]
    return weights[:, :, None] * np.eye(2)[orders[:, 2], :, None, None]


def mutual_reactions(
    rows: Index, columns: Index, first: Real, second: Real, exponents: Real, weights: Complex, span_mm: Real
) -> Complex:
    """(n, F, F') between rectangles (n, 4), through Gaussians of these `exponents` (G,) and `weights` (2, G).

    `span_mm` (2,) is the most that a point of one can be from a point of the other. Each axis gives the
    integral of J_n(k h) J_m(k h') cos(k (c' - c) + (m - n) pi / 2) exp(-s k^2) / pi, by the midpoint rule.
    """
    axes = []
    for axis, (a, b) in enumerate(zip(order_counts(rows), order_counts(columns), strict=True)):
        step = 2 * np.pi / (span_mm[axis] + np.sqrt(4 * _NEGLIGIBLE * exponents[0]))
        k = step * (np.arange(LANES * int(1 + np.sqrt(_NEGLIGIBLE / exponents[-1]) / step / LANES)) + 0.5)
        halves = first[:, 2 + axis] / 2, second[:, 2 + axis] / 2
        gaussians, shift = np.exp(-np.outer(exponents, k**2)) * step / np.pi, second[:, axis] - first[:, axis]
        size = max(_MOST_ENTRIES // (gaussians.size * a), 1)
        parts = [slice(start, start + size) for start in range(0, len(first), size)]
        transforms = ((_bessel(k, halves[0][p], a), _bessel(k, halves[1][p], b), shift[p]) for p in parts)
        charges = np.concatenate([_axis_integrals(k, gaussians, *each) for each in transforms])
        axes.append(_with_currents(charges, *halves))
    return _reactions(rows, columns, axes[0], axes[1], weights)


def self_reactions(orders: Index, shapes: Real, exponents: Real, weights: Complex, overlaps: Real) -> Complex:
    """The same of a rectangle with itself, from `cell.bessel.overlap_table`, however narrow the Gaussians."""
    axes = []
    for axis, count in enumerate(order_counts(orders)):
        half = shapes[:, 2 + axis] / 2
        place = (np.log(exponents / half[:, None] ** 2) - TABLE_START) / TABLE_STEP
        place = np.minimum(place, TABLE_INTERVALS - 1e-9)
        interval = np.maximum(place, 0).astype(int)
        t = place - interval
        bent = np.maximum(t, 0)  # before the table starts, the integrals are linear in its variable
        powers = np.stack([np.ones_like(t), t, bent**2, bent**3], axis=-1)
        values = np.einsum("ngabp,ngp->ngab", overlaps[:, :count, :count][interval], powers)
        signs = np.array([1, 0, -1, 0])[(np.arange(count) - np.arange(count)[:, None]) % 4]
        axes.append(_with_currents(values * signs / (2 * np.pi * half[:, None, None, None]), half, half))
    return _reactions(orders, orders, axes[0], axes[1], weights)


def _axis_integrals(k: Real, gaussians: Real, left: Real, right: Real, shift: Real) -> Real:
    """(n, G, a, b) from the Gaussians' weights (G, K), and the Bessel functions (n, a, K) and (n, b, K)."""
    phase, shape = np.outer(shift, k)[:, None], (len(left), len(gaussians), left.shape[1], right.shape[1])
    even, odd = (
        (
            (left[:, None] * (wave * gaussians)[:, :, None]).reshape(len(left), -1, len(k))
            @ right.swapaxes(1, 2)
        ).reshape(shape)
        for wave in (np.cos(phase), np.sin(phase))
    )
    turns = (np.arange(shape[3]) - np.arange(shape[2])[:, None]) % 4
    return np.where(turns % 2, odd, even) * np.array([1, -1, -1, 1])[turns]


def _to_currents(half: Real, count: int) -> Real:
    """(n, count, count): each order's current as a sum of charges. The first and last rows are not used."""
    unit = (np.eye(count, k=1) - np.eye(count, k=-1)) / (2 * np.maximum(np.arange(count), 1))[:, None]
    return half[:, None, None] * unit


def _with_currents(charges: Real, half: Real, other_half: Real) -> Real:
    """(n, charges and currents, a, b, G) from the charges' integrals (n, G, a, b), G padded to LANES."""
    left, right = _to_currents(half, charges.shape[2]), _to_currents(other_half, charges.shape[3])
    currents = left[:, None] @ charges @ right[:, None].swapaxes(2, 3)
    out = np.zeros((len(charges), 2, *charges.shape[2:], -(-charges.shape[1] // LANES) * LANES))
    out[..., : charges.shape[1]] = np.stack([charges, currents], axis=1).transpose(0, 1, 3, 4, 2)
    return out


@kernel
def _bessel(k: Real, halves: Real, count: int) -> Real:
    """J_order(k h), (n, count, K), for K a multiple of LANES."""
    out = np.empty((len(halves), 1, count, len(k)))
    for n in range(len(halves)):
        fill_transforms(k, 0, len(k), halves[n], count, out[n])
    return out[:, 0]


def _reactions(rows: Index, columns: Index, along_x: Real, along_y: Real, weights: Complex) -> Complex:
    parts = np.zeros((2, 2, along_x.shape[-1]))
    parts[..., : weights.shape[1]] = np.stack([weights.real, weights.imag], axis=1)
    out = np.empty((len(along_x), len(rows), len(columns) + 1), complex)  # the last column is only written on
    _assemble(rows, columns, along_x, along_y, parts, out)
    return out[:, :, :-1]


@kernel
def _assemble(rows: Index, columns: Index, along_x: Real, along_y: Real, weights: Real, out: Complex) -> None:
    """Z[n, p, q] = sum over g of A[g] <J_p, J_q>_g + Phi[g] <div J_p, div J_q>_g.

    `weights` is (A and Phi, real and imaginary, G), and the integrals along the axes are `_with_currents`'s.
    """
    count, x_size, y_size = weights.shape[2], along_x[0, 0].size, along_y[0, 0].size
    x_row, y_row, zero = along_x[0, 0, 0].size, along_y[0, 0, 0].size, broadcast(0.0)
    for n in range(len(out)):
        for p in range(len(rows)):
            x_first, y_first = 2 * n * x_size + rows[p, 0] * x_row, 2 * n * y_size + rows[p, 1] * y_row
            x_current, y_current = (x_size, 0) if rows[p, 2] == 0 else (0, y_size)
            for q in range(len(columns)):
                x, y, re, im = x_first + columns[q, 0] * count, y_first + columns[q, 1] * count, zero, zero
                for g in range(0, count, LANES):
                    term = load(along_x, x + g) * load(along_y, y + g)
                    re, im = (
                        re + load(weights, 2 * count + g) * term,
                        im + load(weights, 3 * count + g) * term,
                    )
                    if columns[q, 2] == rows[p, 2]:
                        term = load(along_x, x + x_current + g) * load(along_y, y + y_current + g)
                        re, im = re + load(weights, g) * term, im + load(weights, count + g) * term
                store_sums(out, 2 * ((n * len(rows) + p) * out.shape[2] + q), re, im, zero, zero)
