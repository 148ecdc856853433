"""The Floquet modes of one cell: the transforms along each axis, and the few low modes taken exactly.

A basis function's charge has the transform J_n(kx hx) J_m(ky hy) exp(j k . centre), where h is half the
size. Its current is that over kx or over ky, for a current along x or y.
"""

from typing import NamedTuple

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.bessel import BY_SIZE, EDGE_ORDERS, PLAIN, fill_transforms
from hpcgia.cell.green import Medium, line_constants, line_impedances
from hpcgia.cell.plan import Plan
from hpcgia.compiled import borrowed, kernel
from hpcgia.lanes import LANES, aligned


class Axes(NamedTuple):
    """Along x and y, for M modes of which the specular one is number `middle`."""

    middle: int
    wavenumbers: Real  # (2, M)
    gaussians: Real  # (2, G / LANES, M, LANES)
    bessel: Real  # (2, K, variants, orders, M)
    phases: Complex  # (2, K, M) of the rectangles' centres
    ranges: Index  # (K, K, 2, 2) the slice of the modes over which each pair is summed
    weights: Real  # scratch for a group of lanes per mode


class LowModes(NamedTuple):
    """The L modes below `k_low`, the specular one first, between P ports (an interface and a direction)."""

    numbers: Index  # (L, 2) into Axes
    green: Complex  # (L, P, P) the exact Green's function less its Gaussians
    exact: Complex  # (P, P) the specular mode's whole Green's function
    drive: Complex  # (P, 2) the field with no metal, per unit incident Ex and Ey


@kernel
def _mode_range(period: float, specular: float, middle: int, reach: float) -> tuple[int, int]:
    """The slice of the modes whose wavenumbers lie within +-reach."""
    spacing = 2 * np.pi / period
    first, last = np.ceil((-reach - specular) / spacing), np.floor((reach - specular) / spacing)
    return middle + int(first), middle + int(last) + 1


@kernel
def sample_axes(plan: Plan, shapes: Real, incident: Real, variants: int) -> Axes:
    """For rectangles `shapes` (K, 4) and the incident wave's transverse wavevector (2,)."""
    count, groups, period = len(shapes), len(plan.spreads) // LANES, plan.period
    # The sums read orders four at a time.
    orders, summed, reaches = EDGE_ORDERS + 1, 0, np.full((count + 1, 2), plan.k_low)
    for r in range(count):
        for axis in range(2):
            orders = max(orders, (plan.basis.order_counts[r, axis] + 3) // 4 * 4)
            for s in range(count):
                summed = max(summed, plan.coupling[r, s, axis])
                reaches[r, axis] = max(reaches[r, axis], plan.reach[r, s, axis])
            reaches[count, axis] = max(reaches[count, axis], reaches[r, axis])
    furthest = max((reaches[count, 0] + plan.k_low) * period[0], (reaches[count, 1] + plan.k_low) * period[1])
    middle = int(furthest / (2 * np.pi)) + 1
    modes = 2 * middle + LANES
    wavenumbers, gaussians = np.empty((2, modes)), np.zeros((2, groups, modes, LANES))
    bessel, phases = np.empty((2, count, variants, orders, modes)), np.empty((2, count, modes), np.complex128)
    ranges = np.empty((count, count, 2, 2), np.int64)
    for axis in range(2):
        spacing, k = 2 * np.pi / period[axis], wavenumbers[axis]
        for m in range(modes):
            k[m] = incident[axis] + (m - middle) * spacing
            for g in range(summed):
                if plan.spreads[g] * k[m] ** 2 < 36:
                    gaussians[axis, g // LANES, m, g % LANES] = np.exp(-plan.spreads[g] * k[m] ** 2)
        for r in range(count):
            for s in range(count):
                start, stop = _mode_range(period[axis], incident[axis], middle, plan.reach[r, s, axis])
                ranges[r, s, axis, 0], ranges[r, s, axis, 1] = start, stop
            start, stop = _mode_range(period[axis], incident[axis], middle, reaches[r, axis])
            needed = max((plan.basis.order_counts[r, axis] + 3) // 4 * 4, EDGE_ORDERS + 1)
            fill_transforms(k, start, stop, shapes[r, 2 + axis] / 2, needed, bessel[axis, r])
            phase, turn = np.exp(1j * k[start] * shapes[r, axis]), np.exp(1j * spacing * shapes[r, axis])
            for m in range(start, stop):
                phases[axis, r, m] = phase
                phase *= turn
    return Axes(middle, wavenumbers, gaussians, bessel, phases, ranges, aligned(modes * LANES))


def low_modes(plan: Plan, medium: Medium, axes: Axes) -> LowModes:
    index, squares = _modes_below(plan.k_low, plan.period, axes.wavenumbers, axes.middle)
    lines = line_impedances(medium, squares)
    dyadics = _dyadics(medium.k0, plan.spreads, plan.weights, axes.wavenumbers, index, squares, lines)
    return LowModes(index, *dyadics)


@kernel
def _modes_below(k_low: float, period: Real, k: Real, middle: int) -> tuple[Index, Real]:
    """Their numbers (L, 2) among the wavenumbers `k` (2, M), the specular one first, and their |k|^2."""
    x_start, x_stop = _mode_range(period[0], k[0, middle], middle, k_low)
    y_start, y_stop = _mode_range(period[1], k[1, middle], middle, k_low)
    index = np.empty(((x_stop - x_start) * (y_stop - y_start), 2), np.int64)
    index[0, 0] = index[0, 1] = middle
    count = 1
    for i in range(x_start, x_stop):
        for j in range(y_start, y_stop):
            if k[0, i] ** 2 + k[1, j] ** 2 < k_low**2 and (i != middle or j != middle):
                index[count, 0], index[count, 1] = i, j
                count += 1
    squares = np.empty(count)
    for mode in range(count):
        squares[mode] = k[0, index[mode, 0]] ** 2 + k[1, index[mode, 1]] ** 2
    return index[:count], squares


@kernel
def _dyadics(
    k0: float, spreads: Real, weights: Complex, k: Real, index: Index, squares: Real, lines: Complex
) -> tuple[Complex, Complex, Complex]:
    """`green`, `exact` and `drive` of LowModes, from the modes' TE and TM line impedances."""
    _, air_te, air_tm = line_constants(k0, 1 + 0j, squares[0])
    count, ports = len(index), 2 * lines.shape[2]
    green = np.empty((count, ports, ports), np.complex128)
    exact, drive = np.empty((ports, ports), np.complex128), np.empty((ports, 2), np.complex128)
    gaussians = np.empty(len(spreads))
    for mode in range(count):
        for g in range(len(gaussians)):
            gaussians[g] = np.exp(-spreads[g] * squares[mode])
        for i in range(ports // 2):
            for j in range(ports // 2):
                te, tm = lines[mode, 0, i, j], lines[mode, 1, i, j]
                vector = scalar = 0j
                for g in range(len(gaussians)):
                    vector += weights[i, j, 0, g] * gaussians[g]
                    scalar += weights[i, j, 1, g] * gaussians[g]
                for d in range(2):
                    for e in range(2):
                        dyad = k[d, index[mode, d]] * k[e, index[mode, e]]
                        # At normal incidence TE and TM are alike: any split will do.
                        along = dyad / squares[mode] if squares[mode] > 1e-200 else 0.0
                        same = 1.0 if d == e else 0.0
                        whole = te * (same - along) + tm * along
                        green[mode, 2 * i + d, 2 * j + e] = whole - vector * same - scalar * dyad
                        if mode == 0:
                            exact[2 * i + d, 2 * j + e] = whole
                        if mode == 0 and j == 0:
                            drive[2 * i + d, e] = 2 * (te * air_te * (same - along) + tm * air_tm * along)
    return green, exact, drive


@kernel
def transforms(
    plan: Plan,
    shapes: Real,
    axes: Axes,
    modes: Index,
    r: int,
    run: Index,
    axis: int,
    variant: int,
    out: Complex,
) -> None:
    """Write the transforms of a run of r's currents at `modes` (L, 2), or a variant along `axis`."""
    plan, shapes, axes, modes, run, out = borrowed((plan, shapes, axes, modes, run, out))
    bessel, phases, orders = axes.bessel, axes.phases, plan.basis.orders
    for along in range(2):
        across, half = 1 - along, shapes[r, 2 + along] / 2
        v, w = (variant, PLAIN) if axis == along else (PLAIN, variant)
        lengthwise, crosswise = bessel[along, r, PLAIN if v == BY_SIZE else v], bessel[across, r, w]
        for mode in range(len(modes)):
            i, j = np.uint64(modes[mode, along]), np.uint64(modes[mode, across])
            phase = phases[along, r, i] * phases[across, r, j]
            for p in range(run[along], run[along + 1]):
                n, m = orders[np.uint64(p), along], np.uint64(orders[np.uint64(p), across])
                below, above = lengthwise[np.uint64(n - 1), i], lengthwise[np.uint64(n + 1), i]
                current = (below - above) / 2 if v == BY_SIZE else (below + above) * half / (2 * n)
                current *= crosswise[m, j]
                out[np.uint64(p - run[0]), mode] = complex(phase.real * current, phase.imag * current)


@kernel
def current_spectra(plan: Plan, shapes: Real, axes: Axes, modes: Index) -> Complex:
    """The transforms (N, L) of all the unknowns' currents at `modes` (L, 2)."""
    spectra = np.empty((plan.basis.edges.shape[1], len(modes)), np.complex128)
    for r in range(len(shapes)):
        run = plan.basis.runs[0, r]
        transforms(plan, shapes, axes, modes, r, run, np.int64(0), PLAIN, spectra[run[0] :])
    return spectra
