"""The near field on planes, by FFT convolution of the lattice with one element's wave.

A plane's field is found on nodes a whole fraction of the period apart. Samples on nodes are exact. Those
between are interpolated, which works because the field holds no faster ripple than its steepest ray makes.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from hpcgia.antenna.elements import Lattice
from hpcgia.antenna.fourier_sums import GATHER_COST, fft_cost
from hpcgia.antenna.sparse_matrix import SparseMatrix
from hpcgia.antenna.spherical_waves import SphericalWave
from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.compiled import kernel

INTERPOLATION_ERROR = 1e-5  # of one element's peak, along each axis: 0.0001 dB
STENCIL_COST = 14.0  # one node of a stencil, in floating-point operations of a matrix product
MOST_NODES = 2**24  # holds an array of nodes to 256 MiB; a larger plane is summed directly


class Axis:
    """Nodes origin + i period / `refinement` along x or y; a stencil of `width` of them serves a place."""

    def __init__(self, lattice: Lattice, axis: int, origin: float, refinement: int) -> None:
        self._axis, self.count = axis, lattice.shape[axis]
        self.origin, self.refinement, self.width = origin, refinement, 1
        self.step = lattice.period_mm[axis] / refinement
        self.band = 0.0  # the fastest ripple, as a fraction of the nodes' Nyquist rate

    def holds(self, places: Real) -> Mask:
        steps = (places - self.origin) / self.step
        return np.abs(steps - np.rint(steps)) < 1e-9

    def first_nodes(self, places: Real) -> Index:
        return np.floor((places - self.origin) / self.step + 1 - self.width / 2).astype(int)

    def stencils(self, places: Real) -> Real:
        """Weights (T, width) on the nodes from `first_nodes` on: least squares over the band."""
        nodes, weights = np.polynomial.legendre.leggauss(2 * self.width)
        rates, scale = np.pi * self.band * (nodes + 1) / 2, np.tile(np.sqrt(weights), 2)

        def waves(steps: Real) -> Real:
            phase = np.outer(steps, rates)
            return np.hstack([np.cos(phase), np.sin(phase)]) * scale

        within = (places - self.origin) / self.step - self.first_nodes(places)
        return waves(within) @ np.linalg.pinv(waves(np.arange(self.width)), 1e-9)

    def fit(self, wave: SphericalWave, z_mm: float, reach_mm: float) -> bool:
        """Choose the narrowest stencil that reproduces an element's wave out to `reach_mm`, if any does."""

        def cut(places: Real) -> Complex:
            x, y = (np.zeros(1), places) if self._axis else (places, np.zeros(1))
            return wave.on_grid(x, y, z_mm).ravel()

        between = self.origin + (np.unique(np.linspace(0, reach_mm, 256) // self.step) + 0.5) * self.step
        exact = cut(between - self.origin)
        for width in range(8, 26, 2):
            self.width = width
            nodes = (self.first_nodes(between)[:, None] + np.arange(self.width)) * self.step
            values = cut(nodes.ravel()).reshape(nodes.shape)
            for slack in (0.02, 0.06, 0.15):
                sine = reach_mm / np.hypot(reach_mm, z_mm) + slack
                self.band = 2 * self.step * sine / wave.wavelength_mm
                error = np.abs(values @ self.stencils(between[:1])[0] - exact).max()
                if error < INTERPOLATION_ERROR * np.abs(exact).max():
                    return True
        return False


class Plane:
    """The samples `index` of `points` (T, 3), all at one z, from a lattice's groups at `offsets_mm`."""

    def __init__(
        self, wave: SphericalWave, offsets_mm: Real, axes: Sequence[Axis], points: Real, index: Index
    ) -> None:
        self._wave, self._offsets_mm, self._axes, self.index = wave, offsets_mm, axes, index
        self._x, self._y, self._z = points[index, 0], points[index, 1], points[index[0], 2]
        self._on = axes[0].holds(self._x) & axes[1].holds(self._y)
        self._first, sizes = [], []
        for axis, places in zip(axes, (self._x, self._y), strict=True):
            nodes = axis.first_nodes(np.array([places.min(), places.max()]))
            self._first.append(nodes[0])
            sizes.append(fft.next_fast_len(axis.count + int(np.ptp(nodes) + axis.width) // axis.refinement))
        self.size = sizes[0], sizes[1]  # of the sources' FFT
        self._fine = sizes[0] * axes[0].refinement, sizes[1] * axes[1].refinement
        count = float(self._fine[0]) * self._fine[1]
        stencils = STENCIL_COST * axes[0].width * axes[1].width * np.count_nonzero(~self._on)
        cost = fft_cost(1.5, count) + GATHER_COST * len(index) + stencils
        self.cost = cost if count <= MOST_NODES else np.inf

    def forward(self, spectrum: Complex, out: Complex) -> None:
        """Add to `out` (T,) the field of sources whose FFT is `spectrum` (S, *size)."""
        product = np.zeros(self._fine, complex)
        _multiply(spectrum, self._transfer, product, False)
        nodes = fft.ifft2(product, norm="forward", overwrite_x=True)
        self._sparse.gather(nodes, out[None])
        if not self._on.all():
            _interpolate(nodes.view(float), *self._stencils, out)

    def adjoint(self, field: Complex, spectrum: Complex) -> None:
        nodes = np.empty(self._fine, complex)
        self._sparse.scatter(field[None], nodes)
        if not self._on.all():
            _interpolate_adjoint(field, *self._stencils, nodes.view(float))
        _multiply(spectrum, self._transfer, fft.fft2(nodes, overwrite_x=True), True)

    @cached_property
    def _transfer(self) -> Complex:
        """FFTs (S, *fine) of the wave, laid out so that the plane's first node comes out at index 0."""
        distances = []
        for axis, first, size in zip(self._axes, self._first, self._fine, strict=True):
            back = (axis.count - 1) * axis.refinement
            steps = (np.arange(size) + back) % size - back
            distances.append(axis.origin + (first + steps + back / 2) * axis.step)
        waves = [self._wave.on_grid(distances[0] - x, distances[1] - y, self._z) for x, y in self._offsets_mm]
        return fft.fft2(np.array(waves), norm="forward", overwrite_x=True)

    @cached_property
    def _sparse(self) -> SparseMatrix:
        i, j = (
            np.rint((places[self._on] - axis.origin) / axis.step).astype(int) - first
            for axis, places, first in zip(self._axes, (self._x, self._y), self._first, strict=True)
        )
        return SparseMatrix(self.index[self._on], i * self._fine[1] + j)

    @cached_property
    def _stencils(self) -> tuple[Index, Index, Index, Real, Real]:
        (along_x, along_y), x, y = self._axes, self._x[~self._on], self._y[~self._on]
        i, j = along_x.first_nodes(x) - self._first[0], along_y.first_nodes(y) - self._first[1]
        return self.index[~self._on], i, j, along_x.stencils(x), along_y.stencils(y)


class Convolution:
    """Planes of one `size`, which share the FFT of the sources (B, S, N)."""

    def __init__(self, lattice: Lattice, planes: Sequence[Plane]) -> None:
        self._lattice, self._planes, self._size = lattice, planes, planes[0].size
        self.cost = sum(plane.cost for plane in planes)

    def forward(self, sources: Complex, out: Complex) -> None:
        grid = np.zeros((sources.shape[1], *self._lattice.shape), complex)
        for groups, field in zip(sources, out, strict=True):
            grid[:, self._lattice.ix, self._lattice.iy] = groups
            spectrum = fft.fft(fft.fft(grid, self._size[0], axis=1), self._size[1], axis=2)
            for plane in self._planes:
                plane.forward(spectrum, field)

    def adjoint(self, field: Complex, out: Complex) -> None:
        for values, groups in zip(field, out, strict=True):
            spectrum = np.zeros((len(groups), *self._size), complex)
            for plane in self._planes:
                plane.adjoint(values, spectrum)
            columns = fft.ifft(spectrum, axis=2, norm="forward", overwrite_x=True)
            columns = columns[..., : self._lattice.shape[1]]
            groups += fft.ifft(columns, axis=1, norm="forward")[:, self._lattice.ix, self._lattice.iy]


@kernel
def _multiply(spectrum: Complex, transfer: Complex, product: Complex, adjoint: bool) -> None:
    """product (*fine) += sum_s spectrum[s] transfer[s], or the adjoint into `spectrum` (S, *size).

    On finer nodes the lattice's spectrum repeats.
    """
    groups, rows, columns = spectrum.shape
    for s in range(groups):
        for i in range(len(product)):
            for start in range(0, product.shape[1], columns):
                coarse, gain, fine = spectrum[s, i % rows], transfer[s, i, start:], product[i, start:]
                if adjoint:
                    for j in range(columns):
                        coarse[j] += fine[j] * gain[j].conjugate()
                else:
                    for j in range(columns):
                        fine[j] += coarse[j] * gain[j]


@kernel
def _interpolate(
    nodes: Real, index: Index, i: Index, j: Index, along_x: Real, along_y: Real, out: Complex
) -> None:
    """out[index[t]] += sum_ab along_x[t, a] along_y[t, b] nodes[i[t] + a, j[t] + b], viewed as reals."""
    for t in range(len(index)):
        real = imaginary = 0.0
        for a in range(along_x.shape[1]):
            row = nodes[i[t] + a, 2 * j[t] :]
            for b in range(along_y.shape[1]):
                weight = along_x[t, a] * along_y[t, b]
                real += weight * row[2 * b]
                imaginary += weight * row[2 * b + 1]
        out[index[t]] += complex(real, imaginary)


@kernel
def _interpolate_adjoint(
    field: Complex, index: Index, i: Index, j: Index, along_x: Real, along_y: Real, nodes: Real
) -> None:
    """nodes[i[t] + a, j[t] + b] += along_x[t, a] along_y[t, b] field[index[t]], viewed as reals."""
    line = np.empty(2 * along_y.shape[1])
    for t in range(len(index)):
        value = field[index[t]]
        for b in range(along_y.shape[1]):
            line[2 * b], line[2 * b + 1] = along_y[t, b] * value.real, along_y[t, b] * value.imag
        for a in range(along_x.shape[1] if value else 0):
            row, weight = nodes[i[t] + a, 2 * j[t] :], along_x[t, a]
            for b in range(len(line)):
                row[b] += weight * line[b]
