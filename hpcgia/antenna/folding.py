"""A lattice's far field in two steps, so that ranks can share the larger one.

Within a narrow window, the sum along a lattice row (one x, all y) needs only a few numbers: the row is folded
into them, with no need of any other row. The sum across the folded rows then gives the field.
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


class RowFolder:
    """Folds n elements that fill some rows. `along_y` (S, ny, Ry) has the window's functions of y, and
    `gains` (S, n) the phases of its centre; `row` and `column` (n,) count from the first of each.
    """

    def __init__(self, along_y: Real, row: Index, column: Index, gains: Complex) -> None:
        self._along_y, self._rows = along_y, int(row.max()) + 1
        self._taps = [Taps(np.arange(len(row)), column * self._rows + row, each) for each in gains]
        self._count = len(row)

    def forward(self, sources: Complex) -> Complex:
        """(Pol, C, rows, Ry) from sources (Pol, C, n)."""
        (groups, columns, rank), polarizations = self._along_y.shape, len(sources)
        sources = sources.reshape(polarizations, groups, -1, self._count)
        grid = np.empty((sources.shape[2], columns, self._rows), complex)
        folded = np.empty((*sources.shape[:3], self._rows, rank), complex)
        for pol, group in np.ndindex(polarizations, groups):
            self._taps[group].write(sources[pol, group], grid)
            folded[pol, group] = (self._along_y[group].T @ grid.view(float)).view(complex).swapaxes(1, 2)
        return folded.reshape(polarizations, -1, self._rows, rank)

    def adjoint(self, folded: Complex) -> Complex:
        (groups, _, rank), polarizations = self._along_y.shape, len(folded)
        folded = np.ascontiguousarray(
            folded.reshape(polarizations, groups, -1, self._rows, rank).swapaxes(3, 4)
        )
        sources = np.zeros((*folded.shape[:3], self._count), complex)
        for pol, group in np.ndindex(polarizations, groups):
            grid = (self._along_y[group] @ folded[pol, group].view(float)).view(complex)
            self._taps[group].read(grid, sources[pol, group])
        return sources.reshape(polarizations, -1, self._count)


class Folding:
    """The two steps to the samples of `far_field`, or to any others within their box."""

    def __init__(self, far_field: FarField) -> None:
        self.aperture = aperture = far_field.aperture
        assert aperture.elements.lattice is not None
        self._lattice, self._k = aperture.elements.lattice, wavenumber(aperture.frequency_ghz)
        self.window = Window(
            aperture.elements, aperture.offsets_mm, self._k * far_field.u, self._k * far_field.v
        )

    def folder(self, elements: slice) -> RowFolder:
        """The first step, for elements that make up whole rows."""
        row = self._numbers[0][elements]
        column = self._numbers[1][elements]
        (along_x, along_y), (x, y) = self.window.axes, (places[:, elements] for places in self.window.places)
        gains = np.exp(-1j * (along_x.k_centre * x + along_y.k_centre * y))
        columns = self._functions[1][:, column.min() : column.max() + 1].copy()
        return RowFolder(columns, row - row[0], column - column.min(), gains)

    def radiator(self, far_field: FarField) -> "FoldedField":
        """The second step, to the samples of `far_field`."""
        kx, ky = self._k * far_field.u, self._k * far_field.v
        across = _AcrossRows(self.window, self._functions[0], kx, ky)
        return FoldedField(far_field, PlaneWaveSum([across], len(self._functions[0]), across.size, len(kx)))

    def cost(self, far_field: FarField) -> float:
        """That of the second step, as `far_field.waves.cost` is of both, without finding the factors."""
        kx, ky = self._k * far_field.u, self._k * far_field.v
        rows, (rank_x, rank_y) = len(self.aperture.offsets_mm) * self._lattice.shape[0], self.window.ranks
        moving = _MESSAGE_COST * rows * rank_y
        return (
            4 * rows * rank_x * rank_y + moving + WindowSamples(self.window, kx, ky, np.arange(len(kx))).cost
        )

    @cached_property
    def _numbers(self) -> list[Index]:
        """Each element's row and column, among those that are not empty."""
        return [
            np.cumsum(np.bincount(index) > 0)[index] - 1 for index in (self._lattice.ix, self._lattice.iy)
        ]

    @cached_property
    def _functions(self) -> list[Real]:
        """The window's functions at the rows (S, nx, Rx) and at the columns (S, ny, Ry)."""
        functions = []
        for axis, places, number in zip(self.window.axes, self.window.places, self._numbers, strict=True):
            distinct = np.empty((len(places), number.max() + 1))
            distinct[:, number] = places
            functions.append(axis.of_place(distinct))
        return functions


_MESSAGE_COST = 200.0  # of taking in one complex number, in floating-point operations of a matrix product


class FoldedField(FarField):
    """A far field whose sources are folded rows, (Pol, C, nx Ry). It has no dense rows and no tables."""

    def __init__(self, like: FarField, waves: PlaneWaveSum) -> None:
        super().__init__(like.aperture, like.u, like.v, like.step, like.boresight_deg)
        self.waves = waves


class _AcrossRows:
    """A method of `sums`, whose sources are folded rows (S, K, nx Ry)."""

    def __init__(self, window: Window, along_x: Real, kx: Real, ky: Real) -> None:
        self._along_x, self._phases = along_x, window.phases
        self._samples = WindowSamples(window, kx, ky, np.arange(len(kx)))
        self.size, self.cost = along_x.shape[1] * self._phases.shape[1], self._samples.cost

    def forward(self, sources: Complex, out: Complex) -> None:
        rows = sources.reshape(*sources.shape[:2], self._along_x.shape[1], -1).view(float)
        block = (self._along_x.swapaxes(1, 2)[:, None] @ rows).sum(0).view(complex)
        self._samples.evaluate(block * self._phases, out)

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        block = np.ascontiguousarray(self._samples.project(spectra) * self._phases.conj())
        out += (self._along_x[:, None] @ block.view(float)).view(complex).reshape(out.shape)
