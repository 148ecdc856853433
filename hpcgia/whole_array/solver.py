"""One layout at one frequency: the feed's excitation of its metal, and what its currents then do.

The metal lies on an infinite stack. At each point it is lit by the feed's ray, taken as a plane wave through
the bare stack. The far field is that of the currents, plus the bare stack's reflection over the cells' area.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.lit_cells import wave_admittance
from hpcgia.antenna.polarization import JONES
from hpcgia.arrays import Complex, Real
from hpcgia.cluster.ranks import Ranks
from hpcgia.units import LIGHT_MM_GHZ
from hpcgia.whole_array import balance, plane_waves
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.matrix import ImpedanceMatrix
from hpcgia.whole_array.mesh import Mesh
from hpcgia.whole_array.panel_sources import PanelSources
from hpcgia.whole_array.sources import NODES_A_WAVELENGTH, PointSources, node_count, resampled, resampling

_GAUSS_POINTS = 4  # across a cell of up to 0.7 wavelengths, for the bare stack's wave; more for a larger one
_LEAST_POWER = 1e-2  # of the peak: an unlit cell still has the currents that its neighbours drive
_ROWS_AT_ONCE = 16  # of the grid or the lattice. Fixed, like the matrix's batches, and bounds the memory


class Light(Protocol):
    """What is used of a `Feed`, at points of the array's plane and in its frame."""

    @property
    def behind(self) -> bool: ...

    def rays(self, x_mm: Real, y_mm: Real) -> tuple[Real, Real]: ...

    def field(self, frequency_ghz: float, weights: Sequence[complex], x_mm: Real, y_mm: Real) -> Complex: ...


@dataclass(frozen=True)
class Solution:
    """`response` (N, 2, 2) is what each cell sends in its specular direction, like a periodic cell's R.

    `power` has a row for each polarization, in shares of the feed's power.
    """

    sources: PointSources | PanelSources
    response: Complex
    power: list[dict[str, float]]


class WholeArray:
    """`fill` gives it a layout, and may be called again. Its methods are collectives."""

    def __init__(self, basis: CellBasis, elements: Elements, feed: Light, ranks: Ranks) -> None:
        self.elements, self.feed = elements, feed
        self.grid, self.medium = basis.grid, basis.short_range.medium
        self.frequency_ghz = self.medium.k0 * LIGHT_MM_GHZ / (2 * np.pi)
        self._sides = [0] if self.medium.ground else [0, len(self.medium.thickness)]
        # A transmitarray is lit from below, and solved as its mirror image. Its beam leaves the far side.
        self._beam = int(feed.behind)
        self.mesh = Mesh(elements, basis, ranks)
        self._cell_mm2 = np.prod(self.mesh.lattice.cell_mm)
        self.ranks, self.matrix = self.mesh.ranks, ImpedanceMatrix(basis, self.mesh)
        self.impressed = self._on_grid(self._exciting)
        self._step_mm = 2 * np.pi / self.matrix.guided.max(initial=self.medium.k0) / NODES_A_WAVELENGTH
        halves = [
            max(np.abs(nodes).max(), size / 2)
            for nodes, size in zip((self.mesh.x_mm, self.mesh.y_mm), elements.size_mm, strict=True)
        ]
        self._counts = [node_count(2 * half, self._step_mm) for half in halves]
        self.points_shape = 2, len(self.mesh.interfaces), 2, *self._counts

    def fill(self, values: Real) -> None:
        """Take the owned cells' variables (n, V), which gives the `matrix` and the `excitation`."""
        self.matrix.fill(values)
        self.excitation = self.matrix.from_grid(self.impressed)

    def sources(self, x: Complex | None = None) -> PointSources | None:
        """On the root, what radiates the beam: with the owned cells' currents (n, U, 2), or bare."""
        currents = np.zeros(self.points_shape, np.complex64) if x is None else self.point_currents(x)
        return next(iter(self._sources(currents, [self._beam])), None)

    @cached_property
    def unit_reactions(self) -> Real:
        """(n,): the reaction of the feed's field with the currents of a cell that sends all of it back."""
        field = self._incident(self.elements.x_mm, self.elements.y_mm)[1]
        power = (field.real**2 + field.imag**2).sum((0, 1)) * self._cell_mm2
        return np.maximum(power, _LEAST_POWER * power.max())[self.ranks.owned]

    def solution(self, x: Complex, polarizations: Sequence[str]) -> Solution | None:
        """On the root, from the owned cells' currents (n, U, 2)."""
        ranks, sets = self.ranks, self._sources(self.point_currents(x), range(len(self._sides)))
        response = ranks.gather(self._response(x))
        taken = np.einsum("nuf,nug->nfg", self._tested(self._extinguishing), x, dtype=complex)
        sets, reactions = ranks.broadcast((sets, ranks.gather(taken).sum(0)))
        power = ranks.map(partial(self._power, sets, reactions), polarizations)
        return Solution(sets[self._beam], response, power) if ranks.is_root else None

    def point_currents(self, x: Complex) -> Complex:
        """(feed, I, 2, nx, ny) on the root, as in `PointSources`."""
        along_x, along_y = self._resamplings
        rows = self.ranks.collect(resampled(along_y.astype(np.float32), self.matrix.to_grid(x), 4))
        if not rows:
            return np.empty(0)
        return np.ascontiguousarray(
            resampled(along_x, np.concatenate(rows), 0).transpose(3, 1, 2, 0, 4), np.complex64
        )

    def from_points(self, fields: Complex) -> Complex:
        """Fields like `impressed`, whose reactions are those of the root's with `point_currents`."""
        along_x, along_y = (each.T.tocsr() for each in self._resamplings)
        rows = resampled(along_x[self.mesh.wanted[self.ranks.rank]], self.ranks.broadcast(fields), 3)
        return np.ascontiguousarray(resampled(along_y, rows, 4).transpose(3, 1, 2, 0, 4), np.complex64)

    @cached_property
    def _resamplings(self) -> list[sparse.csr_array]:
        """From the grid to the point sources' nodes, along x and y."""
        return [
            resampling(nodes, count, self._step_mm, partial(self.grid.spline_spectrum, axis=axis))
            for axis, (nodes, count) in enumerate(
                zip((self.mesh.x_mm, self.mesh.y_mm), self._counts, strict=True)
            )
        ]

    def _sources(self, currents: Complex, numbers: Sequence[int]) -> list[PointSources]:
        """For the sides of these numbers. Empty off the root."""
        bare, interfaces = [self._bare_wave(number) for number in numbers], self.mesh.interfaces
        return [
            PointSources(
                self._step_mm, fields, currents, np.array(interfaces), self._sides[number], *self.medium
            )
            for number, fields in zip(numbers, bare, strict=True)
            if self.ranks.is_root
        ]

    def _incident(self, x_mm: Real, y_mm: Real) -> tuple[Real, Complex]:
        """The rays' direction sines (T, 2), and the tangential field (feed, 2, T)."""
        fields = [self.feed.field(self.frequency_ghz, JONES[name], x_mm, y_mm)[:, :2].T for name in "xy"]
        return self.feed.rays(x_mm, y_mm)[0][:, :2], np.array(fields)

    def _exciting(self, x_mm: Real, y_mm: Real) -> tuple[Real, Complex]:
        """The sines, and each feed's field on each interface of the bare stack, (I, feed, 2, T)."""
        sines, field = self._incident(x_mm, y_mm)
        factors = plane_waves.transmission(self.medium, sines, self.mesh.interfaces)
        return sines, plane_waves.applied(factors[:, :, None], sines, field)

    def _specular(self, x_mm: Real, y_mm: Real) -> tuple[Real, Complex]:
        """The fields whose reactions with a current are minus the Ex and Ey that it sends along the ray."""
        rays, distances = self.feed.rays(x_mm, y_mm)
        sines, field = rays[:, :2], np.eye(2)[:, :, None] * np.exp(1j * self.medium.k0 * distances)
        factors = plane_waves.radiation(self.medium, sines, self._sides[self._beam], self.mesh.interfaces)
        return sines, plane_waves.applied(factors[:, :, None], sines, field)

    def _extinguishing(self, x_mm: Real, y_mm: Real) -> tuple[Real, Complex]:
        """The fields whose reactions with a current give the power that it takes from the bare waves."""
        sines, field = self._incident(x_mm, y_mm)
        admittances, total = plane_waves.admittances(sines), np.zeros(1, complex)
        for number, side in enumerate(self._sides):
            factors = (
                2
                * admittances[:, None]
                * plane_waves.radiation(self.medium, sines, side, self.mesh.interfaces)
            )
            total = total + plane_waves.applied(
                factors[:, :, None], sines, self._leaving(sines, field, number).conj()
            )
        return sines, total

    def _tested(self, field_at: Callable[[Real, Real], tuple[Real, Complex]]) -> Complex:
        """(n, U, 2): the reactions with two fields that are locally plane waves, as from `_exciting`."""
        return self.matrix.from_grid(self._on_grid(field_at))

    def _on_grid(self, field_at: Callable[[Real, Real], tuple[Real, Complex]]) -> Complex:
        """(rows, I, 2, feed, columns): such fields on this rank's `wanted` rows, less the B-splines' blur."""
        mesh, medium, wanted = self.mesh, self.medium, self.mesh.wanted[self.ranks.rank]
        fields = np.empty(
            (wanted.stop - wanted.start, len(mesh.interfaces), 2, 2, mesh.shape[1]), np.complex64
        )
        for start in range(wanted.start - wanted.start % _ROWS_AT_ONCE, wanted.stop, _ROWS_AT_ONCE):
            self.ranks.clock.tick()
            i, j = np.nonzero(used := mesh.used[start : start + _ROWS_AT_ONCE])
            sines, values = field_at(mesh.x_mm[start + i], mesh.y_mm[j])
            along_x, along_y = (self.grid.spline_spectrum(medium.k0 * sines[:, a], a) for a in range(2))
            part = np.zeros((len(used), *fields.shape[1:]), np.complex64)
            part[i, :, :, :, j] = (values / (along_x * along_y)).transpose(3, 0, 2, 1)
            low, high = max(start, wanted.start), min(start + _ROWS_AT_ONCE, wanted.stop)
            fields[low - wanted.start : high - wanted.start] = part[low - start : high - start]
        return fields

    def _leaving(self, sines: Real, field: Complex, number: int) -> Complex:
        """What the bare stack reflects (number 0) or transmits (1) of a field (..., 2, T)."""
        through = plane_waves.transmission(self.medium, sines, [self._sides[number]])
        return plane_waves.applied(through[:, 0] - (1 - number), sines, field)

    def _response(self, x: Complex) -> Complex:
        """(n, 2, 2): the bare stack's wave plus the cell's own currents' zeroth Floquet mode."""
        places = self.elements.x_mm, self.elements.y_mm
        own, (sines, incident) = self.ranks.owned, self._incident(*places)
        phases = np.exp(-1j * self.medium.k0 * self.feed.rays(*places)[1][own]) / self._cell_mm2
        scattered = np.einsum("nuo,nuf->nof", self._tested(self._specular), x, dtype=complex)
        reflected = self._leaving(sines, incident, self._beam).T[own] - scattered * phases[:, None, None]
        return reflected @ np.linalg.pinv(incident.T[own])

    def _bare_wave(self, number: int) -> Complex:
        """(feed, 4, nx, ny): E and H of `_leaving`, by Gauss quadrature over each cell."""
        lattice, period = self.mesh.lattice, np.array(self.grid.period_mm)
        count = max(_GAUSS_POINTS, int(np.ceil(period.max() * self.medium.k0 / 1.1)))
        nodes, weights = np.polynomial.legendre.leggauss(count)
        # A cell of a triangular lattice covers two steps of its grid.
        filled = np.zeros((lattice.shape[0] + lattice.triangular, lattice.shape[1]))
        filled[lattice.ix, lattice.iy] = filled[lattice.ix + lattice.triangular, lattice.iy] = (
            period.prod() / 4
        )
        x_mm, y_mm = (
            ((np.arange(cells)[:, None] - (cells - 1) / 2 + nodes / 2) * length).ravel()
            for cells, length in zip(filled.shape, period, strict=True)
        )
        areas, along_y = (
            np.kron(filled, np.outer(weights, weights)),
            resampling(y_mm, self._counts[1], self._step_mm),
        )

        def rows_from(start: int) -> Complex:
            area = areas[start : start + _ROWS_AT_ONCE]
            i, j = np.nonzero(area)
            sines, incident = self._incident(x_mm[start + i], y_mm[j])
            ex, ey = self._leaving(sines, incident, number).swapaxes(0, 1) * area[i, j]
            m, p, q = wave_admittance(np.column_stack([sines, plane_waves.cosines(sines)])).T
            values = np.zeros((4, 2, *area.shape), complex)
            values[:, :, i, j] = ex, ey, -m * ex - p * ey, q * ex + m * ey
            return resampled(along_y, values.swapaxes(0, 1), 3).astype(np.complex64)

        rows = np.concatenate(self.ranks.map(rows_from, range(0, len(x_mm), _ROWS_AT_ONCE)), axis=2)
        return np.ascontiguousarray(
            resampled(resampling(x_mm, self._counts[0], self._step_mm), rows, 2), np.complex64
        )

    def _power(self, sets: list[PointSources], reactions: Complex, polarization: str) -> dict[str, float]:
        """Each share is found on its own, so `unaccounted` checks the model, whose edge is not physical.

        The loss is what the currents take from the bare stack's waves and neither radiate nor guide, and what
        the bare stack absorbs. `reactions` (feed, feed) is what they take, as a quadratic form.
        """
        jones = np.array(JONES[polarization])
        sines, incident = self._incident(self.elements.x_mm, self.elements.y_mm)
        incident = np.tensordot(jones, incident, 1)

        def flux(field: Complex) -> float:
            magnetic = plane_waves.applied(plane_waves.admittances(sines), sines, field)
            return float((field.conj() * magnetic).real.sum() * self._cell_mm2 / (4 * np.pi))

        diameter = 2 * np.hypot(self.elements.x_mm, self.elements.y_mm).max() + 2 * max(self.grid.period_mm)
        whole, alone = zip(
            *(balance.radiated(each, polarization, diameter, self.ranks.clock.tick) for each in sets),
            strict=True,
        )
        guided = balance.in_surface_waves(sets[0], polarization, diameter, self.matrix.guided)
        drawn = float((jones.conj() @ reactions @ jones).real / (4 * np.pi))
        absorbed = flux(incident) - sum(flux(self._leaving(sines, incident, n)) for n in range(len(sets)))
        lost = max(drawn - sum(alone) - guided + absorbed, 0.0)
        return {
            "intercepted": flux(incident),
            "radiated": whole[self._beam],
            "reflected" if self._beam else "transmitted": sum(whole[1 - self._beam :][:1], 0.0),
            "lost": lost,
            "surface_waves": guided,
            "unaccounted": flux(incident) - sum(whole) - lost - guided,
        }
