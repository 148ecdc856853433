"""The memory of a whole-array solve, from its basis alone."""

from math import ceil, prod

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.cluster.ranks import Ranks
from hpcgia.simd import SINGLE_LANES
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.convolution import padded_size
from hpcgia.whole_array.krylov import RESTART
from hpcgia.whole_array.lanes import block_sizes, lane_slots, weight_layout
from hpcgia.whole_array.matrix import BATCH, padded
from hpcgia.whole_array.mesh import Mesh


def solve_bytes(basis: CellBasis, elements: Elements, ranks: int, designed: int = 0) -> tuple[float, float]:
    """What each rank needs, and the root beyond that. Pairs that a table would drop are counted.

    A design holds the matrices of its `designed` conditions, and for one the fields and slopes of a gradient.
    """
    mesh, unknowns = Mesh(elements, basis, Ranks()), sum(each.unknowns for each in basis.conductors)
    (nx, ny), planes, vector = mesh.shape, 4 * len(mesh.interfaces), 16 * unknowns
    mx, my = padded_size(nx), padded_size(ny)
    lanes = (lane_slots(mesh.lattice.ix, mesh.lattice.iy)[-1] + SINGLE_LANES) / len(elements)
    blocks = lanes * (block_sizes(basis).sum() + weight_layout(basis)[1]) + 2 * unknowns * padded(unknowns)
    cells = min(ceil(len(elements) / ranks) + 2 * (mesh.halo + 1) * mesh.lattice.shape[1], len(elements))
    # The outline's ends have the most rows of the grid for their cells.
    own = np.searchsorted(mesh.lattice.ix, np.arange(mesh.lattice.shape[0]), "right") < len(elements) / ranks
    rows = min((own.sum() + 2 * mesh.halo + 2) * basis.grid.points[0], nx)
    spectrum = 3 * len(mesh.interfaces) * (len(mesh.interfaces) + 1) / 2 * mx * my / ranks
    grids = 8 * (spectrum + planes * (rows * (4 * ny + my) + 2 * nx * my / ranks))
    # Gathered, as an image, and the one before, read to be checked.
    checkpoint = 4 * max(designed, 2) * vector * len(elements)
    whole_spectrum = 45 * mx * my  # which every rank makes, a plane at a time, before it has its cells
    matrix = max((cells + 4 * BATCH) * (4 * blocks + 6 * vector), whole_spectrum) + grids
    gradient = cells * 12 * vector + 8 * planes * 6 * rows * ny if designed else 0
    circulant = 600 * (max(designed, 1) + 2) * prod(mesh.lattice.shape)
    return max(designed, 1) * matrix + cells * (RESTART + 8) * vector + gradient, checkpoint + circulant
