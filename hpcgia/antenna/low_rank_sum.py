"""Plane-wave sums in the low-rank form of `low_rank`.

Matrix products take the sources to a small block (K, Rx, Ry) of coefficients, and that block to the samples.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.fourier_sums import GATHER_COST
from hpcgia.antenna.low_rank import Window
from hpcgia.antenna.sparse_matrix import SparseMatrix
from hpcgia.arrays import Complex, Index, Mask, Real
from hpcgia.compiled import kernel

CACHE_ENTRIES = 32768  # scattered points go in batches whose partial sums stay in the processor's cache
MOST_ENTRIES = 2**25  # in the factors of scattered points, which holds them to 256 MiB
Basis = Callable[[Real], Real]


class LowRankSum:
    """Serves the samples `index` of (kx, ky), in radians per mm; see `sums` for the interface."""

    def __init__(self, elements: Elements, offsets_mm: Real, kx: Real, ky: Real, index: Index) -> None:
        self._offsets_mm, self._k, self._index = offsets_mm, (kx[index], ky[index]), index
        self._window = window = Window(elements, offsets_mm, *self._k)
        self._elements = _Points.of(elements.coordinates)
        self._samples = _Points.of([np.unique(k, return_inverse=True) for k in self._k])
        self.cost = len(offsets_mm) * self._elements.cost(*window.ranks) + self._samples.cost(*window.ranks)

    def forward(self, sources: Complex, out: Complex) -> None:
        groups = zip(self._to_elements, sources, strict=True)
        block = self._window.phases * sum(part.project(group) for maps, group in groups for part in maps)
        for part in self._to_samples:
            part.evaluate(block, out)

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        block = sum(part.project(spectra) for part in self._to_samples) * self._window.phases.conj()
        for maps, group in zip(self._to_elements, out, strict=True):
            for part in maps:
                part.evaluate(block, group)

    @cached_property
    def _to_elements(self) -> list[list["_TensorGrid | _Scattered"]]:
        (along_x, along_y), each = self._window.axes, np.arange(len(self._elements.on_grid))
        return [
            self._elements.maps(shift, along_x.of_place, along_y.of_place, each, gains)
            for shift, gains in zip(self._offsets_mm, self._window.gains(), strict=True)
        ]

    @cached_property
    def _to_samples(self) -> list["_TensorGrid | _Scattered"]:
        (x, y), (kx, ky) = self._window.axes, self._k
        gains = np.exp(1j * ((kx - x.k_centre) * x.centre + (ky - y.k_centre) * y.centre))
        return self._samples.maps((0, 0), x.of_k, y.of_k, self._index, gains)


class _Points(NamedTuple):
    """Which points lie on a tensor grid of a few x and a few y values, and how many such values there are.

    `coordinates` has, for x and for y, the distinct values and each point's index among them.
    """

    coordinates: list[tuple[Real, Index]]
    on_grid: Mask
    shape: tuple[int, int]

    @classmethod
    def of(cls, coordinates: list[tuple[Real, Index]]) -> "_Points":
        (_, ix), (_, iy) = coordinates
        on = (np.bincount(ix)[ix] > 2) & (np.bincount(iy)[iy] > 2)
        for _ in range(2):  # a symmetric rim repeats its values a few times, which makes no grid
            on &= (np.bincount(ix, on)[ix] > 4) & (np.bincount(iy, on)[iy] > 4)
        nx, ny = (int(np.count_nonzero(np.bincount(i, on))) for i in (ix, iy))
        if nx * ny > 16 * on.sum():
            return cls(coordinates, np.zeros_like(on), (0, 0))
        return cls(coordinates, on, (nx, ny))

    def cost(self, rank_x: float, rank_y: float) -> float:
        (nx, ny), scattered = self.shape, np.count_nonzero(~self.on_grid)
        if scattered * (rank_x + rank_y) > MOST_ENTRIES:
            return np.inf
        products = rank_x * ny * (4 * nx + 8 * rank_y) + scattered * rank_y * (4 * rank_x + 40)
        return products + GATHER_COST * len(self.on_grid)

    def maps(
        self, shift: tuple[float, float], of_x: Basis, of_y: Basis, index: Index, gains: Complex
    ) -> list["_TensorGrid | _Scattered"]:
        """The maps for the points, moved by `shift`."""
        (xs, ix), (ys, iy) = self.coordinates
        xs, ys, on, off = xs + shift[0], ys + shift[1], self.on_grid, ~self.on_grid
        maps: list[_TensorGrid | _Scattered] = []
        if on.any():
            used_x, used_y = np.bincount(ix, on) > 0, np.bincount(iy, on) > 0
            cells = (np.cumsum(used_x) - 1)[ix[on]] * self.shape[1] + (np.cumsum(used_y) - 1)[iy[on]]
            sparse = SparseMatrix(index[on], cells, gains[on])
            maps.append(_TensorGrid(of_x(xs[used_x]), of_y(ys[used_y]), sparse))
        if off.any():
            sparse = SparseMatrix(index[off], np.arange(off.sum()), gains[off])
            maps.append(_Scattered(of_x(xs[ix[off]]), of_y(ys[iy[off]]), sparse))
        return maps


class _TensorGrid:
    """`evaluate` adds left (nx, Rx) block right^T (Ry, ny) at the points. `project` is its adjoint."""

    def __init__(self, left: Real, right: Real, sparse: SparseMatrix) -> None:
        self._left, self._right, self._sparse = left, right.astype(complex), sparse
        self._grid = np.empty((len(left), len(right)), complex)

    def evaluate(self, block: Complex, values: Complex) -> None:
        partial = (block.reshape(-1, block.shape[2]) @ self._right.T).reshape(*block.shape[:2], -1)
        for c in range(len(block)):
            np.matmul(self._left, partial[c].view(float), out=self._grid.view(float))
            self._sparse.gather(self._grid, values[c : c + 1])

    def project(self, values: Complex) -> Complex:
        partial = np.empty((len(values), self._left.shape[1], len(self._right)), complex)
        for c in range(len(values)):
            self._sparse.scatter(values[c : c + 1], self._grid)
            np.matmul(self._left.T, self._grid.view(float), out=partial[c].view(float))
        return (partial.reshape(-1, len(self._right)) @ self._right).reshape(*partial.shape[:2], -1)


class _Scattered:
    """The same map as `_TensorGrid`, point by point: `left` and `right` have a row for each."""

    def __init__(self, left: Real, right: Real, sparse: SparseMatrix) -> None:
        self._left, self._right, self._sparse = left, right, sparse

    def evaluate(self, block: Complex, values: Complex) -> None:
        planar = np.array([block.real, block.imag]).transpose(2, 1, 0, 3).reshape(block.shape[1], -1)
        points = np.empty((len(block), len(self._left)), complex)
        for part in self._batches(len(block)):
            _dot_rows(self._left[part] @ planar, self._right, part.start, points)
        self._sparse.gather(points, values)

    def project(self, values: Complex) -> Complex:
        points = np.empty((len(values), len(self._left)), complex)
        self._sparse.scatter(values, points)
        planar = np.zeros((self._left.shape[1], len(values) * 2 * self._right.shape[1]))
        for part in self._batches(len(values)):
            live = part.start + np.flatnonzero(points[:, part].any(0))  # a gradient is zero inside the mask
            planar += self._left[live].T @ _outer_rows(points, self._right, live)
        split = planar.reshape(len(planar), len(values), 2, -1).transpose(2, 1, 0, 3)
        return split[0] + 1j * split[1]

    def _batches(self, batch: int) -> list[slice]:
        size = max(128, CACHE_ENTRIES // (batch * self._right.shape[1]))
        return [slice(start, start + size) for start in range(0, len(self._left), size)]


@kernel
def _dot_rows(partial: Real, right: Real, start: int, points: Complex) -> None:
    """points[c, start + i] = sum_r partial[i, c, r] right[start + i, r]; `partial` is (n, K, 2 parts, R)."""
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
    """The outer products points[c, i] right[i, r] for i in `rows`, as (rows, K x 2 parts x R)."""
    planar = np.empty((len(rows), len(points), 2, right.shape[1]))
    for i in range(len(rows)):
        row = right[rows[i]]
        for c in range(len(points)):
            value = points[c, rows[i]]
            for r in range(len(row)):
                planar[i, c, 0, r] = value.real * row[r]
                planar[i, c, 1, r] = value.imag * row[r]
    return planar.reshape(len(rows), len(points) * 2 * right.shape[1])
