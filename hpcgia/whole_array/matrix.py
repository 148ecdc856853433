"""The whole array's impedance matrix, as an operator: near blocks plus a convolution on the grid.

A rank holds the blocks of its own cells and of a halo of a few lattice rows. It adds every sum in the cells'
order, whoever owns them, so no result depends on the number of ranks. Vectors are (n, U, 2): the U unknowns
of each owned cell, for the X and the Y feed.
"""

import numpy as np
from scipy import fft

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.layers import Layer, Stack
from hpcgia.cell.resonances import guided_indices
from hpcgia.errors import InputError
from hpcgia.simd import SINGLE_LANES
from hpcgia.units import LIGHT_MM_GHZ
from hpcgia.whole_array import products
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.circulant import Circulant
from hpcgia.whole_array.convolution import Convolution, padded_size
from hpcgia.whole_array.green import SmoothGreen, unfolded
from hpcgia.whole_array.lanes import Lanes, aligned_zeros, block_sizes, weight_layout
from hpcgia.whole_array.mesh import Mesh, places_among

# Cells are filled in fixed batches of the whole array, since BLAS may round by a row's place in its batch.
BATCH = 128
# A cell alone resonates more sharply than among close neighbours, and its bare inverse would then slow the
# iteration. So the preconditioner gives each unknown a resistance: this share of its reactions with them.
_DAMPING = 0.6


def padded(count: int) -> int:
    return -(-count // SINGLE_LANES) * SINGLE_LANES


class ImpedanceMatrix:
    """`fill` gives it a layout, and may be called again. Its methods are collectives.

    `guided` are the wavenumbers of the bare stack's surface waves, without its loss.
    """

    def __init__(self, basis: CellBasis, mesh: Mesh) -> None:
        self.basis, self.mesh, self.ranks = basis, mesh, mesh.ranks
        ranks, grid, self._lanes = mesh.ranks, basis.grid, Lanes(basis, mesh)
        self.unknowns = sum(each.unknowns for each in basis.conductors)
        sizes = np.array([padded_size(nodes) for nodes in mesh.shape])
        green = SmoothGreen(basis.short_range, mesh.interfaces, np.hypot(*(sizes * grid.step_mm)) / 2, ranks)
        self._convolution = Convolution(green, grid, mesh.shape, mesh.given, mesh.wanted, ranks)
        self._given, self._wanted = mesh.given[ranks.rank], mesh.wanted[ranks.rank]
        rows = max(part.stop - part.start for part in (self._given, self._wanted))
        self._grid = np.zeros((rows, 4 * len(mesh.interfaces), mesh.shape[1]), np.complex64)
        self._layout, size = weight_layout(basis)
        self._weights = aligned_zeros(len(self._lanes.origins), size, SINGLE_LANES)
        self._near = aligned_zeros(self._lanes.own.stop, int(block_sizes(basis).sum()), SINGLE_LANES)
        self._within_cell = self._smooth_within_cell(green)
        medium, k0 = basis.short_range.medium, basis.short_range.medium.k0
        stack = Stack(tuple(map(Layer, medium.thickness, medium.permittivity.real)), medium.ground)
        self.guided = k0 * guided_indices(stack, k0 * LIGHT_MM_GHZ / (2 * np.pi))
        self._circulant = Circulant(basis, mesh, self.guided if len(self.guided) else np.array([k0]))
        owned = ranks.owned.stop - ranks.owned.start
        self._inverses = aligned_zeros(owned, self.unknowns, 2, padded(self.unknowns))

    def fill(self, values: Real) -> None:
        """Take the owned cells' variables (n, V)."""
        ranks, every = self.ranks, self.ranks.allgather(values)
        cells, own = self.mesh.cells[ranks.rank], ranks.owned
        for start in range(cells.start - cells.start % BATCH, cells.stop, BATCH):
            ranks.clock.tick()
            batch = slice(start, min(start + BATCH, len(every)))
            rows = places_among(np.arange(batch.start, batch.stop), cells)
            slots = np.append(self._lanes.slots, -1)[rows]
            weights = [self._weights_of(r, every[batch], slots) for r in range(len(self._layout))]
            if start < own.stop:
                within = self._near_of(
                    every, batch, np.where(slots < len(self._near) * SINGLE_LANES, slots, -1)
                )
                if batch.stop > own.start:
                    rows = places_among(np.arange(batch.start, batch.stop), own)
                    self._inverses[rows[rows >= 0]] = self._inverses_of(weights, within)[rows >= 0]
        moments = self._moments(self._circulant.fields(self._inverses, every))
        pairs = np.split(moments, moments.shape[2] // 2, axis=2)
        self._circulant.fill(np.concatenate([self._alone(pair.copy()) for pair in pairs], axis=2), moments)

    def times(self, x: Complex) -> Complex:
        lanes = self._lanes
        self._test(self.smooth_field(x))
        origins = lanes.origins[: lanes.own.stop]
        products.add_near(self._near, lanes.pairs, origins, lanes.x, lanes.y, lanes.planes[0])
        return lanes.give()

    def precondition(self, x: Complex) -> Complex:
        """The inverse of each cell's own block, a little damped, with a correction for the long range."""
        self._circulant.correct(x, y := self._alone(x))
        return y

    def to_grid(self, x: Complex) -> Complex:
        """The currents' weights on this rank's `given` rows: (rows, interface, direction, feed, columns).

        The next call overwrites them.
        """
        lanes, currents = self._lanes, self._grid[: self._given.stop - self._given.start]
        lanes.take(self.mesh.with_halo(x))
        lanes.grid.fill(0)
        products.spread(
            self._weights, self._layout, lanes.nodes, lanes.origins, lanes.x, lanes.grid, lanes.planes
        )
        lanes.move_nodes(currents, self._given.start - self.mesh.rows[self.ranks.rank].start, False)
        return self._by_interface(currents)

    def smooth_field(self, x: Complex) -> Complex:
        """Minus the smooth part of the currents' field, like `to_grid` but on the `wanted` rows."""
        currents, field = self.to_grid(x), self._grid[: self._wanted.stop - self._wanted.start]
        self._convolution.apply(self._grid[: len(currents)], field)
        return self._by_interface(field)

    def from_grid(self, fields: Complex) -> Complex:
        """The transpose of `to_grid`, for fields on this rank's `wanted` rows."""
        self._test(np.ascontiguousarray(fields, np.complex64))
        return self._lanes.give()

    def _alone(self, x: Complex) -> Complex:
        y = np.empty_like(x)
        products.cell_products(self._inverses, x.view(np.float32), y.view(np.float32))
        return y

    def _moments(self, fields: list[Real]) -> Complex:
        """(n, U, F): the owned cells' reactions with fields (F, nodes) on each conductor's nodes."""
        weights, parts = self._weights[self._lanes.own], []
        for field, (_, count, first, nodes, _) in zip(fields, self._layout, strict=True):
            own = weights[:, first : first + count * nodes].reshape(len(weights), nodes, count * SINGLE_LANES)
            parts.append((field @ own).reshape(len(weights), len(field), count, SINGLE_LANES))
        group, lane = np.divmod(self._lanes.own_slots, SINGLE_LANES)
        moments = np.concatenate(parts, axis=2)[group - self._lanes.own.start, :, :, lane]
        return np.ascontiguousarray(moments.swapaxes(1, 2), np.complex64)

    def _by_interface(self, rows: Complex) -> Complex:
        return rows.reshape(len(rows), len(self.mesh.interfaces), 2, 2, self.mesh.shape[1])

    def _test(self, fields: Complex) -> None:
        lanes = self._lanes
        lanes.move_nodes(fields, self._wanted.start - self.mesh.rows[self.ranks.rank].start, True)
        lanes.y.fill(0)
        weights, origins = self._weights[lanes.own], lanes.origins[lanes.own]
        products.test(weights, self._layout, lanes.nodes, origins, lanes.grid, lanes.y, lanes.planes)

    def _weights_of(self, r: int, values: Real, slots: Index) -> Real:
        """Store a batch's weights of one conductor, and return them as (n, unknowns, nodes)."""
        weights = self.basis.weights(r, values).reshape(len(values), self._layout[r, 1], -1)
        weights = np.ascontiguousarray(weights, np.float32)
        products.put(
            self._weights, self._layout[r, 2], slots, weights.swapaxes(1, 2).reshape(len(values), -1)
        )
        return weights

    def _near_of(self, every: Real, batch: slice, slots: Index) -> Complex:
        """Store a batch's near blocks, and return the damped upper half (n, U, U) of those within a cell."""
        values, layout = every[batch], self._layout
        within = np.zeros((len(values), self.unknowns, self.unknowns), np.complex64)
        coupling = np.zeros((len(values), self.unknowns))
        offsets = {pair[2:] for pair in self.basis.pairs}
        neighbours = {offset: self.mesh.neighbours(batch, *offset) for offset in offsets}
        for pair, first in zip(self.basis.pairs, self._lanes.pairs[:, 0], strict=True):
            others = neighbours[pair[2:]]
            there = every[others]
            if (touching := self.basis.touch(pair, values, there) & (others >= 0)).any():
                cell = batch.start + int(touching.argmax())
                raise InputError(
                    f"the metal of element {cell + 1} touches that of element {others[touching][0] + 1}, "
                    "which would join the two; make it smaller, or narrow the bounds"
                )
            share = np.where(others < 0, 0, 0.5 if pair == (pair.r, pair.r, 0, 0) else 1).astype(np.float32)
            block = np.ascontiguousarray(self.basis.reactions(pair, values, there), np.complex64)
            block = block * share[:, None, None]
            products.put(self._near, first, slots, block.view(np.float32).reshape(len(block), -1))
            if pair.dx == pair.dy == 0:
                within[:, _span(layout, pair.r), _span(layout, pair.s)] = block
            else:
                products.add_squares(block, coupling, layout[pair.r, 0], layout[pair.s, 0])
        diagonal = np.arange(self.unknowns)
        within[:, diagonal, diagonal] += _DAMPING / 2 * np.sqrt(coupling)
        return within

    def _smooth_within_cell(self, green: SmoothGreen) -> Complex:
        """The smooth part between all the nodes of one cell's weights."""
        row, plane, column = self._lanes.node_places.T
        size = [
            min(padded_size(nodes), padded_size(4 * int(np.ptp(at))))
            for nodes, at in zip(self.mesh.shape, (row, column), strict=True)
        ]
        count = len(self.mesh.interfaces)
        kernels = np.empty((count, count, 3, *size), np.complex64)
        for number, (i, j) in enumerate(green.interface_pairs):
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

    def _inverses_of(self, rows: list[Real], upper: Complex) -> Real:
        layout = self._layout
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


def _span(layout: Index, r: int) -> slice:
    return slice(layout[r, 0], layout[r, 0] + layout[r, 1])
