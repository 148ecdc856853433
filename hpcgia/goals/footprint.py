"""Places and zones on the Earth as directions of an antenna on a geostationary satellite."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from hpcgia.arrays import Mask, Real
from hpcgia.errors import InputError
from hpcgia.goals.earth import EARTH_RADIUS_KM, ORBIT_RADIUS_KM
from hpcgia.goals.outlines import centred, polygons, repaired, tidy_outline
from hpcgia.goals.pointing import LONGEST_EDGE, RIM_TOLERANCE, grow, to_directions, to_plane

# The cosine of the angle at the Earth's centre between the point below the satellite and its horizon.
HORIZON_COSINE = EARTH_RADIUS_KM / ORBIT_RADIUS_KM
GROUND_STEP_DEG = 0.25  # chords of 28 km follow an edge to tens of metres

logger = logging.getLogger("hpcgia")


@dataclass(frozen=True)
class Satellite:
    """An antenna whose boresight, `boresight_deg` from the aperture's z towards its x, is on `aim_lonlat`.

    Its y is towards north and its x towards west. The pointing errors are plus or minus the given angles:
    roll about the east-west axis, pitch about the north-south one, and yaw about nadir.
    """

    longitude_deg: float
    aim_lonlat: tuple[float, float]
    boresight_deg: float = 0.0
    roll_deg: float = 0.0
    pitch_deg: float = 0.0
    yaw_deg: float = 0.0

    def __post_init__(self) -> None:
        lon, lat = self.aim_lonlat
        if not _sight_lines(lon - self.longitude_deg, lat)[1]:
            raise InputError(f"the aim point [{lon:g}, {lat:g}] {self._hidden_advice()}")

    def to_uv(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Real, Real]:
        """The directions of places, with NaN beyond the horizon or behind the aperture."""
        lines, seen = _sight_lines(np.subtract(lon, self.longitude_deg), lat)
        u, v, w = np.moveaxis(lines @ self._to_aperture.T, -1, 0)
        seen = seen & (w >= 0)
        return np.where(seen, u, np.nan), np.where(seen, v, np.nan)

    def footprint(self, outline: BaseGeometry, name: str) -> BaseGeometry:
        """The (multi)polygon in u, v of an outline in longitude and latitude, grown by the pointing errors.

        Messages begin with `name`.
        """
        ground = shapely.segmentize(self._in_view(outline, name), GROUND_STEP_DEG)
        zone = shapely.transform(ground, lambda points: to_plane(_sight_lines(*points.T)[0]))
        # The map folds at the horizon, where chords that were apart on the ground may cross.
        zone = repaired(zone)
        if zone.is_empty:
            raise InputError(f"{name}: the zone {self._hidden_advice()}")
        zone = grow(zone, self.roll_deg, self.pitch_deg, self.yaw_deg)

        def project(points: Real) -> Real:
            directions = to_directions(points) @ self._to_aperture.T
            if directions[:, 2].min() <= 0:
                raise InputError(f"{name}: part of the zone lies behind the aperture; reduce boresight_deg")
            return directions[:, :2]

        zone = shapely.transform(shapely.segmentize(zone, LONGEST_EDGE), project)
        return repaired(repaired(zone).simplify(RIM_TOLERANCE))

    def _in_view(self, outline: BaseGeometry, name: str) -> BaseGeometry:
        """The part of the outline within the horizon, in longitudes counted from the satellite's."""
        whole = repaired(centred(tidy_outline(outline, name), self.longitude_deg))
        seen = shapely.MultiPolygon(polygons(whole & _horizon()))
        hidden = 1 - seen.area / whole.area
        if hidden > 1e-9 and not seen.is_empty:
            message = "%s: about %.2g %% of the zone lies beyond the satellite's horizon and is left out"
            logger.warning(message, name, min(100 * hidden, 99))
        return seen

    def _hidden_advice(self) -> str:
        return (
            f"lies beyond the horizon of a satellite at longitude {self.longitude_deg:g}; "
            "check that points are [longitude, latitude], with west and south negative"
        )

    @cached_property
    def _to_aperture(self) -> Real:
        """The rotation (3, 3) from the nadir frame to the aperture's."""
        z, _ = _sight_lines(self.aim_lonlat[0] - self.longitude_deg, self.aim_lonlat[1])
        x = np.cross([0, 1, 0], z)
        x /= np.linalg.norm(x)
        cos, sin = np.cos(np.radians(self.boresight_deg)), np.sin(np.radians(self.boresight_deg))
        return np.array([cos * x + sin * z, np.cross(z, x), cos * z - sin * x])


def _sight_lines(east_deg: ArrayLike, north_deg: ArrayLike) -> tuple[Real, Mask]:
    """Unit vectors (..., 3) to places, as (west, north, down), and whether each place is in view."""
    lon, lat = np.broadcast_arrays(np.radians(east_deg), np.radians(north_deg))
    up = np.cos(lat) * np.cos(lon)
    lines = np.stack([-np.cos(lat) * np.sin(lon), np.sin(lat), 1 / HORIZON_COSINE - up], axis=-1)
    return lines / np.linalg.norm(lines, axis=-1, keepdims=True), up >= HORIZON_COSINE


def _horizon() -> shapely.Polygon:
    """The ground in view, in latitude and in longitude from the satellite."""
    bearing = np.linspace(0, 2 * np.pi, 1440, endpoint=False)
    radius = np.sqrt(1 - HORIZON_COSINE**2)
    lon, lat = np.arctan2(radius * np.cos(bearing), HORIZON_COSINE), np.arcsin(radius * np.sin(bearing))
    return shapely.Polygon(np.degrees(np.column_stack([lon, lat])))
