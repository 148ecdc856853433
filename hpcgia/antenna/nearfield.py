"""The near field at any set of points, its adjoint and its Jacobian.

Each element's far field by the second principle is summed at the point. In Cartesian parts that field is
Ex from the element's Ex and Ey from its Ey through one scalar wave, so the two never mix on the way.
"""

from collections import defaultdict
from functools import cached_property
from math import ceil, floor

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.convolution import Axis, Convolution, Plane
from hpcgia.antenna.elements import Elements, Lattice
from hpcgia.antenna.radiator import Rows
from hpcgia.antenna.spherical_waves import DirectSum, SphericalWave, fill_rows
from hpcgia.arrays import Complex, Index, Real
from hpcgia.errors import InputError
from hpcgia.units import wavelength_mm

TO_ROOT_WATTS_PER_SQUARE_METRE = 1000 / np.sqrt(4 * np.pi)
FINEST_NODES = 0.2  # wavelengths: well within the half that samples any propagating field


def point_grid(elements: Elements, spacing_mm: float) -> tuple[Real, Real]:
    """`step` and `origin`, (2,) each in mm, of the points origin + (i, j) step that a convolution reaches.

    A step is at most `spacing_mm`, and a whole fraction or multiple of the period. The z axis is on the grid.
    """
    if elements.lattice is None:
        return np.full(2, float(spacing_mm)), np.zeros(2)
    steps = [
        period / ceil(period / spacing_mm - 1e-9) * max(1, floor(spacing_mm / period))
        for period in elements.lattice.period_mm
    ]
    return np.array(steps), np.zeros(2)


class NearField:
    """A `Radiator` to the points (x, y, z), (T,) each, with |F|^2 in W/m^2 for 1 W.

    F is (Ex, Ey) for "x", (Ey, Ex) for "y", and the two circular parts of (Ex, Ey) otherwise. Points on
    `grid`, from `point_grid`, are exact. Those off it are good to about 1e-5 of the peak unless `exact`.
    An array with no lattice is always summed directly. Without `crosspolar`, that part of F is left at zero,
    which halves the work.
    """

    def __init__(
        self,
        aperture: Aperture,
        x_mm: ArrayLike,
        y_mm: ArrayLike,
        z_mm: ArrayLike,
        grid: tuple[Real, Real] | None = None,
        exact: bool = False,
        crosspolar: bool = True,
    ) -> None:
        if aperture.elements.surface:
            raise InputError(
                "the near field is computed only for a flat array, not for panels or a paraboloid"
            )
        self.aperture, self.grid, self.exact = aperture, grid, exact
        self._points = np.column_stack(np.broadcast_arrays(x_mm, y_mm, z_mm)).astype(float)
        self.x_mm, self.y_mm, self.z_mm = self._points.T
        if (self.z_mm <= 0).any():
            raise InputError(
                f"a near-field point lies at z = {self.z_mm.min():g} mm; use z > 0, in front of the aperture"
            )
        self._wave = SphericalWave(aperture.element_pattern, wavelength_mm(aperture.frequency_ghz))
        centres = np.array([aperture.elements.x_mm, aperture.elements.y_mm])
        self._places = np.ascontiguousarray(aperture.offsets_mm.T[:, :, None] + centres[:, None])
        self._receive = TO_ROOT_WATTS_PER_SQUARE_METRE * aperture.receive[:, :, : aperture.group_size]
        self._receive[:, 1] *= crosspolar
        self._parts = slice(None, None, 1 if crosspolar else 2)  # of the copolar and crosspolar ones in turn

    @property
    def cost(self) -> float:
        fields = len(range(2 * len(self.aperture.polarizations))[self._parts])
        return float(sum(m.cost * (fields if isinstance(m, Convolution) else 1) for m in self.methods))

    def forward(self, sources: Complex) -> Complex:
        groups = sources.reshape(len(sources), len(self.aperture.offsets_mm), -1, sources.shape[-1])
        mixed = np.einsum("pok,pskn->posn", self._receive, groups[:, :, :2])
        field = np.zeros((2 * len(sources), len(self._points)), complex)
        for method in self.methods:
            method.forward(mixed.reshape(len(field), *mixed.shape[2:])[self._parts], field[self._parts])
        return field.reshape(len(sources), 2, -1)

    def adjoint(self, field: Complex) -> Complex:
        flat = np.asarray(field, complex).reshape(2 * len(field), -1)
        used = flat.any(axis=1)  # most goals leave the crosspolar part alone
        values = flat[used]
        part = np.zeros((len(values), *self._places.shape[1:]), complex)
        for method in self.methods if used.any() else []:
            method.adjoint(values, part)
        groups, count = self._places.shape[1:]
        mixed = np.zeros((len(field), 2, groups, count), complex)
        mixed[used.reshape(-1, 2)] = part
        sources = np.zeros((len(field), groups, self.aperture.group_size, count), complex)
        sources[:, :, :2] = np.einsum("pok,posn->pskn", self._receive.conj(), mixed)
        return sources.reshape(len(field), -1, count)

    def dense_rows(self, rows: Rows, columns: Complex, dtype: DTypeLike = np.float64) -> Real:
        """By direct sums, so exact at every point."""
        _, count, variables, _ = columns.shape
        out = np.empty((len(rows.sample), count * variables), dtype)
        for pol in np.unique(rows.polarization):
            chosen = np.flatnonzero(rows.polarization == pol)
            electric = columns[pol].reshape(count, variables, -1, self.aperture.group_size)[..., :2]
            planar = np.ascontiguousarray(np.array([electric.real, electric.imag]).transpose(3, 4, 2, 0, 1))
            gains, points = rows.weight[chosen] @ self._receive[pol], self._points[rows.sample[chosen]]
            fill_rows(self._wave.shape, self._places, points, gains, planar, chosen, out)
        return out

    @cached_property
    def methods(self) -> list[Convolution | DirectSum]:
        """What serves the samples: for each plane, whichever is estimated to be cheapest."""
        lattice, direct = self.aperture.elements.lattice, np.ones(len(self._points), bool)
        methods: list[Convolution | DirectSum] = []
        if lattice:
            by_size = defaultdict(list)
            order = np.argsort(self.z_mm, kind="stable")
            for index in np.split(order, np.flatnonzero(np.diff(self.z_mm[order])) + 1):
                if len(index) >= 32 and (choice := self._best_plane(lattice, index)):
                    by_size[choice.size].append(choice)
                    direct[choice.index] = False
            methods += [Convolution(lattice, planes) for planes in by_size.values()]
        return [*methods, self._direct(np.flatnonzero(direct))] if direct.any() else methods

    def _direct(self, index: Index) -> DirectSum:
        return DirectSum(self._wave, self._places, self._points, index)

    def _best_plane(self, lattice: Lattice, index: Index) -> Plane | None:
        """The convolution for these samples of one plane, or for those on the grid, if either pays."""
        step, origin = self.grid or (lattice.period_mm, (0.0, 0.0))
        axes = [Axis(lattice, i, origin[i], max(1, round(lattice.period_mm[i] / step[i]))) for i in range(2)]
        on = axes[0].holds(self.x_mm[index]) & axes[1].holds(self.y_mm[index])
        choices = [(axes, index[on])] if on.any() else []
        if not self.exact and not on.all():
            fitted = [self._interpolating(lattice, i, axes[i], index) for i in range(2)]
            if fitted[0] and fitted[1]:
                choices.append(([fitted[0], fitted[1]], index))
        best, most = None, 0.0
        for nodes, served in choices:
            plane = Plane(self._wave, self.aperture.offsets_mm, nodes, self._points, served)
            saving = self._direct(served).cost - 2 * len(self.aperture.polarizations) * plane.cost
            if saving > most:
                best, most = plane, saving
        return best

    def _interpolating(self, lattice: Lattice, i: int, coarse: Axis, index: Index) -> Axis | None:
        """The coarsest nodes, among those that hold the grid, between which axis i can be interpolated."""
        places, sources = self._points[index, i], self._places[i]
        reach_mm = max(places.max() - sources.min(), sources.max() - places.min())
        for factor in range(1, ceil(coarse.step / (FINEST_NODES * self._wave.wavelength_mm)) + 1):
            axis = Axis(lattice, i, coarse.origin, coarse.refinement * factor)
            if axis.fit(self._wave, self.z_mm[index[0]], reach_mm):
                return axis
        return None
