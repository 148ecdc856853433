"""Growing a zone by the satellite's pointing errors.

Zones lie in the plane z = 1 of the nadir frame (x west, y north, z down). There a turn of the satellite
keeps straight edges straight, so the area that a zone sweeps is the zone and what its leading edges cover.
"""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from hpcgia.arrays import Real
from hpcgia.goals.outlines import polygons, repaired

# How far a rim may be moved to save points, in radians: about 100 m on the ground.
RIM_TOLERANCE = 3e-6
# These two keep a sweep's chords and hulls within a few such tolerances of the true arcs.
LONGEST_EDGE = 1e-3
LONGEST_TURN_DEG = 1.0


def to_plane(directions: Real) -> Real:
    return directions[..., :2] / directions[..., 2:]


def to_directions(points: Real) -> Real:
    directions = np.column_stack([points, np.ones(len(points))])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def grow(zone: BaseGeometry, roll_deg: float, pitch_deg: float, yaw_deg: float) -> BaseGeometry:
    """The union of the zone over every turn within plus or minus these angles."""
    for axis, error_deg in (("z", yaw_deg), ("y", pitch_deg), ("x", roll_deg)):
        if error_deg > 0:
            steps = int(np.ceil(2 * error_deg / LONGEST_TURN_DEG))
            zone = _turned(zone.simplify(RIM_TOLERANCE), axis, -error_deg)
            for _ in range(steps):
                zone = _swept(zone, axis, 2 * error_deg / steps)
    return zone


def _turn(points: Real, axis: str, angle_deg: float) -> Real:
    from scipy.spatial.transform import Rotation

    return to_plane(Rotation.from_euler(axis, angle_deg, degrees=True).apply(to_directions(points)))


def _turned(zone: BaseGeometry, axis: str, angle_deg: float) -> BaseGeometry:
    return repaired(shapely.transform(zone, lambda points: _turn(points, axis, angle_deg)))


def _swept(zone: BaseGeometry, axis: str, angle_deg: float) -> BaseGeometry:
    zone = shapely.orient_polygons(repaired(shapely.segmentize(zone, LONGEST_EDGE)))
    points, ring = shapely.get_coordinates(shapely.get_rings(polygons(zone)), return_index=True)
    moved = _turn(points, axis, angle_deg)
    # The inside is on each edge's left, so an edge leads where one of its ends moves to the right.
    rightwards = np.diff(points, axis=0)[:, ::-1] * (1, -1)
    motion = moved - points
    advance = np.maximum((rightwards * motion[:-1]).sum(axis=1), (rightwards * motion[1:]).sum(axis=1))
    first = np.flatnonzero((advance > 0) & (ring[1:] == ring[:-1]))
    corners = np.stack([points[first], points[first + 1], moved[first + 1], moved[first]], axis=1)
    strips = shapely.convex_hull(shapely.linestrings(corners))
    swept = shapely.union_all([zone, *strips[shapely.area(strips) > 0]])
    return shapely.MultiPolygon([_without_slivers(part) for part in polygons(swept)])


def _without_slivers(polygon: shapely.Polygon) -> shapely.Polygon:
    """Rounding leaves hairline holes between strips, and each would be sampled as a rim."""
    holes = [
        ring for ring in polygon.interiors if shapely.Polygon(ring).area > RIM_TOLERANCE * ring.length / 2
    ]
    return shapely.Polygon(polygon.exterior, holes)
