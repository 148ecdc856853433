"""How the reactions of solved currents change with each cell's variables.

With weights W, Green's function G and near blocks B, currents x solve (W^T G W + B) x = W^T e for a field e
on the grid, and y likewise for a field a. The reaction a . W x is then stationary in the currents, so

    d(a . W x) = (a - G W y) . dW x + (e - G W x) . dW y - y . dB x.

A variable changes only its own cell's weights and near blocks. Their slopes are differences of the basis,
so any `CellBasis` has them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.compiled import kernel
from hpcgia.whole_array.basis import CellBasis, Pair
from hpcgia.whole_array.lanes import weight_layout
from hpcgia.whole_array.matrix import BATCH, ImpedanceMatrix
from hpcgia.whole_array.mesh import places_among

# Steps, as shares of a variable's range. Central differences of a single-precision table err by about 1e-4.
# A block that is integrated for each cell is dear, and its double precision allows a difference to one side.
_CENTRAL, _ONE_SIDED = 1e-3, 1e-6
# Batches are fixed, like the fill's. Long ones save calls to tables; short ones share dear blocks evenly.
_TABULATED_AT_ONCE = 4 * BATCH


def reaction_slopes(
    matrix: ImpedanceMatrix, values: Real, bounds: tuple[Real, Real], currents: Complex, fields: Complex
) -> Complex:
    """(n, V, F, F): the slope of the reaction of each of F fields with the currents of each. A collective.

    `values` (n, V) are those that the matrix was filled with, and `bounds` (V,) each those of its basis.
    `currents` is (n, U, F). `fields` (rows, interface, direction, F, columns) are the whole smooth fields on
    this rank's `wanted` rows: each impressed field less that of its currents.
    """
    mesh, basis, ranks = matrix.mesh, matrix.basis, matrix.ranks
    cells, own, every = mesh.cells[ranks.rank], ranks.owned, ranks.allgather(values)
    currents, firsts = mesh.with_halo(np.ascontiguousarray(currents)), weight_layout(basis)[0][:, 0]
    slopes = np.zeros((len(currents), every.shape[1], *fields.shape[3:4] * 2), complex)
    variables: list[Sequence[int]] = [
        range(every.shape[1]) if c.variables is None else c.variables for c in basis.conductors
    ]
    dear = {
        pair for pair in basis.pairs if basis.reactions(pair, every[:1], every[:1]).dtype == np.complex128
    }
    count = BATCH if dear else _TABULATED_AT_ONCE
    for start in range(cells.start - cells.start % count, own.stop, count):
        ranks.clock.tick()
        batch = slice(start, min(start + count, len(every)))
        numbers, here = np.arange(batch.start, batch.stop), every[batch]
        rows, mine = (
            places_among(numbers, cells),
            np.where(places_among(numbers, own) < 0, -1, numbers - cells.start),
        )
        for r, conductor in enumerate(basis.conductors):
            corners = mesh.corners[batch] + mesh.margin + conductor.first - [mesh.wanted[ranks.rank].start, 0]
            level = fields[:, mesh.interfaces.index(conductor.interface)]
            for v, above, below, width in _moved(here, variables[r], bounds):
                change = basis.weights(r, above) - basis.weights(r, below)
                change = np.ascontiguousarray(change, np.float32)
                _add_tested(slopes, v, mine, 1 / width, change, level, corners, currents, firsts[r])
        for pair in basis.pairs:
            others = mesh.neighbours(batch, pair.dx, pair.dy)
            there, columns = every[others], places_among(others, cells)
            share = np.where((rows < 0) | (columns < 0), 0, -0.5 if pair == (pair.r, pair.r, 0, 0) else -1)
            ends = rows, firsts[pair.r], columns, firsts[pair.s]
            for v, of_other, change, width in _block_changes(
                basis, pair, here, there, variables, bounds, pair in dear
            ):
                change = np.ascontiguousarray(change, np.complex64)
                _add_reactions(
                    slopes, v, columns if of_other else rows, share / width, change, currents, *ends
                )
    slopes = slopes[own.start - cells.start : own.stop - cells.start]
    return slopes + slopes.swapaxes(2, 3)


def _block_changes(
    basis: CellBasis,
    pair: Pair,
    here: Real,
    there: Real,
    variables: list[Sequence[int]],
    bounds: tuple[Real, Real],
    one_sided: bool,
) -> Iterator[tuple[int, bool, Complex, Real]]:
    """Each variable of a pair's blocks, whether it is the neighbour's, and their change over a step (n,)."""
    unmoved = basis.reactions(pair, here, there) if one_sided else None

    def change(first: tuple[Real, Real], second: tuple[Real, Real]) -> Complex:
        return basis.reactions(pair, *first) - (
            basis.reactions(pair, *second) if unmoved is None else unmoved
        )

    if pair.dx == pair.dy == 0:
        for v, a, b, width in _moved(
            here, sorted({*variables[pair.r], *variables[pair.s]}), bounds, one_sided
        ):
            yield v, False, change((a, a), (b, b)), width
        return
    for v, a, b, width in _moved(here, variables[pair.r], bounds, one_sided):
        yield v, False, change((a, there), (b, there)), width
    for v, a, b, width in _moved(there, variables[pair.s], bounds, one_sided):
        yield v, True, change((here, a), (here, b)), width


def _moved(
    values: Real, variables: Sequence[int], bounds: tuple[Real, Real], one_sided: bool = False
) -> Iterator[tuple[int, Real, Real, Real]]:
    """Each variable, the values with it at the two ends of a step within its bounds, and that step (n,)."""
    for v in variables:
        lower, upper, first, second = bounds[0][v], bounds[1][v], values.copy(), values.copy()
        if upper <= lower:
            continue
        if one_sided:
            first[:, v] += np.copysign(_ONE_SIDED * (upper - lower), (lower + upper) / 2 - values[:, v])
        else:
            first[:, v] = np.minimum(values[:, v] + _CENTRAL * (upper - lower), upper)
            second[:, v] = np.maximum(values[:, v] - _CENTRAL * (upper - lower), lower)
        yield v, first, second, first[:, v] - second[:, v]


@kernel
def _add_tested(
    slopes: Complex,
    v: int,
    rows: Index,
    scales: Real,
    weights: Real,
    fields: Complex,
    corners: Index,
    currents: Complex,
    first: int,
) -> None:
    """slopes[row, v, f, g] += scale fields[f] . weights[u] currents[row, first + u, g], over u and the nodes.

    `weights` (cells, u, direction, i, j) lie on `fields` (rows, direction, F, columns) from `corners` on.
    """
    for n in range(len(rows)):
        if rows[n] >= 0:
            for f in range(fields.shape[2]):
                for u in range(weights.shape[1]):
                    tested = np.complex64(0)
                    for d in range(2):
                        for i in range(weights.shape[3]):
                            row, column = np.uint64(corners[n, 0] + i), corners[n, 1]
                            for j in range(weights.shape[4]):
                                tested += weights[n, u, d, i, j] * fields[row, d, f, np.uint64(column + j)]
                    for g in range(currents.shape[2]):
                        slopes[rows[n], v, f, g] += scales[n] * tested * currents[rows[n], first + u, g]


@kernel
def _add_reactions(
    slopes: Complex,
    v: int,
    targets: Index,
    scales: Real,
    blocks: Complex,
    currents: Complex,
    rows: Index,
    first_row: int,
    columns: Index,
    first_column: int,
) -> None:
    """slopes[target, v, f, g] += scale currents[row, :, f] . block currents[column, :, g], for each block."""
    for n in range(len(blocks)):
        if scales[n] != 0:
            for g in range(currents.shape[2]):
                for a in range(blocks.shape[1]):
                    field = np.complex64(0)
                    for b in range(blocks.shape[2]):
                        field += blocks[n, a, b] * currents[columns[n], np.uint64(first_column + b), g]
                    for f in range(currents.shape[2]):
                        slopes[targets[n], v, f, g] += scales[n] * field * currents[rows[n], first_row + a, f]
