"""The whole array's impedance matrix, as an operator: near blocks plus a convolution on the grid.

A rank holds the blocks of its own cells and of a halo of a few lattice rows. It adds every sum in the cells'
order, whoever owns them, so no result depends on the number of ranks. Vectors are (n, U, 2): the U unknowns
of each owned cell, for the X and the Y feed.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from hpcgia.arrays import Complex, Index, Real
from hpcgia.errors import InputError
from hpcgia.simd import SINGLE_LANES
from hpcgia.whole_array import products
from hpcgia.whole_array.basis import CellBasis, Conductor
from hpcgia.whole_array.convolution import Convolution, padded_size
from hpcgia.whole_array.green import SmoothGreen, unfolded
from hpcgia.whole_array.mesh import Mesh

# Cells are filled in fixed batches of the whole array, since BLAS may round by a row's place in its batch.
BATCH = 128
# A cell alone resonates more sharply than among close neighbours, and its bare inverse would then slow the
# iteration. So the preconditioner gives each unknown a resistance: this share of its reactions with them.
_DAMPING = 0.8


def padded(count: int) -> int:
    return -(-count // SINGLE_LANES) * SINGLE_LANES


def row_layout(conductors: Sequence[Conductor], lengths: Sequence[int], parts: int) -> tuple[Index, int]:
    """The `layout` of `products` for rows of these lengths, in one or two parts, and a cell's floats."""
    counts, widths = np.array([each.unknowns for each in conductors]), np.array([padded(n) for n in lengths])
    sizes = parts * counts * widths
    starts = [np.cumsum(each) - each for each in (counts, sizes, widths)]
    return np.column_stack([starts[0], counts, starts[1], widths, starts[2]]), int(sizes.sum())


def weight_layout(basis: CellBasis) -> tuple[Index, int]:
    return row_layout(basis.conductors, [2 * each.shape[0] * each.shape[1] for each in basis.conductors], 1)


def near_layout(basis: CellBasis) -> tuple[Index, int]:
    conductors = basis.conductors
    lengths = [sum(conductors[p.s].unknowns for p in basis.pairs if p.r == r) for r in range(len(conductors))]
    return row_layout(conductors, lengths, 2)


class ImpedanceMatrix:
    """`fill` gives it a layout, and may be called again. All methods but `precondition` are collectives."""

    def __init__(self, basis: CellBasis, mesh: Mesh) -> None:
        self.basis, self.mesh, self.ranks = basis, mesh, mesh.ranks
        ranks, grid = mesh.ranks, basis.grid
        self._cells, self._rows, owned = mesh.cells[ranks.rank], mesh.rows[ranks.rank], ranks.owned
        self._own = slice(owned.start - self._cells.start, owned.stop - self._cells.start)
        self.unknowns = sum(each.unknowns for each in basis.conductors)
        sizes = np.array([padded_size(nodes) for nodes in mesh.shape])
        green = SmoothGreen(basis.short_range, mesh.interfaces, np.hypot(*(sizes * grid.step_mm)) / 2, ranks)
        self._convolution = Convolution(green, grid, mesh.shape, mesh.given, mesh.wanted, ranks)
        planes = 4 * len(mesh.interfaces)
        self._grid = np.zeros((self._rows.stop - self._rows.start, planes, mesh.shape[1]), np.complex64)
        corners = mesh.corners[self._cells]
        self._origins = 2 * ((corners[:, 0] - self._rows.start) * planes * mesh.shape[1] + corners[:, 1])
        self._weight_layout, size = weight_layout(basis)
        self._weights = _aligned_zeros(len(corners), size)
        self._nodes = np.concatenate([self._nodes_of(r) for r in range(len(basis.conductors))])
        row, plane, column = self._nodes.T
        self._places = 2 * ((row * planes + plane) * mesh.shape[1] + column)
        self._within_cell = self._smooth_within_cell(green)
        self._near_layout, size = near_layout(basis)
        self._near = _aligned_zeros(self._own.stop, size)
        self._offsets = sorted({(pair.dx, pair.dy) for pair in basis.pairs})
        found = np.column_stack([mesh.neighbours(self._cells, *offset) for offset in self._offsets])
        # An absent neighbour's blocks are zero, so the cell itself may stand in for it.
        self._neighbours = np.where(found < 0, np.arange(len(found))[:, None], found - self._cells.start)
        self._columns = np.concatenate([self._columns_of(r) for r in range(len(basis.conductors))])
        shape = owned.stop - owned.start, self.unknowns, 2, padded(self.unknowns)
        self._inverses = _aligned_zeros(shape[0], int(np.prod(shape[1:]))).reshape(shape)

    def fill(self, values: Real) -> None:
        """Take the owned cells' variables (n, V)."""
        ranks, every = self.ranks, self.ranks.allgather(values)
        first, own = self._cells.start, self.ranks.owned
        for start in range(first - first % BATCH, self._cells.stop, BATCH):
            ranks.clock.tick()
            batch = slice(start, min(start + BATCH, len(every)))
            weights = self._weights_of(every[batch])
            _put(self._weights, first, weights, start)
            if start < own.stop:
                near, within = self._near_of(every, batch)
                _put(self._near, first, near, start)
                if batch.stop > own.start:
                    _put(self._inverses, own.start, self._inverses_of(weights, within), start)

    def times(self, x: Complex) -> Complex:
        mesh, rank, x = self.mesh, self.ranks.rank, self.mesh.with_halo(x)
        self._convolution.apply(self._spread(x), self._part(mesh.wanted[rank]))
        y = np.zeros_like(x)
        self._test(y[self._own])
        real = x.view(np.float32), y.view(np.float32)
        products.add_near(self._near, self._near_layout, self._columns, self._neighbours, *real)
        return y[self._own]

    def precondition(self, x: Complex) -> Complex:
        """The inverse of each cell's own block, a little damped."""
        y = np.empty_like(x)
        products.cell_products(self._inverses, x.view(np.float32), y.view(np.float32))
        return y

    def to_grid(self, x: Complex) -> Complex:
        """The currents' weights on this rank's `given` rows: (rows, interface, direction, feed, columns)."""
        currents = self._spread(self.mesh.with_halo(x))
        return currents.reshape(len(currents), len(self.mesh.interfaces), 2, 2, self.mesh.shape[1])

    def from_grid(self, fields: Complex) -> Complex:
        """The transpose of `to_grid`, for fields on this rank's `wanted` rows."""
        self._part(self.mesh.wanted[self.ranks.rank])[:] = fields.reshape(len(fields), *self._grid.shape[1:])
        y = np.empty((len(self._inverses), self.unknowns, 2), np.complex64)
        self._test(y)
        return y

    def _part(self, rows: slice) -> Complex:
        return self._grid[rows.start - self._rows.start : rows.stop - self._rows.start][
            : rows.stop - rows.start
        ]

    def _spread(self, x: Complex) -> Complex:
        self._grid.fill(0)
        flat, plane = self._grid.reshape(-1).view(np.float32), 2 * self.mesh.shape[1]
        products.spread(
            self._weights, self._weight_layout, self._places, self._origins, x.view(np.float32), flat, plane
        )
        return self._part(self.mesh.given[self.ranks.rank])

    def _test(self, y: Complex) -> None:
        flat, plane = self._grid.reshape(-1).view(np.float32), 2 * self.mesh.shape[1]
        weights, origins = self._weights[self._own], self._origins[self._own]
        products.test(weights, self._weight_layout, self._places, origins, flat, plane, y.view(np.float32))

    def _nodes_of(self, r: int) -> Index:
        """The row, X feed's plane and column of each of a conductor's weights, from its cell's corner."""
        conductor = self.basis.conductors[r]
        direction, row, column = np.indices((2, *conductor.shape)).reshape(3, -1)
        plane = 4 * self.mesh.interfaces.index(conductor.interface) + 2 * direction
        first = self.mesh.margin + conductor.first
        return _filled_out(np.column_stack([row + first[0], plane, column + first[1]]))

    def _columns_of(self, r: int) -> Index:
        """The neighbour and the unknown of each column of a conductor's near blocks."""
        layout, pairs = self._near_layout, [pair for pair in self.basis.pairs if pair.r == r]
        columns = [
            (self._offsets.index((pair.dx, pair.dy)), layout[pair.s, 0] + u)
            for pair in pairs
            for u in range(layout[pair.s, 1])
        ]
        return _filled_out(np.array(columns))

    def _weights_of(self, values: Real) -> Real:
        out = np.zeros((len(values), self._weights.shape[1]), np.float32)
        for r, rows in enumerate(_rows(out, self._weight_layout, 1)):
            weights = self.basis.weights(r, values).reshape(*rows.shape[:2], -1)
            rows[:, :, 0, : weights.shape[2]] = weights
        return out

    def _near_of(self, every: Real, batch: slice) -> tuple[Real, Complex]:
        """The batch's near blocks, and as matrices (n, U, U) the damped upper half of those within a cell."""
        values, layout = every[batch], self._near_layout
        out = np.zeros((len(values), self._near.shape[1]), np.float32)
        within = np.zeros((len(values), self.unknowns, self.unknowns), np.complex64)
        rows, used = list(_rows(out, layout, 2)), [0] * len(layout)
        coupling = np.zeros((len(values), self.unknowns))
        found = {offset: self.mesh.neighbours(batch, *offset) for offset in self._offsets}
        for pair in self.basis.pairs:
            others = found[pair.dx, pair.dy]
            if (touching := self.basis.touch(pair, values, every[others]) & (others >= 0)).any():
                cell = batch.start + int(touching.argmax())
                raise InputError(
                    f"the metal of element {cell + 1} touches that of element {others[touching][0] + 1}, "
                    "which would join the two; make it smaller, or narrow the bounds"
                )
            block = self.basis.reactions(pair, values, every[others])
            block = (
                block * np.where(others < 0, 0, 0.5 if pair == (pair.r, pair.r, 0, 0) else 1)[:, None, None]
            )
            columns = slice(used[pair.r], used[pair.r] + block.shape[2])
            rows[pair.r][:, :, 0, columns], rows[pair.r][:, :, 1, columns] = block.real, block.imag
            used[pair.r] = columns.stop
            if pair.dx == pair.dy == 0:
                within[:, _span(layout, pair.r), _span(layout, pair.s)] = block
            else:
                squares = block.real**2 + block.imag**2
                coupling[:, _span(layout, pair.r)] += squares.sum(2)
                coupling[:, _span(layout, pair.s)] += squares.sum(1)
        diagonal = np.arange(self.unknowns)
        within[:, diagonal, diagonal] += _DAMPING / 2 * np.sqrt(coupling)
        return out, within

    def _smooth_within_cell(self, green: SmoothGreen) -> Complex:
        """The smooth part between all the nodes of one cell's weights."""
        row, plane, column = self._nodes.T
        size = [
            min(padded_size(nodes), padded_size(4 * int(np.ptp(at))))
            for nodes, at in zip(self.mesh.shape, (row, column), strict=True)
        ]
        count = len(self.mesh.interfaces)
        kernels = np.empty((count, count, 3, *size), np.complex64)
        for number, (i, j) in enumerate(green.couples):
            kernels[i, j] = kernels[j, i] = fft.ifft2(
                unfolded(unfolded(green.spectrum(number, self.basis.grid, size), 1), 2)
            )
        interface, direction = plane // 4, plane // 2 % 2
        return kernels[
            interface[:, None],
            interface,
            direction[:, None] + direction,
            row[:, None] - row,
            column[:, None] - column,
        ]

    def _inverses_of(self, weights: Real, upper: Complex) -> Real:
        layout, rows = self._weight_layout, [each[:, :, 0] for each in _rows(weights, self._weight_layout, 1)]
        nodes = [slice(start, start + length) for *_, length, start in layout]
        for r, left in enumerate(rows):
            later = np.ascontiguousarray(self._within_cell[nodes[r], nodes[r].start :]).view(np.float32)
            fields = (left.reshape(-1, left.shape[2]) @ later).view(np.complex64).reshape(*left.shape[:2], -1)
            for s in range(r, len(rows)):
                field = fields[:, :, nodes[s].start - nodes[r].start : nodes[s].stop - nodes[r].start]
                block = (rows[s] @ field.swapaxes(1, 2).copy().view(np.float32)).view(np.complex64)
                upper[:, _span(layout, r), _span(layout, s)] += block.swapaxes(1, 2) / (1 + (r == s))
        inverse = np.linalg.inv(upper + upper.swapaxes(1, 2))
        inverse = (inverse + inverse.swapaxes(1, 2)) / 2
        out = np.zeros((len(inverse), *self._inverses.shape[1:]), np.float32)
        out[:, :, 0, : self.unknowns], out[:, :, 1, : self.unknowns] = inverse.real, inverse.imag
        return out


def _aligned_zeros(cells: int, size: int) -> Real:
    import pyfftw

    return pyfftw.zeros_aligned((cells, size), np.float32, n=64)


def _span(layout: Index, r: int) -> slice:
    return slice(layout[r, 0], layout[r, 0] + layout[r, 1])


def _rows(flat: Real, layout: Index, parts: int) -> Iterator[Real]:
    """Views (cells, unknowns, parts, padded length) of each conductor's rows."""
    for _, count, start, length, _ in layout:
        yield flat[:, start : start + count * parts * length].reshape(len(flat), count, parts, length)


def _filled_out(places: Index) -> Index:
    """Padded by earlier places, which then get zeros. Repeating just one would stall the additions to it."""
    return np.resize(places, (padded(len(places)), places.shape[1]))


def _put(target: Real, first: int, batch: Real, start: int) -> None:
    """Copy the cells in common: they run from `first` on in the target, and from `start` on in the batch."""
    low, high = max(first, start), min(first + len(target), start + len(batch))
    if high > low:
        target[low - first : high - first] = batch[low - start : high - start]
