"""Reads TICRA .grd files."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from hpcgia.antenna.tabulated_feed import grid_spline
from hpcgia.arrays import Complex, Real
from hpcgia.errors import InputError
from hpcgia.formats.columns import UNITS
from hpcgia.formats.field_samples import FieldSamples, complex_pairs
from hpcgia.formats.numeric import Lines, numbers_in
from hpcgia.formats.ticra_cuts import check_components, check_far, ludwig_components
from hpcgia.units import LIGHT_MM_GHZ

MAX_GRID_POINTS = 20_000_000
_UV, _PLANAR, _ELEVATION_AND_AZIMUTH, _THETA_PHI = 1, 3, 5, 7
_FREQUENCIES = re.compile(
    r"(FREQUENC(?:Y|IES)|WAVELENGTHS?) *\[(\w+)\]:((?:\s*\d[\d.]*(?:E[-+]?\d+)?)*)", re.I
)


@dataclass(frozen=True)
class Grid:
    """The file's two components (Y, X, 2), NaN where it has none, at the coordinates `x` and `y`."""

    x: Real
    y: Real
    pair: Complex


def read_grd(name: str, text: str) -> list[FieldSamples]:
    lines = Lines(name, text)
    header = "\n".join(lines.skip_to(lambda line: line.startswith("++++")))
    lines.take("the line ++++")
    if lines.numbers(1, "KTYPE") != [1]:
        raise lines.fault("KTYPE must be 1")
    sets, icomp, ncomp, igrid = lines.numbers(4, "NSET ICOMP NCOMP IGRID")
    if igrid == _PLANAR:
        raise lines.fault("this is a field on a plane (IGRID 3), not a far field; export a spherical grid")
    if igrid not in (_UV, _ELEVATION_AND_AZIMUTH, _THETA_PHI):
        raise lines.fault(
            f"grids of type IGRID = {igrid:g} are not read; export theta_phi, uv or elevation_and_azimuth"
        )
    check_components(lines, icomp, ncomp)
    centres = [lines.numbers(2, "a set's centre") for _ in range(lines.whole(sets, "NSET"))]
    frequencies = _frequencies(name, header, len(centres))
    result = []
    for centre, frequency in zip(centres, frequencies, strict=True):
        grid = _read_grid(lines, centre, int(ncomp))
        if igrid == _THETA_PHI:
            phi, theta = np.meshgrid(grid.x, grid.y)
            field = ludwig_components(grid.pair, icomp, theta, phi)
        else:
            theta, phi, field = _resample(name, grid, icomp, igrid)
        held = ~np.isnan(field[..., 0])
        result.append(FieldSamples(theta[held], phi[held], field[held], frequency, is_gain=True))
    lines.finish()
    return result


def _frequencies(name: str, header: str, sets: int) -> list[float | None]:
    match = _FREQUENCIES.search(header)
    values = numbers_in(match[3]) if match else None
    if not match or not values:
        return [None] * sets
    wavelengths = match[1].upper().startswith("W")
    scale = UNITS["mm" if wavelengths else "ghz"].get(match[2].lower())
    if scale is None or min(values) <= 0:
        raise InputError(f"{name}: the header's {match[1]} [{match[2]}] cannot be understood")
    if len(values) != sets:
        raise InputError(
            f"{name}: the header lists {len(values)} frequencies for {sets} sets; export one beam to a file"
        )
    return [LIGHT_MM_GHZ / (value * scale) if wavelengths else value * scale for value in values]


def _read_grid(lines: Lines, centre: list[float], ncomp: int) -> Grid:
    x_start, y_start, x_end, y_end = lines.numbers(4, "the grid's limits")
    *counts, limited = lines.numbers(3, "NX NY KLIMIT")
    nx, ny = (lines.whole(count, "the number of points", 2) for count in counts)
    if nx * ny > MAX_GRID_POINTS:
        raise lines.fault(f"more than the limit of {MAX_GRID_POINTS:,} points in a grid")
    if min(abs(x_end - x_start), abs(y_end - y_start)) < 1e-6 or limited not in (0, 1):
        raise lines.fault("the grid's limits must differ, and KLIMIT must be 0 or 1")
    if limited:
        pair = np.full((ny, nx, ncomp), np.nan, complex)
        for row in pair:
            first, count = (lines.whole(n, "a row's limit", 0) for n in lines.numbers(2, "a row's limits"))
            if count and not 1 <= first <= nx - count + 1:
                raise lines.fault(f"the row does not fit the grid's {nx} columns")
            row[first - 1 : first - 1 + count] = complex_pairs(lines.rows(count, 2 * ncomp))
    else:
        pair = complex_pairs(lines.rows(nx * ny, 2 * ncomp)).reshape(ny, nx, ncomp)
    check_far(lines.name, pair)
    x = x_start + (centre[0] + np.arange(nx)) * (x_end - x_start) / (nx - 1)
    y = y_start + (centre[1] + np.arange(ny)) * (y_end - y_start) / (ny - 1)
    return Grid(x, y, pair[..., :2])


def _resample(name: str, grid: Grid, icomp: float, igrid: float) -> tuple[Real, Real, Complex]:
    """Theta, phi and the field on the widest cone about the axis that the grid holds whole.

    Both kinds of grid are polar maps: the radius is sin(theta), or theta with azimuth along -x.
    """
    x, y = (grid.x if igrid == _UV else -grid.x).round(12), grid.y.round(12)
    across, up = np.argsort(x), np.argsort(y)
    x, y, pair = x[across], y[up], grid.pair[up][:, across]
    radius = np.hypot(x, y[:, None])
    field = ludwig_components(pair, icomp, radius, np.degrees(np.arctan2(y[:, None] + 0.0, x + 0.0)))
    missing = np.isnan(field[..., 0]) | (radius > (1 if igrid == _UV else 180))
    steps = x[1] - x[0], y[1] - y[0]
    reach = min(-x[0], x[-1], -y[0], y[-1], np.min(radius[missing], initial=np.inf) - np.hypot(*steps))
    if min(steps) <= 0 or reach < max(steps):
        raise InputError(f"{name}: the grid does not surround the z axis, along which the feed must point")
    # The spline needs a value everywhere; the nearest one disturbs it little inside the cone.
    field = field[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]
    rings = int(np.clip(np.ceil(2 * reach / min(steps)), 8, 1000))
    widest = np.degrees(np.arcsin(reach)) if igrid == _UV else reach
    theta, phi = np.meshgrid(np.linspace(0, widest, rings + 1), np.arange(0.0, 360.0))
    ring = np.sin(np.radians(theta)) if igrid == _UV else theta
    points = np.stack([ring * np.sin(np.radians(phi)), ring * np.cos(np.radians(phi))], -1)
    return theta, phi, grid_spline(y, x, field)(points)
