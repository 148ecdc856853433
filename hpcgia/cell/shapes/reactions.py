"""The conductors' reactions through the short-range part of the stack's potentials, a sum of Gaussians.

Between two conductors it acts on their point sources. Within one, its sharp part is
(c0 / R - c1 R + sum of c_i / sqrt(R^2 + z_i^2)) / 2 pi, whose integrals on the mesh are tabulated, and only
the smooth rest acts on the points. The periodic solver and the whole-array solver share all this.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.interpolate import CubicSpline
from scipy.special import j0

from hpcgia.arrays import Complex, Real
from hpcgia.cell.discretization import LEAST_GAP_IN_PERIODS, WIDEST
from hpcgia.cell.green import fit_gaussians, medium_of, potentials
from hpcgia.cell.shapes import table
from hpcgia.cell.shapes.conductors import Conductor
from hpcgia.cell.shapes.currents import stretched, strongest
from hpcgia.cell.shapes.geometry import ShapeCell
from hpcgia.compiled import kernel

_RATIO = 2.3  # of the exponents of neighbouring Gaussians
_NEGLIGIBLE = 9.0  # the range ends where the widest Gaussian has fallen by exp(-9)
_GAUSS = np.polynomial.legendre.leggauss(12)  # for each panel of the integral over k


class Sources(NamedTuple):
    """A conductor's n currents at one row of values, in the cell's frame."""

    points: Real  # (P, 2)
    currents: Real  # (P, 2, n)
    charges: Real  # (P, n)

    def mixed(self, mixtures: Real) -> "Sources":
        """Of m combinations (n, m) of the currents."""
        currents = (self.currents.reshape(-1, len(mixtures)) @ mixtures).reshape(len(self.points), 2, -1)
        return Sources(self.points, currents, self.charges @ mixtures)


class Radial(NamedTuple):
    """A and Phi against distance: cubic pieces (intervals, falling powers, real and imaginary parts)."""

    step_mm: float
    pieces: Real


class Reactions:
    """The Gaussians equal the potentials above `k_low`. Currents that are `weaker` than that are left out."""

    def __init__(
        self,
        cell: ShapeCell,
        conductors: Sequence[Conductor],
        frequency_ghz: float,
        k_low: float,
        weaker: float = 0,
    ) -> None:
        self.cell, self.conductors, self.k_low = cell, conductors, k_low
        self.medium = medium = medium_of(cell.stack, frequency_ghz)
        self.counts = [strongest(each.currents.strengths, weaker) for each in conductors]
        self.range_mm = 2 * np.sqrt(WIDEST * _NEGLIGIBLE) / k_low
        depths, least = np.append(0, np.cumsum(medium.thickness)), LEAST_GAP_IN_PERIODS * max(cell.period_mm)
        self._heights = np.abs(depths[:, None] - depths)
        self._gap_mm = max(min(each.gap_mm for each in conductors), least)
        finest = (
            min(self._gap_mm, *medium.thickness, *(each.setting.resolution_mm for each in conductors)) / 12
        )
        terms = int(np.log(WIDEST / (k_low * finest) ** 2) / np.log(_RATIO)) + 2
        series = WIDEST / k_low**2 * _RATIO ** -np.arange(max(terms, 6), dtype=float)
        # Across a height, Gaussians much narrower than it have no weight, and must not be given any.
        usable = (series > np.maximum(self._heights, 1e-30)[..., None] ** 2 / 60).sum(axis=-1).clip(1)
        self.exponents, self.weights = fit_gaussians(medium, k_low, series, usable)
        self._between: dict[tuple[int, int], Radial] = {}
        sheet = cell.stack.sheet_impedance(frequency_ghz)
        self._within = [self._split(each, n, sheet) for each, n in zip(conductors, self.counts, strict=True)]
        self._sources = [
            (np.ascontiguousarray(each.currents.currents[..., :n]), each.currents.charges[:, :n].copy())
            for each, n in zip(conductors, self.counts, strict=True)
        ]

    def reaches(self, r: int, s: int, offset_mm: Real) -> bool:
        """Whether conductor r can react with s of the cell at that offset."""
        first, second = self.conductors[r], self.conductors[s]
        height = self._heights[first.outline.interface, second.outline.interface]
        moved = shapely.transform(second.covered, lambda points: points + offset_mm)
        shapely.prepare(first.covered)
        return bool(height * self.k_low < 12 and shapely.dwithin(first.covered, moved, 0.9 * self.range_mm))

    def placed(self, r: int, values: Real) -> tuple[Sources, Real]:
        """Conductor r at one row of `values` (V,), and the terms of its polynomials there."""
        outline, known = self.conductors[r].outline, self.conductors[r].currents
        terms = table.polynomials(known.orders, stretched(outline.shares(values[None]), known.stretch))[0]
        place, (currents, charges) = outline.shapes[0].rotation, self._sources[r]
        angle = np.radians(self.cell.base[place] + self.cell.slope[place] @ values)
        points, currents = _placed(terms @ known.amplitudes, angle, known.points, currents)
        return Sources(points, currents, charges), terms

    def own(self, r: int, sources: Sources, terms: Real, mixtures: Real | None = None) -> Complex:
        """Conductor r with itself, (n, n); or (m, m) if its `sources` are those of `mixtures` (n, m)."""
        sharp, smooth = self._within[r]
        block = (terms @ sharp.reshape(len(terms), -1).view(float)).view(complex).reshape(sharp.shape[1:])
        block = block if mixtures is None else mixtures.T @ block @ mixtures
        return block + _between_points(*sources, *sources, 0.0, 0.0, *smooth)

    def mutual(self, r: int, s: int, first: Sources, second: Sources, offset_mm: Real) -> Complex:
        """(n of r, n of s), with the `second` moved by the offset."""
        i, j = sorted(self.conductors[each].outline.interface for each in (r, s))
        if (i, j) not in self._between:
            step = min(max(self._heights[i, j], self._gap_mm * (i == j)), self.range_mm / 5) / 8
            distances = np.linspace(0, self.range_mm, min(int(self.range_mm / step), 4000) + 2)
            bells = np.exp(-np.outer(1 / (4 * self.exponents), distances**2)) / (
                4 * np.pi * self.exponents[:, None]
            )
            # Gaussians that cannot cross the gap would only make the spline ring.
            crossing = self.exponents > (4 * distances[1]) ** 2 / 30
            fading = np.clip(8 * (1 - distances / self.range_mm), 0, 1)
            values = (self.weights[i, j] * crossing) @ bells * fading**2 * (3 - 2 * fading)
            self._between[i, j] = _radial(distances, values)
        return _between_points(
            *first, *second, float(offset_mm[0]), float(offset_mm[1]), *self._between[i, j]
        )

    def _split(self, conductor: Conductor, count: int, sheet: complex) -> tuple[Complex, Radial]:
        """The polynomial (terms, n, n) of the sharp part's reactions, and the smooth part.

        In the spectrum the sharp part is c0 / k + c1 / k^3 + sum of c_i exp(-k z_i) / k.
        """
        i, medium, setting = conductor.outline.interface, self.medium, conductor.setting
        reach, heights = setting.resolution_mm, np.array(setting.heights_mm)
        far = 30 * max(setting.wavenumber, 1 / min([reach, *medium.thickness])) * np.array([1, 2])
        near, further = (far * potentials(medium, far)[i, i]).T
        limit, slope = (4 * further - near) / 3, (near - further) * far[0] ** 2 * 4 / 3
        images = np.zeros((2, 0))
        if len(heights):
            k = np.geomspace(max(0.7 / reach, 2 * setting.wavenumber), 10 / heights[0], 60)
            rest = k * potentials(medium, k)[i, i] - limit[:, None] - slope[:, None] / k**2
            further_up = heights[-1] * np.array([2, 4, 8])  # left to the points
            fitted = np.linalg.pinv(np.exp(-np.outer(k, np.append(heights, further_up))), 1e-6)
            images = (rest @ fitted.T)[:, : len(heights)]
        top = 6 / reach
        panels = int(top * max(conductor.size_mm, self.range_mm / 2) / 12) + 2
        k = ((np.arange(panels)[:, None] + (_GAUSS[0] + 1) / 2) * top / panels).ravel()
        dk, window = np.tile(_GAUSS[1], panels) * top / panels / 2, np.exp(-((1.4 * k / top) ** 8))
        rest = k * (self.weights[i, i] @ np.exp(-np.outer(self.exponents, k**2)))
        rest -= limit[:, None] + images @ np.exp(-np.outer(heights, k))
        distances = np.linspace(0, conductor.size_mm, int(5 * conductor.size_mm / reach) + 12)
        bessel = j0(np.outer(k, distances))
        smooth_distance = (dk * window / k**2) @ (1 - bessel) + dk @ ((1 - window) / k**2) + 1 / top
        smooth = (rest * dk * window) @ bessel + slope[:, None] * smooth_distance
        factors = np.column_stack([limit, -slope, images]).T / (2 * np.pi)
        known = conductor.currents
        sharp = np.einsum("ka,tkapq->tpq", factors, known.reactions[..., :count, :count])
        return sharp + sheet * known.overlaps[:, :count, :count], _radial(distances, smooth / (2 * np.pi))


def _radial(distances: Real, values: Complex) -> Radial:
    """From `values` (2, R) at even `distances` (R,) from zero."""
    spline = CubicSpline(
        np.arange(len(distances)), values.T.copy().view(float), bc_type=((1, np.zeros(4)), "not-a-knot")
    )
    return Radial(float(distances[1]), np.ascontiguousarray(spline.c.swapaxes(0, 1)))


@kernel
def _placed(amplitudes: Real, angle: float, points: Real, currents: Real) -> tuple[Real, Real]:
    """The sums over M of `points` (M, P, 2) and `currents` (M, P, 2, n), turned by the `angle` in radians."""
    places, weights = np.zeros_like(points[0]), np.zeros_like(currents[0])
    for m in range(len(amplitudes)):
        cosine, sine = amplitudes[m] * np.cos(angle), amplitudes[m] * np.sin(angle)
        for p in range(len(places)):
            places[p, 0] += cosine * points[m, p, 0] - sine * points[m, p, 1]
            places[p, 1] += sine * points[m, p, 0] + cosine * points[m, p, 1]
            for n in range(weights.shape[2]):
                weights[p, 0, n] += cosine * currents[m, p, 0, n] - sine * currents[m, p, 1, n]
                weights[p, 1, n] += sine * currents[m, p, 0, n] + cosine * currents[m, p, 1, n]
    return places, weights


@kernel
def _between_points(
    points: Real,
    currents: Real,
    charges: Real,
    other_points: Real,
    other_currents: Real,
    other_charges: Real,
    dx: float,
    dy: float,
    step: float,
    pieces: Real,
) -> Complex:
    """Z[p, q] = sum over pairs of points of A(R) J_p . J_q + Phi(R) div J_p div J_q, for two `Sources`.

    The second is moved by (dx, dy). A and Phi are a `Radial`, and zero beyond its end.
    """
    n, m, end = charges.shape[1], other_charges.shape[1], len(pieces)
    x, y = (other_points[:, 0] + dx) / step, (other_points[:, 1] + dy) / step
    radii, nearest = np.empty((len(points), len(x))), np.full(len(x), np.inf)
    rows, used = np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        x0, y0, inside, radius = points[i, 0] / step, points[i, 1] / step, 0, radii[used]
        for j in range(len(x)):
            radius[j] = np.sqrt((x[j] - x0) ** 2 + (y[j] - y0) ** 2)
            nearest[j] = radius[j] if radius[j] < nearest[j] else nearest[j]
            inside += radius[j] < end
        rows[used] = i
        used += inside > 0
    columns, out = np.empty(len(x), np.int64), np.zeros((n, m), np.complex128)
    count = 0
    for j in range(len(x)):
        columns[count] = j
        count += nearest[j] < end
    if used == 0:
        return out
    values = np.zeros((4, used, count))
    for i in range(used):
        for j in range(count):
            distance = radii[i, np.uint64(columns[j])]
            if distance < end:
                piece = np.uint64(distance)
                t = distance - piece
                for c in range(4):
                    value = pieces[piece, 0, c] * t + pieces[piece, 1, c]
                    values[c, i, j] = (value * t + pieces[piece, 2, c]) * t + pieces[piece, 3, c]
    left, right = np.empty((3, used, n)), np.empty((3, count, m))
    _gather(currents, charges, rows, left)
    _gather(other_currents, other_charges, columns, right)
    for part in range(2):
        fields = np.empty((3, used, m))
        for c in range(3):
            np.dot(values[c // 2 * 2 + part], right[c], fields[c])
        block = np.dot(left.reshape(3 * used, n).T, fields.reshape(3 * used, m))
        for p in range(n):
            for q in range(m):
                out[p, q] += block[p, q] * (1j if part else 1 + 0j)
    return out


@kernel
def _gather(currents: Real, charges: Real, rows: Real, out: Real) -> None:
    """Jx, Jy and div J of the first of the points `rows`, into `out` (3, points, n)."""
    for i in range(out.shape[1]):
        row = np.uint64(rows[i])
        for p in range(out.shape[2]):
            out[0, i, p], out[1, i, p], out[2, i, p] = (
                currents[row, 0, p],
                currents[row, 1, p],
                charges[row, p],
            )
