"""Plane-wave sums by fast Fourier transforms: FFTW on its grid, FINUFFT anywhere.

Each class serves the samples `index` of (kx, ky), in radians per mm; see `sums` for the interface.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hpcgia.antenna.elements import Elements, Lattice
from hpcgia.antenna.sparse_matrix import SparseMatrix
from hpcgia.arrays import Complex, Index, Real

TOLERANCE = 1e-12  # near rounding, so that a pattern does not depend on which sum was chosen
# Times of the inner steps, in floating-point operations of a matrix product. They choose among the sums.
BUTTERFLY_COST, GATHER_COST, SPREAD_COST = 28.0, 120.0, 9000.0


def fft_cost(count: float, length: float) -> float:
    return BUTTERFLY_COST * count * length * np.log2(length + 1)


class GridSum:
    """Samples at multiples of 2 pi / (`size` x period), by an FFT pruned of unused rows and columns."""

    def __init__(
        self, lattice: Lattice, offsets_mm: Real, kx: Real, ky: Real, index: Index, size: tuple[int, int]
    ) -> None:
        self._lattice, self._offsets_mm, self._size = lattice, offsets_mm, size
        self._kx, self._ky, self._index = kx, ky, index
        self._columns = np.flatnonzero(np.bincount(self._bins(1)))
        transforms = fft_cost(lattice.shape[0], size[1]) + fft_cost(len(self._columns), size[0])
        self.cost = len(offsets_mm) * (transforms + GATHER_COST * (len(index) + len(lattice.ix)))

    def forward(self, sources: Complex, out: Complex) -> None:
        (first, _), (second, _) = self._plans
        nx = self._lattice.shape[0]
        second.input_array[:, nx:] = 0
        for group, sparse in zip(sources, self._to_samples, strict=True):
            for c in range(len(group)):
                self._to_elements.scatter(group[c : c + 1], first.input_array)
                first.execute()
                second.input_array[:, :nx] = first.output_array.T[self._columns]
                second.execute()
                sparse.gather(second.output_array, out[c : c + 1])

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        (_, first), (_, second) = self._plans
        first.input_array.fill(0)
        for group, sparse in zip(out, self._to_samples, strict=True):
            for c in range(len(group)):
                sparse.scatter(spectra[c : c + 1], second.input_array)
                second.execute()
                first.input_array.T[self._columns] = second.output_array[:, : self._lattice.shape[0]]
                first.execute()
                self._to_elements.gather(first.output_array, group[c : c + 1])

    def _bins(self, axis: int) -> Index:
        """Periods above half a wavelength see more than one turn of the FFT, so bins wrap round."""
        turns = (self._kx, self._ky)[axis][self._index] * self._lattice.period_mm[axis] / (2 * np.pi)
        return np.rint(turns * self._size[axis]).astype(int) % self._size[axis]

    @cached_property
    def _to_elements(self) -> SparseMatrix:
        ix, iy = self._lattice.ix, self._lattice.iy
        return SparseMatrix(np.arange(len(ix)), ix * self._size[1] + iy)

    @cached_property
    def _to_samples(self) -> list[SparseMatrix]:
        cells = np.searchsorted(self._columns, self._bins(1)) * self._size[0] + self._bins(0)
        corner = -(np.array(self._lattice.shape) - 1) / 2 * self._lattice.period_mm
        return _shifted(self._kx, self._ky, self._index, cells, corner + self._offsets_mm)

    @cached_property
    def _plans(self) -> list[tuple[Any, Any]]:
        """The sum and its adjoint along y, then along x. Measured plans would differ from run to run."""
        import pyfftw

        plans = []
        for shape in ((self._lattice.shape[0], self._size[1]), (len(self._columns), self._size[0])):
            space, spectrum = pyfftw.zeros_aligned(shape, complex), pyfftw.zeros_aligned(shape, complex)
            forward = pyfftw.FFTW(space, spectrum, direction="FFTW_BACKWARD", flags=["FFTW_ESTIMATE"])
            plans.append((forward, pyfftw.FFTW(spectrum, space, flags=["FFTW_ESTIMATE"])))
        return plans


class NonUniformSum:
    """Any samples, by a non-uniform FFT: of type 2 from a lattice, else of type 3.

    See Barnett, Magland and af Klinteberg (SIAM J. Sci. Comput. 41, 2019).
    """

    def __init__(self, elements: Elements, offsets_mm: Real, kx: Real, ky: Real, index: Index) -> None:
        self._elements, self._offsets_mm = elements, offsets_mm
        self._kx, self._ky, self._index = kx, ky, index
        if elements.lattice:
            self._shape: tuple[int, ...] = elements.lattice.shape
            points, nodes = len(index), 4.0 * self._shape[0] * self._shape[1]
        else:
            self._shape = (len(elements),)
            widths = np.ptp(kx[index]) * np.ptp(elements.x_mm), np.ptp(ky[index]) * np.ptp(elements.y_mm)
            points, nodes = len(index) + len(elements), 4 * np.prod(np.divide(widths, np.pi) + 16)
        self.cost = len(offsets_mm) * (SPREAD_COST * points + fft_cost(1.5, nodes))

    def forward(self, sources: Complex, out: Complex) -> None:
        plan, to_elements, to_samples = self._set_up
        modes = np.empty(self._shape, complex)
        for group, sparse in zip(sources, to_samples, strict=True):
            for c in range(len(group)):
                to_elements.scatter(group[c : c + 1], modes)
                sparse.gather(plan.execute(modes), out[c : c + 1])

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        plan, to_elements, to_samples = self._set_up
        values = np.empty(len(self._index), complex)
        for group, sparse in zip(out, to_samples, strict=True):
            for c in range(len(group)):
                sparse.scatter(spectra[c : c + 1], values)
                to_elements.gather(plan.execute_adjoint(values), group[c : c + 1])

    @cached_property
    def _set_up(self) -> tuple[Any, SparseMatrix, list[SparseMatrix]]:
        import finufft

        elements, lattice = self._elements, self._elements.lattice
        kx, ky, each = self._kx[self._index], self._ky[self._index], np.arange(len(elements))
        # Several threads would add in an order that changes from run to run.
        options: dict[str, Any] = {"eps": TOLERANCE, "isign": 1, "nthreads": 1, "upsampfac": 2.0}
        if lattice:
            plan = finufft.Plan(2, lattice.shape, **options)
            plan.setpts(kx * lattice.period_mm[0], ky * lattice.period_mm[1])
            cells = lattice.ix * lattice.shape[1] + lattice.iy
            origin = (1 - np.array(lattice.shape) % 2) / 2 * lattice.period_mm  # where mode 0 stands
        else:
            plan = finufft.Plan(3, 2, **options)
            plan.setpts(elements.x_mm, elements.y_mm, s=kx, t=ky)
            cells, origin = each, np.zeros(2)
        sparse = _shifted(self._kx, self._ky, self._index, np.arange(len(kx)), origin + self._offsets_mm)
        return plan, SparseMatrix(each, cells), sparse


def _shifted(kx: Real, ky: Real, index: Index, cells: Index, origins_mm: Real) -> list[SparseMatrix]:
    return [SparseMatrix(index, cells, np.exp(1j * (kx[index] * x + ky[index] * y))) for x, y in origins_mm]
