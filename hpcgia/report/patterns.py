"""The far field of a result at one frequency, sampled for drawing."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from hpcgia.arrays import Real
from hpcgia.goals.region import Region
from hpcgia.report.masks import Masks
from hpcgia.run.result import Result
from hpcgia.units import decibels, wavelength_mm

_MAP_POINTS = (161, 361)
_CUT_POINTS = (1500, 8000)
_MOST_CENTRES = 3


class Map(NamedTuple):
    """Levels (polarization, 2, rows, columns) in dB over the axes `x` (columns,) and `y` (rows,)."""

    x: Real
    y: Real
    levels: Real


class Cut(NamedTuple):
    """Levels (polarization, 2, n) in dB at points (n, 2) that run along `axis`, and by the `other` model."""

    axis: int
    points: Real
    levels: Real
    other: Real | None = None


def shown_frequencies(result: Result) -> list[int]:
    """The numbers of the lowest, the central and the highest frequency, in that order and each once."""
    frequencies = result.job.frequency_ghz
    return list(
        dict.fromkeys([int(np.argmin(frequencies)), result.antenna.main, int(np.argmax(frequencies))])
    )


class Pattern:
    """`regions` are the far-field ones that apply at the frequency, and `beams` those that want a beam."""

    def __init__(self, result: Result, number: int) -> None:
        self.result, self.number = result, number
        self.aperture = result.antenna.apertures[number]
        self.frequency_ghz = self.aperture.frequency_ghz
        self.regions = [r for r in result.antenna.regions if not r.near and r.applies(self.frequency_ghz)]
        self.beams = [region for region in self.regions if region.is_beam]
        self.beamwidth = wavelength_mm(self.frequency_ghz) / max(self.aperture.elements.size_mm)
        self.on_whole_array = result.summary["verified_by"] == "whole_array"
        self.sources = self.aperture.sources(result.response[number])

    @cached_property
    def masks(self) -> Masks:
        return Masks(self.result, self.number)

    @property
    def has_crosspolar(self) -> bool:
        """False for a phased array, and for a cell that cannot predict it."""
        predicted = any(row["min_xpd_db"] is not None for row in self.result.figures)
        return predicted and self.result.job.feed is not None

    def levels(self, u: Real, v: Real, whole_array: bool | None = None) -> Real:
        """(polarization, 2, ...) in dBi, by the verdict's model unless told; NaN where not visible."""
        return decibels(self.result.pattern(self.number, u, v, whole_array))

    @cached_property
    def wide_window(self) -> Real:
        """(2, 2): the span in u and in v of a square about all the regions."""
        return self._window([_corners(r) if r.points is None else r.points for r in self.regions])

    @cached_property
    def beam_window(self) -> Real:
        return self._window([_corners(beam) for beam in self.beams]) if self.beams else self.wide_window

    def _window(self, points: list[Real]) -> Real:
        corners = np.concatenate(points)
        low, high = corners.min(0), corners.max(0)
        half = min(0.58 * (high - low).max() + 2 * self.beamwidth, 1)
        centre = np.clip((low + high) / 2, half - 1, 1 - half)
        return np.column_stack([centre - half, centre + half])

    def map(self, window: Real, whole_array: bool | None = None) -> Map:
        count = int(np.clip(5 * np.ptp(window[0]) / self.beamwidth, *_MAP_POINTS))
        u, v = (np.linspace(low, high, count) for low, high in window)
        return Map(u, v, self.levels(u, v[:, None], whole_array))

    @cached_property
    def beam_map(self) -> Map:
        return self.map(self.beam_window)

    @cached_property
    def centres(self) -> list[Real]:
        """Where the cuts cross, (2,) each: in the first beam, and in beams that earlier cuts miss."""
        if not self.beams:
            u, v, levels = self.beam_map
            row, column = np.unravel_index(np.nanargmax(levels[0, 0]), levels.shape[2:])
            return [np.array([u[column], v[row]])]
        centres: list[Real] = []
        for beam in self.beams:
            low, high = _corners(beam)
            if not any(((low <= centre) & (centre <= high)).any() for centre in centres):
                centres.append(self._centre(beam))
        return centres[:_MOST_CENTRES]

    def cut(self, centre: Real, axis: int, span: Real) -> Cut:
        """Through the centre along u (axis 0) or v, evenly in angle, over the visible part of the span."""
        reach = np.sqrt(max(1 - centre[1 - axis] ** 2, 1e-6)) * (1 - 1e-9)
        ends = np.arcsin(np.clip(span, -reach, reach))
        count = int(np.clip(10 * np.ptp(ends) / self.beamwidth, *_CUT_POINTS))
        points = np.tile(centre, (count, 1))
        points[:, axis] = np.sin(np.linspace(ends[0], ends[1], count))
        u, v = points.T
        other = self.levels(u, v, not self.on_whole_array) if self.result.whole_array else None
        return Cut(axis, points, self.levels(u, v), other)

    def _centre(self, beam: Region) -> Real:
        if beam.points is not None:
            wanted = _wanted_points(beam)
            return wanted[np.argmin(np.hypot(*(wanted - wanted.mean(0)).T))]
        assert beam.outline is not None
        point = beam.outline.centroid
        centre = shapely.get_coordinates(
            point if beam.outline.contains(point) else beam.outline.point_on_surface()
        )
        table = next(table for table in self.result.job.regions if table.name == beam.name)
        if table.box_deg and table.profile and table.profile.from_deg is not None:
            # A cosecant beam's azimuth cut belongs on its flat top.
            lowest = table.box_deg.elevation[0]
            top = np.sin(np.radians((lowest + max(table.profile.from_deg, lowest + 1)) / 2))
            centre[0, 0] = top if top**2 + centre[0, 1] ** 2 < 1 else centre[0, 0]
        return centre[0]


def _wanted_points(region: Region) -> Real:
    """Those of a sampled mask's points that have a least gain, or else all of them."""
    assert region.points is not None
    wanted = np.isfinite(region.least_gain_dbi(region.points))
    return region.points[wanted] if wanted.any() else region.points


def _corners(region: Region) -> Real:
    """(2, 2): the lowest u and v, and the highest."""
    if region.outline is not None:
        return np.reshape(region.outline.bounds, (2, 2))
    points = _wanted_points(region)
    return np.array([points.min(0), points.max(0)])
