"""A lattice's far field in two steps, so that ranks can share the larger one.

Within a narrow window, all that some elements radiate folds into one small block of coefficients, with no
need of any other element. The sum of the blocks then gives the field.
"""

from functools import cached_property

import numpy as np

from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.sums import PlaneWaveSum
from hpcgia.antenna.taps import Taps
from hpcgia.antenna.window import Window
from hpcgia.antenna.window_sum import WindowSamples
from hpcgia.arrays import Complex, Index, Real
from hpcgia.units import wavenumber

# Of the field's peak. The root's work grows with the digits, so blocks travel in single precision too. That
# is ample for a search, and the verification has its own sum.
TOLERANCE = 1e-7
_MESSAGE_COST = 100.0  # of taking in one complex number, in floating-point operations of a matrix product


class Folder:
    """Folds n elements that lie in a few rows of the lattice (values of x) and many columns.

    `along_x` (S, rows, Rx) and `along_y` (S, columns, Ry) are the window's functions, `row` and `column` (n,)
    index them, and `gains` (S, n) are the phases of the window's centre.
    """

    def __init__(self, along_x: Real, along_y: Real, row: Index, column: Index, gains: Complex) -> None:
        self._along_x, self._along_y = along_x.reshape(-1, along_x.shape[2]), along_y
        self._rows, self._count = along_x.shape[1], len(row)
        self._taps = [Taps(np.arange(len(row)), column * self._rows + row, each) for each in gains]

    def forward(self, sources: Complex) -> Complex:
        """The block (Pol, K, Rx, Ry) of sources (Pol, C, n)."""
        groups, columns, rank = self._along_y.shape
        sources = sources.reshape(len(sources), groups, -1, self._count)
        polarizations, _, size, _ = sources.shape
        grid = np.empty((size, columns, self._rows), complex)
        rows = np.empty((polarizations, size, groups, self._rows, rank), complex)
        for pol, group in np.ndindex(polarizations, groups):
            self._taps[group].write(sources[pol, group], grid)
            rows[pol, :, group] = (self._along_y[group].T @ grid.view(float)).view(complex).swapaxes(1, 2)
        block = self._along_x.T @ rows.reshape(polarizations, size, -1, rank).view(float)
        return block.view(complex).astype(np.complex64)

    def adjoint(self, block: Complex) -> Complex:
        groups, (polarizations, size, _, rank) = len(self._along_y), block.shape
        rows = (
            (self._along_x @ block.astype(complex).view(float))
            .view(complex)
            .reshape(polarizations, size, groups, -1, rank)
        )
        sources = np.zeros((polarizations, groups, size, self._count), complex)
        for pol, group in np.ndindex(polarizations, groups):
            by_column = np.ascontiguousarray(rows[pol, :, group].swapaxes(1, 2)).view(float)
            self._taps[group].read((self._along_y[group] @ by_column).view(complex), sources[pol, group])
        return sources.reshape(polarizations, -1, self._count)


class Folding:
    """The two steps to the samples of `far_field`, or to any others within their box."""

    def __init__(self, far_field: FarField) -> None:
        self._aperture = aperture = far_field.aperture
        self._k = self._wavenumbers(far_field)
        self._window = Window(aperture.elements, aperture.offsets_mm, *self._k, TOLERANCE)

    def cost(self, blocks: int) -> float:
        """That of adding up so many blocks and of the second step, in the units of a plane-wave sum's."""
        samples = WindowSamples(self._window, *self._k, np.arange(len(self._k[0])))
        return samples.cost + _MESSAGE_COST * blocks * float(np.prod(self._window.ranks))

    def folder(self, elements: slice) -> Folder:
        """The first step, for some consecutive elements."""
        functions, numbers = [], []
        for everywhere, (_, number) in zip(self._functions, self._aperture.elements.coordinates, strict=True):
            first, last = number[elements].min(), number[elements].max()
            functions.append(everywhere[:, first : last + 1].copy())
            numbers.append(number[elements] - first)
        return Folder(functions[0], functions[1], numbers[0], numbers[1], self._window.gains(elements))

    def radiator(self, far_field: FarField) -> "FoldedField":
        """The second step, to the samples of `far_field`."""
        return FoldedField(far_field, _FromBlock(self._window, *self._wavenumbers(far_field)))

    @cached_property
    def _functions(self) -> list[Real]:
        return [axis.of_place(x) for axis, x in zip(self._window.axes, self._window.places, strict=True)]

    @staticmethod
    def _wavenumbers(far_field: FarField) -> tuple[Real, Real]:
        k = wavenumber(far_field.aperture.frequency_ghz)
        return k * far_field.u, k * far_field.v


class _FromBlock:
    """A method of `sums`, whose sources are a block as (1, K, Rx Ry)."""

    def __init__(self, window: Window, kx: Real, ky: Real) -> None:
        self.phases, self._samples = window.phases, WindowSamples(window, kx, ky, np.arange(len(kx)))
        self.cost = self._samples.cost

    def forward(self, sources: Complex, out: Complex) -> None:
        self._samples.evaluate(sources.reshape(-1, *self.phases.shape) * self.phases, out)

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        out += (self._samples.project(spectra) * self.phases.conj()).reshape(out.shape)


class FoldedField(FarField):
    """A far field whose sources are a block (Pol, K, Rx, Ry). It has no dense rows and no tables."""

    def __init__(self, like: FarField, method: _FromBlock) -> None:
        super().__init__(like.aperture, like.u, like.v, like.step, like.boresight_deg)
        self.waves, self._shape = (
            PlaneWaveSum([method], 1, method.phases.size, len(self.u)),
            method.phases.shape,
        )

    def adjoint(self, field: Complex) -> Complex:
        return super().adjoint(field).reshape(len(field), -1, *self._shape).astype(np.complex64)
