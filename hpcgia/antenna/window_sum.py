"""Plane-wave sums in the low-rank form of `window`.

Matrix products take the sources to a small block of coefficients, and that block to the samples.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.fourier_sums import TAP_COST
from hpcgia.antenna.taps import Taps
from hpcgia.antenna.window import Window
from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.compiled import kernel

CACHE_ENTRIES = 32768
MOST_ENTRIES = 2**25  # in the factors of points on no grid
Basis = Callable[[Real], Real]


class WindowSamples:
    """The sample side: between a block (K, Rx, Ry) and the samples `index` of (kx, ky), within the window."""

    def __init__(self, window: Window, kx: Real, ky: Real, index: Index) -> None:
        self._window, self._k, self._index = window, (kx[index], ky[index]), index
        self._layout = _Layout.of([np.unique(k, return_inverse=True) for k in self._k])
        self.cost = self._layout.cost(*window.ranks)

    def evaluate(self, block: Complex, out: Complex) -> None:
        """Add the block's values at the samples to `out` (K, T)."""
        for piece in self._pieces:
            piece.evaluate(block, out)

    def project(self, spectra: Complex) -> Complex:
        """The conjugate transpose of `evaluate`."""
        return np.sum([piece.project(spectra) for piece in self._pieces], axis=0)

    @cached_property
    def _pieces(self) -> list["_Product | _Loose"]:
        (along_x, along_y), (kx, ky) = self._window.axes, self._k
        gains = np.exp(
            1j * ((kx - along_x.k_centre) * along_x.centre + (ky - along_y.k_centre) * along_y.centre)
        )
        return self._layout.pieces((0, 0), along_x.of_k, along_y.of_k, self._index, gains)


class WindowSum:
    """Serves the samples `index` of (kx, ky), in radians per mm; see `sums` for the interface."""

    def __init__(self, elements: Elements, offsets_mm: Real, kx: Real, ky: Real, index: Index) -> None:
        self._offsets_mm = offsets_mm
        self._window = window = Window(elements, offsets_mm, kx[index], ky[index])
        self._layout = _Layout.of(elements.coordinates)
        self._samples = WindowSamples(window, kx, ky, index)
        self.cost = len(offsets_mm) * self._layout.cost(*window.ranks) + self._samples.cost

    def forward(self, sources: Complex, out: Complex) -> None:
        groups = zip(self._element_sides, sources, strict=True)
        block = self._window.phases * sum(piece.project(group) for side, group in groups for piece in side)
        self._samples.evaluate(block, out)

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        block = self._samples.project(spectra) * self._window.phases.conj()
        for side, group in zip(self._element_sides, out, strict=True):
            for piece in side:
                piece.evaluate(block, group)

    @cached_property
    def _element_sides(self) -> list[list["_Product | _Loose"]]:
        (along_x, along_y), each = self._window.axes, np.arange(len(self._layout.on_product))
        return [
            self._layout.pieces(shift, along_x.of_place, along_y.of_place, each, gains)
            for shift, gains in zip(self._offsets_mm, self._window.gains(), strict=True)
        ]


class _Layout(NamedTuple):
    """Which points lie on a product of a few x and a few y values, and how many such values there are.

    `coordinates` has, for x and for y, the distinct values and each point's index among them.
    """

    coordinates: list[tuple[Real, Index]]
    on_product: Mask
    shape: tuple[int, int]

    @classmethod
    def of(cls, coordinates: list[tuple[Real, Index]]) -> "_Layout":
        (_, ix), (_, iy) = coordinates
        on = (np.bincount(ix)[ix] > 2) & (np.bincount(iy)[iy] > 2)
        for _ in range(2):  # a symmetric rim repeats its values a few times, which makes no grid
            on &= (np.bincount(ix, on)[ix] > 4) & (np.bincount(iy, on)[iy] > 4)
        nx, ny = (int(np.count_nonzero(np.bincount(i, on))) for i in (ix, iy))
        if nx * ny > 16 * on.sum():
            return cls(coordinates, np.zeros_like(on), (0, 0))
        return cls(coordinates, on, (nx, ny))

    def cost(self, rank_x: float, rank_y: float) -> float:
        (nx, ny), loose = self.shape, np.count_nonzero(~self.on_product)
        if loose * (rank_x + rank_y) > MOST_ENTRIES:
            return np.inf
        products = rank_x * ny * (4 * nx + 8 * rank_y) + loose * rank_y * (4 * rank_x + 40)
        return products + TAP_COST * len(self.on_product)

    def pieces(
        self, shift: tuple[float, float], of_x: Basis, of_y: Basis, index: Index, gains: Complex
    ) -> list["_Product | _Loose"]:
        """The maps for the points, moved by `shift`."""
        (xs, ix), (ys, iy) = self.coordinates
        xs, ys, on, off = xs + shift[0], ys + shift[1], self.on_product, ~self.on_product
        pieces: list[_Product | _Loose] = []
        if on.any():
            used_x, used_y = np.bincount(ix, on) > 0, np.bincount(iy, on) > 0
            cells = (np.cumsum(used_x) - 1)[ix[on]] * self.shape[1] + (np.cumsum(used_y) - 1)[iy[on]]
            pieces.append(_Product(of_x(xs[used_x]), of_y(ys[used_y]), Taps(index[on], cells, gains[on])))
        if off.any():
            taps = Taps(index[off], np.arange(off.sum()), gains[off])
            pieces.append(_Loose(of_x(xs[ix[off]]), of_y(ys[iy[off]]), taps))
        return pieces


class _Product:
    """Taps on the grid of all x and all y, whose values are `left` (nx, Rx) block `right` (ny, Ry)."""

    def __init__(self, left: Real, right: Real, taps: Taps) -> None:
        self._left, self._right, self._taps = left, right.astype(complex), taps
        self._grid = np.empty((len(left), len(right)), complex)

    def evaluate(self, block: Complex, values: Complex) -> None:
        partial = (block.reshape(-1, block.shape[2]) @ self._right.T).reshape(*block.shape[:2], -1)
        for c in range(len(block)):
            np.matmul(self._left, partial[c].view(float), out=self._grid.view(float))
            self._taps.read(self._grid, values[c : c + 1])

    def project(self, values: Complex) -> Complex:
        partial = np.empty((len(values), self._left.shape[1], len(self._right)), complex)
        for c in range(len(values)):
            self._taps.write(values[c : c + 1], self._grid)
            np.matmul(self._left.T, self._grid.view(float), out=partial[c].view(float))
        return (partial.reshape(-1, len(self._right)) @ self._right).reshape(*partial.shape[:2], -1)


class _Loose:
    """The same map as `_Product`, point by point: `left` and `right` have a row for each."""

    def __init__(self, left: Real, right: Real, taps: Taps) -> None:
        self._left, self._right, self._taps = left, right, taps

    def evaluate(self, block: Complex, values: Complex) -> None:
        planar = np.stack([block.real, block.imag], axis=1).transpose(2, 0, 1, 3).reshape(block.shape[1], -1)
        points = np.empty((len(block), len(self._left)), complex)
        for part in self._parts(len(block)):
            _dot_rows(self._left[part] @ planar, self._right, part.start, points)
        self._taps.read(points, values)

    def project(self, values: Complex) -> Complex:
        points = np.empty((len(values), len(self._left)), complex)
        self._taps.write(values, points)
        planar = np.zeros((self._left.shape[1], len(values) * 2 * self._right.shape[1]))
        for part in self._parts(len(values)):
            live = part.start + np.flatnonzero(points[:, part].any(0))  # a gradient is zero inside the mask
            planar += self._left[live].T @ _outer_rows(points, self._right, live)
        split = planar.reshape(len(planar), len(values), 2, -1).transpose(2, 1, 0, 3)
        return split[0] + 1j * split[1]

    def _parts(self, batch: int) -> list[slice]:
        size = max(128, CACHE_ENTRIES // (batch * self._right.shape[1]))
        return [slice(start, start + size) for start in range(0, len(self._left), size)]


@kernel
def _dot_rows(partial: Real, right: Real, start: int, points: Complex) -> None:
    rank = right.shape[1]
    planar = partial.reshape(len(partial), len(points), 2, rank)
    for i in range(len(partial)):
        row = right[start + i]
        for c in range(len(points)):
            real = imaginary = 0.0
            for r in range(rank):
                real += planar[i, c, 0, r] * row[r]
                imaginary += planar[i, c, 1, r] * row[r]
            points[c, start + i] = complex(real, imaginary)


@kernel
def _outer_rows(points: Complex, right: Real, rows: Index) -> Real:
    planar = np.empty((len(rows), len(points), 2, right.shape[1]))
    for i in range(len(rows)):
        row = right[rows[i]]
        for c in range(len(points)):
            value = points[c, rows[i]]
            for r in range(len(row)):
                planar[i, c, 0, r] = value.real * row[r]
                planar[i, c, 1, r] = value.imag * row[r]
    return planar.reshape(len(rows), len(points) * 2 * right.shape[1])
