"""JtJ of far-field rows on a lattice, from two tables and without J.

    JtJ[p, q] = Re sum_cc' d[p, c] (conj(d[q, c']) T_cc'(r_p - r_q) + d[q, c'] H_cc'(r_p + r_q)) / 2

The work does not grow with the number of rows.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hpcgia.antenna.elements import Lattice
from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.radiator import Rows
from hpcgia.arrays import Complex, Index, Real
from hpcgia.compiled import kernel
from hpcgia.simd import LANES, broadcast, load, store

TILE = 24  # elements p at a time, so that their sums and table entries stay in the processor's first cache


def add_gram(out: Real, far_field: FarField, rows: Rows, columns: Complex, threads: int = 1) -> None:
    """Add JtJ to the upper triangle of `out` (N V, N V), where J = far_field.dense_rows(rows, columns).

    `columns` is (Pol, N, V, C). Each entry is summed by one thread in a fixed order, so the result does
    not depend on `threads`.
    """
    lattice = far_field.aperture.elements.lattice
    _, count, variables, _ = columns.shape
    if lattice is None or out.shape != (count * variables,) * 2 or count != len(lattice.ix):
        raise ValueError("add_gram needs a lattice, and a row and a column for each of its variables")
    used = columns.any(axis=(1, 2)) & np.isin(np.arange(len(columns)), rows.polarization)[:, None]
    polarizations, components = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    if not len(components):
        return
    nx, ny = lattice.shape
    shape = 2 * nx - 1, len(polarizations), len(components), len(components), 2, _pitch(2 * ny - 1)
    differences, sums = np.zeros(shape), np.zeros(shape)

    def tabulate(slot: int) -> None:
        t, h = far_field.tables(rows, polarizations[slot])
        # T is turned about, so that both tables are read forwards as q runs along its row.
        _split(t[:, :, ::-1, ::-1], components, 1.0, differences[:, slot])
        _split(h, components, -1.0, sums[:, slot])

    d = columns[polarizations][..., components]
    planar = np.stack([d.real, d.imag], axis=-1)  # (Pol, N, V, C, 2)
    paired = np.pad(planar / 2, [(0, 0), (0, 0), (0, variables % 2), (0, 0), (0, 0)])
    paired = paired.reshape(len(d), count, -1, 2, len(components), 2)
    left = np.ascontiguousarray(paired.transpose(2, 0, 1, 4, 3, 5))
    right = np.zeros((variables, len(d), len(components), 2, _pitch(count)))
    right[..., :count] = planar.transpose(2, 0, 3, 4, 1)
    runs = _runs(lattice)

    def add_run(run: int) -> None:
        _add_run(out, differences, sums, left, right, runs, run, ny)

    with ThreadPoolExecutor(threads) as pool:
        each = pool.map if threads > 1 else map
        list(each(tabulate, range(len(polarizations))))
        list(each(add_run, range(len(runs))))


def _pitch(length: int) -> int:
    """Room to read a vector from the last entry. An odd count of vectors spreads rows over the cache."""
    return ((length + 2 * LANES - 2) // LANES | 1) * LANES


def _runs(lattice: Lattice) -> Index:
    """(first element, length, ix, first iy) of each unbroken stretch of a lattice row."""
    broken = (np.diff(lattice.ix) != 0) | (np.diff(lattice.iy) != 1)
    starts = np.flatnonzero(np.r_[True, broken])
    lengths = np.diff(starts, append=len(lattice.ix))
    return np.column_stack([starts, lengths, lattice.ix[starts], lattice.iy[starts]]).astype(np.intp)


@kernel
def _split(table: Complex, components: Index, sign: float, out: Real) -> None:
    """out[x, c', c] = (real, `sign` imaginary) of table[c, c', x], over the chosen components."""
    for x in range(table.shape[2]):
        for other in range(len(components)):
            for c in range(len(components)):
                source, target = table[components[c], components[other], x], out[x, other, c]
                for y in range(len(source)):
                    target[0, y], target[1, y] = source[y].real, sign * source[y].imag


@kernel
def _add_run(
    out: Real, differences: Real, sums: Real, left: Real, right: Real, runs: Index, run: int, ny: int
) -> None:
    """Add the rows of one run's elements p, in tiles of TILE by LANES elements q; see `_fill_tile`."""
    variables, middle = len(right), len(sums) // 2
    p_first, p_count, px, py = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
    tile = np.empty((TILE, variables, 2, LANES))
    for other in range(run, len(runs)):
        q_first, q_count, qx, qy = runs[other, 0], runs[other, 1], runs[other, 2], runs[other, 3]
        t, h = differences[qx - px + middle], sums[qx + px]
        for i in range(0, p_count, TILE):
            p, height = p_first + i, min(TILE, p_count - i)
            for j in range(i if other == run else 0, q_count, LANES):
                q, t_at, h_at = q_first + j, qy + j - py - i + ny - 1, qy + j + py + i
                for pair in range(len(left)):
                    _fill_tile(tile, height, t, t_at, h, h_at, left[pair], p, right, q)
                    _add_tile(out, tile, height, min(LANES, q_count - j), p, q, 2 * pair)


@kernel
def _fill_tile(
    tile: Real, height: int, t: Real, t_at: int, h: Real, h_at: int, left: Real, p: int, right: Real, q: int
) -> None:
    """Entries (p, variable of q, two variables of p, q) of JtJ.

    `left` is d / 2 as (Pol, N, C, 2 variables, 2 parts) and `right` is d as (V, Pol, C, 2 parts, N).
    Neighbouring p read nearly the same stretch of the tables, which therefore stays in the first cache.
    """
    variables, polarizations, components, _, pitch = right.shape
    width, terms, factors = t.shape[-1], polarizations * components, left.flat
    for at in range(0, height * variables * 2 * LANES, LANES):
        store(tile, at, broadcast(0.0))
    for term in range(terms):
        start = term * components * 2 * width
        by = (term // components * left.shape[1] + p) * components * 4
        for i in range(height):
            # What multiplies the real and the imaginary part of d[q, c'], for each variable of p.
            real0 = imaginary0 = real1 = imaginary1 = broadcast(0.0)
            for c in range(components):
                at = start + 2 * width * c
                t_re, t_im = load(t, at + t_at - i), load(t, at + t_at - i + width)
                h_re, h_im = load(h, at + h_at + i), load(h, at + h_at + i + width)
                rr, ir = t_re + h_re, h_im - t_im
                ri, ii = t_im + h_im, t_re - h_re
                a, b = broadcast(factors[by]), broadcast(factors[by + 1])
                real0 = a * rr + (b * ir + real0)
                imaginary0 = a * ri + (b * ii + imaginary0)
                a, b = broadcast(factors[by + 2]), broadcast(factors[by + 3])
                real1 = a * rr + (b * ir + real1)
                imaginary1 = a * ri + (b * ii + imaginary1)
                by += 4
            for w in range(variables):
                at, to = (w * terms + term) * 2 * pitch + q, (i * variables + w) * 2 * LANES
                a, b = load(right, at), load(right, at + pitch)
                store(tile, to, a * real0 + (b * imaginary0 + load(tile, to)))
                to += LANES
                store(tile, to, a * real1 + (b * imaginary1 + load(tile, to)))


@kernel
def _add_tile(out: Real, tile: Real, height: int, lanes: int, p: int, q: int, first_variable: int) -> None:
    """Add `tile` (p, variable of q, two variables of p, q) to `out` (N V, N V), on and above the diagonal."""
    variables = tile.shape[1]
    for i in range(height):
        for v in range(min(2, variables - first_variable)):
            row = (p + i) * variables + first_variable + v
            for w in range(variables):
                for lane in range(lanes):
                    column = (q + lane) * variables + w
                    if column >= row:
                        out[np.uintp(row), np.uintp(column)] += tile[i, w, v, lane]
