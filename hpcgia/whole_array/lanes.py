"""Where a rank's cells and grid nodes lie in the SIMD lanes and planes of `products`."""

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.simd import SINGLE_LANES
from hpcgia.whole_array import products
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.mesh import Mesh


def lane_slots(ix: Index, iy: Index) -> Index:
    """16 group + lane of the cells of whole lattice rows. Each row's groups begin at its first cell."""
    along = iy - iy[np.searchsorted(ix, ix)]
    new = (np.diff(ix, prepend=-1) != 0) | (np.diff(along // SINGLE_LANES, prepend=0) != 0)
    return SINGLE_LANES * (np.cumsum(new) - 1) + along % SINGLE_LANES


def weight_layout(basis: CellBasis) -> tuple[Index, int]:
    """The `layout` of `products.spread`, and a cell's count of weights."""
    counts = np.array([each.unknowns for each in basis.conductors])
    nodes = np.array([2 * each.shape[0] * each.shape[1] for each in basis.conductors])
    starts = [np.cumsum(each) - each for each in (counts, counts * nodes, nodes)]
    return np.column_stack([starts[0], counts, starts[1], nodes, starts[2]]), int(counts @ nodes)


def block_sizes(basis: CellBasis) -> Index:
    """The floats of each pair's near block."""
    return np.array(
        [2 * basis.conductors[p.r].unknowns * basis.conductors[p.s].unknowns for p in basis.pairs]
    )


def aligned_zeros(*shape: int) -> Real:
    import pyfftw

    return pyfftw.zeros_aligned(shape, np.float32, n=64)


class Lanes:
    """`slots` and `origins` cover this rank's cells with their halo, and `own` are the groups with its own.

    `x`, `y` and `grid` are the planes that the kernels work on, and `nodes` and `pairs` their offsets.
    `node_places` (M, 3) has the row, the X feed's line and the column of each weight, from its cell's corner.
    """

    def __init__(self, basis: CellBasis, mesh: Mesh) -> None:
        rank, lattice, points = mesh.ranks.rank, mesh.lattice, basis.grid.points
        cells, rows, owned = mesh.cells[rank], mesh.rows[rank], mesh.ranks.owned
        ix, iy, layout = lattice.ix[cells], lattice.iy[cells], weight_layout(basis)[0]
        self.slots, self._own = lane_slots(ix, iy), slice(owned.start - cells.start, owned.stop - cells.start)
        self.own_slots = self.slots[self._own]
        groups = self.own_slots // SINGLE_LANES
        self.own = slice(int(groups[0]), int(groups[-1]) + 1) if len(groups) else slice(0, 0)

        reach = np.abs([(pair.dx, pair.dy) for pair in basis.pairs]).max(0)
        self._places = np.column_stack([ix - ix[:1], iy + reach[1]])
        width, lines = _width(lattice.shape[1] + 2 * reach[1]), 4 * int(layout[:, 1].sum())
        shape = self._places[:, 0].max(initial=0) + 1 + reach[0], lines, width
        self.x, self.y, sizes = aligned_zeros(*shape), aligned_zeros(*shape), block_sizes(basis)
        r, s, dx, dy = np.transpose(basis.pairs)
        first, count = 4 * width * layout[:, 0], layout[:, 1]
        shift = dx * lines * width + dy
        self.pairs = np.column_stack(
            [np.cumsum(sizes) - sizes, first[r], count[r], first[s] + shift, count[s]]
        )

        across = _width(-(-mesh.shape[1] // points[1]))
        self.grid = aligned_zeros(rows.stop - rows.start, 4 * len(mesh.interfaces), 2, points[1], across)
        self.planes = width, points[1] * across
        self.node_places = np.concatenate([_node_places(basis, mesh, r) for r in range(len(layout))])
        row, line, column = self.node_places.T
        row_size, line_size = int(np.prod(self.grid.shape[1:])), 2 * points[1] * across
        self.nodes = row * row_size + line * line_size + column % points[1] * across + column // points[1]

        lane, leaders = self.slots % SINGLE_LANES, np.unique(self.slots // SINGLE_LANES, return_index=True)[1]
        in_x = self._places[:, 0] * lines * width + self._places[:, 1]
        in_grid = (mesh.corners[cells, 0] - rows.start) * row_size + iy
        self.origins = np.column_stack([in_x - lane, in_grid - lane])[leaders]

    def take(self, x: Complex) -> None:
        """Set `x` from the vector (cells with their halo, U, 2)."""
        products.move_cells(x.view(np.float32).reshape(len(x), self.x.shape[1]), self.x, self._places, True)

    def give(self) -> Complex:
        """The owned cells' vector (n, U, 2) in `y`."""
        places = self._places[self._own]
        y = np.empty((len(places), self.y.shape[1]), np.float32)
        products.move_cells(y, self.y, places, False)
        return y.view(np.complex64).reshape(len(y), self.y.shape[1] // 4, 2)

    def move_nodes(self, values: Complex, first_row: int, to_planes: bool) -> None:
        """Between `grid`, from that row on, and contiguous `values` (rows, lines, columns)."""
        planes = self.grid[first_row : first_row + len(values)].reshape(-1, *self.grid.shape[2:])
        products.move_nodes(values.reshape(-1, values.shape[-1]).view(np.float32), planes, to_planes)


def _width(cells: int) -> int:
    """With room for a last group's empty lanes. An odd count of cache lines spreads planes over the cache."""
    return SINGLE_LANES * (-(-cells // SINGLE_LANES) + 1 | 1)


def _node_places(basis: CellBasis, mesh: Mesh, r: int) -> Index:
    conductor = basis.conductors[r]
    direction, row, column = np.indices((2, *conductor.shape)).reshape(3, -1)
    first, line = (
        mesh.margin + conductor.first,
        4 * mesh.interfaces.index(conductor.interface) + 2 * direction,
    )
    return np.column_stack([row + first[0], line, column + first[1]])
