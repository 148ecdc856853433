"""Derivatives of a cell's response by its rectangles' centres and sizes, from one more pair of solves.

With Z X = V and Z^T Y = O^T, the observed field changes by Y^T dZ X - Y^T dV - dO X. In it, the function that
is differentiated is replaced by its edge function (see basis.edge_function), of which there are far fewer.
"""

import numpy as np

from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.cell.bessel import BY_CENTRE, BY_SIZE, PLAIN
from hpcgia.cell.discretization import Basis, Discretization
from hpcgia.cell.floquet import Axes, LowModes, transforms
from hpcgia.cell.galerkin import Workspace
from hpcgia.cell.reactions import Pair, axis_sums, pair_reactions
from hpcgia.compiled import borrowed, kernel


@kernel
def edge_amplitudes(basis: Basis, currents: Complex, adjoints: Complex) -> Complex:
    """X^T and Y^T, (2, N) each, as (E, X or Y, 2). An edge function gets the signed sum of its unknowns."""
    amplitudes = np.zeros((len(basis.ports), 2, 2), np.complex128)
    for p in range(currents.shape[1]):
        for d in range(2):
            amplitudes[p, 0, d], amplitudes[p, 1, d] = currents[d, p], adjoints[d, p]
            for axis in range(2):
                amplitudes[basis.edges[axis, p], 0, d] += basis.signs[axis, p] * currents[d, p]
                amplitudes[basis.edges[axis, p], 1, d] += basis.signs[axis, p] * adjoints[d, p]
    return amplitudes


@kernel
def low_mode_fields(
    basis: Basis, spectra: Complex, low: LowModes, observed: int, amplitudes: Complex
) -> Complex:
    """Minus the low modes' fields (P, L, of X or of Y, 2): G sum_p F_p X_p and G^T sum_p conj(F_p) Y_p.

    F (N, L) are the `spectra`. The waves that excite X and Y are taken from the specular mode's.
    """
    modes, ports = len(low.numbers), len(low.exact)
    sheets = np.zeros((ports, modes, 2, 2), np.complex128)
    for p in range(len(spectra)):
        own = np.uint64(basis.ports[p])
        for mode in range(modes):
            for d in range(2):
                sheets[own, mode, 0, d] += spectra[p, mode] * amplitudes[p, 0, d]
                sheets[own, mode, 1, d] += spectra[p, mode].conjugate() * amplitudes[p, 1, d]
    fields = np.zeros((ports, modes, 2, 2), np.complex128)
    for port in range(ports):
        for d in range(2):
            fields[port, 0, 0, d] = -low.excitation[port, d]
            fields[port, 0, 1, d] = -low.exact[2 * observed + d, port]
            for mode in range(modes):
                for source in range(ports):
                    fields[port, mode, 0, d] += low.green[mode, port, source] * sheets[source, mode, 0, d]
                    fields[port, mode, 1, d] += low.green[mode, source, port] * sheets[source, mode, 1, d]
    return fields


@kernel
def shape_gradient(
    disc: Discretization,
    shapes: Real,
    axes: Axes,
    modes: Index,
    work: Workspace,
    fields: Complex,
    amplitudes: Complex,
    moving: Mask,
) -> Complex:
    """Y^T dZ X - Y^T dV - dO X, (K, 4, 2, 2), by each centre and size that is `moving` (K, 4).

    `modes` (L, 2) indexes the low modes, and `work` holds the sums from `add_gaussians`.
    """
    gradient = np.zeros((len(shapes), 4, *amplitudes.shape[1:]), np.complex128)
    for owner in range(len(shapes)):
        for part in range(4):
            if not moving[owner, part]:
                continue
            axis, variant, out = part % 2, BY_CENTRE if part < 2 else BY_SIZE, gradient[owner, part]
            # A centre's derivative has a factor j, and a size is twice h.
            factor, edges = 1j if part < 2 else 0.5 + 0j, disc.basis.runs[1 + axis, owner]
            spectra = np.empty((edges[2] - edges[0], len(modes)), np.complex128)
            transforms(disc, shapes, axes, modes, owner, edges, axis, variant, spectra)
            for p in range(edges[0], edges[2]):
                port = np.uint64(disc.basis.ports[p])
                for d in range(2):
                    tested = radiated = 0j
                    for mode in range(len(modes)):
                        rate = factor * spectra[p - edges[0], mode]
                        tested += rate.conjugate() * fields[port, mode, 0, d]
                        radiated += rate * fields[port, mode, 1, d]
                    for e in range(2):
                        out[e, d] += tested * amplitudes[p, 1, e]
                        out[d, e] += radiated * amplitudes[p, 0, e]
            _add_gaussians(disc, shapes, axes, work, owner, axis, variant, factor, amplitudes, out)
    return gradient


@kernel
def _add_gaussians(
    disc: Discretization,
    shapes: Real,
    axes: Axes,
    work: Workspace,
    owner: int,
    axis: int,
    variant: int,
    factor: complex,
    amplitudes: Complex,
    out: Complex,
) -> None:
    """Add Y^T dZ X to `out` (2, 2), for the Gaussians' part of the reactions of `owner` with all."""
    disc, shapes, axes, work, amplitudes, out = borrowed((disc, shapes, axes, work, amplitudes, out))
    runs, edges, rates, block = disc.basis.runs[0], disc.basis.runs[1 + axis, owner], work.rates, work.block
    for other in range(len(shapes)):
        if owner <= other:
            pair, rows, columns = Pair(owner, other, variant, PLAIN), edges, runs[other]
        else:
            pair, rows, columns = Pair(other, owner, PLAIN, variant), runs[other], edges
        places = work.places[pair.r, pair.s]
        x_sums, y_sums = work.sums[places[0] :], work.sums[places[1] :]
        axis_sums(disc, shapes, axes, pair, axis, y_sums if axis else x_sums, rates)
        pair_reactions(disc, pair, rows, columns, x_sums if axis else rates, rates if axis else y_sums, block)
        _contract(rows, columns, block, factor.conjugate() if owner <= other else factor, amplitudes, out)


@kernel
def _contract(
    rows: Index, columns: Index, block: Complex, factor: complex, amplitudes: Complex, out: Complex
) -> None:
    """Add Y^T dZ X to `out` (2, 2), with dZ_pq the block's times `factor`, and dZ_qp times its conjugate."""
    row, column = np.uint64(rows[0]), np.uint64(columns[0])
    for p in range(np.uint64(rows[2] - rows[0])):
        tested_x = tested_y = radiated_x = radiated_y = 0j
        for q in range(np.uint64(columns[2] - columns[0])):
            forward, backward = block[p, q, 0], block[p, q, 1]
            tested_x += forward * amplitudes[column + q, 0, 0]
            tested_y += forward * amplitudes[column + q, 0, 1]
            radiated_x += backward * amplitudes[column + q, 1, 0]
            radiated_y += backward * amplitudes[column + q, 1, 1]
        for d in range(2):
            adjoint = factor * amplitudes[row + p, 1, d]
            current = factor.conjugate() * amplitudes[row + p, 0, d]
            out[d, 0] += adjoint * tested_x
            out[d, 1] += adjoint * tested_y
            out[0, d] += radiated_x * current
            out[1, d] += radiated_y * current
