"""The memory of a whole-array solve, from its basis alone."""

from math import ceil

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.cluster.ranks import Ranks
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.convolution import padded_size
from hpcgia.whole_array.matrix import BATCH, near_layout, padded, weight_layout
from hpcgia.whole_array.mesh import Mesh


def solve_bytes(basis: CellBasis, elements: Elements, ranks: int) -> tuple[float, float]:
    """What each rank needs, and the root beyond that. Pairs that a table would drop are counted."""
    mesh, unknowns = Mesh(elements, basis, Ranks()), sum(each.unknowns for each in basis.conductors)
    (nx, ny), planes, vector = mesh.shape, 4 * len(mesh.interfaces), 16 * unknowns
    mx, my = padded_size(nx), padded_size(ny)
    cell = (
        4 * (near_layout(basis)[1] + weight_layout(basis)[1] + 2 * unknowns * padded(unknowns)) + 11 * vector
    )
    cells = min(ceil(len(elements) / ranks) + 2 * (mesh.halo + 1) * mesh.lattice.shape[1], len(elements))
    # The outline's ends have the most rows of the grid for their cells.
    own = np.searchsorted(mesh.lattice.ix, np.arange(mesh.lattice.shape[0]), "right") < len(elements) / ranks
    rows = min((own.sum() + 2 * mesh.halo + 2) * basis.grid.points[0], nx)
    spectrum = 3 * len(mesh.interfaces) * (len(mesh.interfaces) + 1) / 2 * mx * my / ranks
    grids = 8 * (spectrum + planes * (rows * (2 * ny + my) + 2 * nx * my / ranks))
    checkpoint = (
        4 * 3 * vector * len(elements)
    )  # gathered, as an image, and the one before, read to be checked
    whole_spectrum = 45 * mx * my  # which every rank makes, a plane at a time, before it has its cells
    return max((cells + 4 * BATCH) * cell, whole_spectrum) + grids, checkpoint
