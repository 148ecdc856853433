"""The Galerkin system Z X = V of one cell. Its currents X add -O X to the field on the observed interface."""

from typing import NamedTuple

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.bessel import PLAIN
from hpcgia.cell.discretization import Discretization
from hpcgia.cell.floquet import Axes, LowModes
from hpcgia.cell.reactions import Pair, axis_sums, pair_reactions
from hpcgia.compiled import borrowed, kernel
from hpcgia.simd import aligned


class Workspace(NamedTuple):
    """Memory that the cells of one discretization use in turn."""

    matrix: Complex  # (N, N)
    block: Complex  # the reactions of one pair of rectangles
    sums: Real  # the pairs' sums along both axes
    places: Index  # (K, K, 2) where each begins
    rates: Real  # the derivative of one of them


@kernel
def make_workspace(disc: Discretization, keep_sums: bool) -> Workspace:
    """Derivatives need every pair's sums kept. Otherwise all share one place, which stays in the cache."""
    runs, size = disc.basis.runs[0], disc.basis.edges.shape[1]
    places = np.empty((len(runs), len(runs), 2), np.int64)
    functions = used = room = 0
    for r in range(len(runs)):
        functions = max(functions, runs[r, 2] - runs[r, 0])
        for s in range(r, len(runs)):
            used = used if keep_sums else 0
            for axis in range(2):
                places[r, s, axis] = used
                used += (disc.basis.order_counts[r, axis] + 3) // 4 * 4 * disc.layout[r, s, axis, 1]
            room = max(room, used - places[r, s, 0])
    matrix, block = np.empty((size, size), np.complex128), np.empty((functions, functions, 2), np.complex128)
    return Workspace(matrix, block, aligned(max(used, room)), places, aligned(room))


@kernel
def fill_low_modes(
    disc: Discretization, spectra: Complex, low: LowModes, observed: int, matrix: Complex
) -> Complex:
    """Set `matrix` (N, N) to Z_pq = sum over low modes of conj(F_p) G F_q, and return V^T and O, (2, 2, N).

    `spectra` (N, L) are the currents' transforms F, and G is `low.green` between their ports.
    """
    ports, runs, size, modes = disc.basis.ports, disc.basis.runs[0], len(matrix), len(low.numbers)
    sides = np.empty((2, 2, size), np.complex128)
    for p in range(size):
        for d in range(2):
            sides[0, d, p] = spectra[p, 0].conjugate() * low.excitation[ports[p], d]
            sides[1, d, p] = low.exact[2 * observed + d, ports[p]] * spectra[p, 0]
    # conj(a) b = Re(a) b + Im(a) (-j b) makes it a real product, which BLAS does faster at this size.
    fields = np.empty((2 * modes, size), np.complex128)
    tests, rows, pairs = spectra.view(np.float64), matrix.view(np.float64), fields.view(np.float64)
    for direction in range(2):
        ready = -1
        for r in range(len(runs)):
            start, stop = runs[r, direction], runs[r, direction + 1]
            port = ports[start]
            for mode in range(0 if port == ready else modes):
                for q in range(size):
                    field = low.green[mode, port, ports[q]] * spectra[q, mode]
                    fields[2 * mode, q], fields[2 * mode + 1, q] = field, complex(field.imag, -field.real)
            ready = port
            np.dot(tests[start:stop], pairs, rows[start:stop])
    return sides


@kernel
def add_gaussians(disc: Discretization, shapes: Real, axes: Axes, work: Workspace) -> None:
    """Add the rest of Z to `work.matrix` (N, N): `pair_reactions` for each pair of `shapes` (K, 4)."""
    disc, shapes, axes, work = borrowed((disc, shapes, axes, work))
    runs, matrix, block = disc.basis.runs[0], work.matrix, work.block
    for r in range(len(shapes)):
        for s in range(r, len(shapes)):
            pair = Pair(r, s, PLAIN, PLAIN)
            sums = work.sums[work.places[r, s, 0] :], work.sums[work.places[r, s, 1] :]
            for axis in range(2):
                axis_sums(disc, shapes, axes, pair, axis, sums[axis], sums[axis])
            pair_reactions(disc, pair, runs[r], runs[s], sums[0], sums[1], block)
            row, column = np.uint64(runs[r, 0]), np.uint64(runs[s, 0])
            for p in range(np.uint64(runs[r, 2] - runs[r, 0])):
                if r == s:
                    block[p, p, 1] = 0
                for q in range(p if r == s else np.uint64(0), np.uint64(runs[s, 2] - runs[s, 0])):
                    matrix[row + p, column + q] += block[p, q, 0]
                    matrix[column + q, row + p] += block[p, q, 1]
