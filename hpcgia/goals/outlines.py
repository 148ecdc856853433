"""Outlines in longitude and latitude, made into valid areas that the date line does not confuse."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from hpcgia.arrays import Real
from hpcgia.errors import InputError

# A crossing that turns over less of the area than this is a flaw of a traced map, and not a wrong order.
REPAIRABLE_FRACTION = 0.01

logger = logging.getLogger("hpcgia")


def polygons(geometry: BaseGeometry) -> list[shapely.Polygon]:
    """The parts that have an area."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]


def repaired(geometry: BaseGeometry) -> BaseGeometry:
    return shapely.make_valid(geometry, method="structure", keep_collapsed=False)


def centred(outline: BaseGeometry, longitude_deg: float = 0.0) -> BaseGeometry:
    """The outline with its longitudes counted from the given one, cut and folded into -180 .. 180."""
    outline = translate(outline, -longitude_deg)
    west, _, east, _ = outline.bounds
    if outline.is_empty or (west >= -180 and east <= 180):
        return outline
    outline, world = repaired(outline), shapely.box(-180, -90, 180, 90)
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    pieces = [repaired(translate(outline, -360 * turn)) & world for turn in turns]
    return shapely.union_all([part for piece in pieces for part in polygons(piece)])


def tidy_outline(outline: BaseGeometry, name: str) -> BaseGeometry:
    """A valid area within longitudes -180 .. 180, from polygons that may overlap or cross the date line."""
    parts = polygons(outline)
    if not np.all(np.abs(shapely.get_coordinates(parts)) <= (720, 90 + 1e-6)):
        raise InputError(f"{name}: the outline leaves the globe; give [longitude, latitude] in degrees")
    areas, crossings = [], []
    for part in parts:
        filled = []
        for ring in (part.exterior, *part.interiors):
            drawn = shapely.Polygon(unwrapped(shapely.get_coordinates(ring), name))
            area = drawn if drawn.is_valid else repaired(drawn)
            if area is not drawn and not area.is_empty:
                crossings.append((abs(area.area - drawn.area), shapely.is_valid_reason(drawn)))
            # Short edges cannot be taken for crossings of the date line when the result comes back here.
            filled.append(centred(shapely.segmentize(area, 90)))
        areas.append(filled[0] - shapely.union_all(filled[1:]) if filled[1:] else filled[0])
    whole = shapely.union_all([part for area in areas for part in polygons(area)])
    if whole.area < 1e-12:
        raise InputError(f"{name}: the outline has no area; give three or more points that are not in line")
    if crossings:
        turned_over, reason = max(crossings)
        place = ", ".join(f"{float(value):.6g}" for value in re.findall(r"-?\d[-+.e\d]*", reason))
        fault = f"{name}: the outline crosses or touches itself at [{place}]"
        if turned_over > REPAIRABLE_FRACTION * whole.area:
            raise InputError(f"{fault}; list its points in their order round the rim")
        logger.warning("%s; all that it encloses is kept", fault)
    return whole


def outline_of_rings(rings: Sequence[ArrayLike], name: str) -> BaseGeometry:
    """The area within any of the rings, each (n, 2) of longitude and latitude, closed or not."""
    closed = [np.concatenate([ring, ring[:1]]) for ring in map(np.asarray, rings)]
    return tidy_outline(shapely.MultiPolygon([shapely.Polygon(ring) for ring in closed]), name)


def unwrapped(ring: Real, name: str) -> Real:
    """The closed ring (n, 2) with each edge taken the short way round, so that longitude has no jumps."""
    steps, rises = np.diff(ring, axis=0).T
    turns = np.where(np.abs(steps) > 180, np.round(steps / 360), 0)
    # An edge from -180 to 180 is a step over the date line or, in a belt or a polar cap, the whole way round.
    full_circle = np.abs(np.abs(steps) - 360) < 0.01
    for jumps in (turns, np.where(full_circle & (rises == 0), 0, turns), np.where(full_circle, 0, turns)):
        longitudes = ring[:, 0] - 360 * np.concatenate([[0], np.cumsum(jumps)])
        if jumps.sum() == 0 and (np.ptp(longitudes) > 1e-6 or not jumps.any()):
            return np.column_stack([longitudes, ring[:, 1]])
    raise InputError(
        f"{name}: the outline goes round a pole when each edge takes the short way; add points so that "
        "no edge spans over 180 degrees of longitude, or close it through the pole"
    )
