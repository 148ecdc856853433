"""Footprints and coastlines from GeoJSON, KML, KMZ, shapefiles, GXT and CSV, whatever the file is called."""

import difflib
import logging
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import shapely
from shapely.affinity import translate

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.archives import is_archive, unzipped
from hpcgia.formats.features import MAX_OUTLINE_BYTES, Feature, comparable
from hpcgia.formats.geojson import read_geojson
from hpcgia.formats.gxt import read_gxt
from hpcgia.formats.kml import read_kml
from hpcgia.formats.shapefiles import SHAPEFILE_SUFFIXES, is_shapefile, read_shapefiles
from hpcgia.formats.source import Source
from hpcgia.formats.text import check_size, decode, listed, shown
from hpcgia.formats.vertices import read_vertices
from hpcgia.goals.outlines import REPAIRABLE_FRACTION, repaired, unwrapped

log = logging.getLogger("hpcgia")

Outline: TypeAlias = shapely.Polygon | shapely.MultiPolygon


def read_outline(
    source: Source, select: Mapping[str, Any] | None = None, level_db: float | None = None
) -> Outline:
    """The union of the file's areas, in degrees of longitude and latitude.

    `select` keeps the features whose every named property has the value, or one of the values, given.
    `level_db` picks a GXT contour. An area across the date line runs on past 180 degrees.
    """
    features, are_contours = _read_features(source, select or ())
    features = _selected(source.name, features, select or {})
    if are_contours:
        outline = _contour_area(source.name, features, level_db)
    elif level_db is not None:
        raise InputError(f"{source.name}: level_db picks a contour of a GXT file; here, use select")
    else:
        areas = [_polygon(feature.place, rings) for feature in features for rings in feature.polygons]
        lines = [line for feature in features if not feature.polygons for line in feature.lines]
        outline = shapely.union_all(areas + _enclosed(source.name, lines))
    if outline.area <= 0:
        raise InputError(f"{source.name}: it has no polygon, nor lines that close; a footprint is an area")
    return outline


def read_coastlines(source: Source) -> list[Real]:
    """Every ring and line (n, 2) of the file, in longitude and latitude."""
    features = _read_features(source)[0]
    rings = [ring for feature in features for polygon in feature.polygons for ring in polygon]
    paths = [np.vstack([ring, ring[:1]]) if np.any(ring[:1] != ring[-1:]) else ring for ring in rings]
    paths = [
        path for path in paths + [line for feature in features for line in feature.lines] if len(path) > 1
    ]
    if not paths:
        raise InputError(f"{source.name}: it has no polygon or line to draw as a coast")
    return paths


def _read_features(source: Source, select: Iterable[str] = ()) -> tuple[list[Feature], bool]:
    """The features, and whether they are gain contours."""
    check_size(source, MAX_OUTLINE_BYTES)
    if is_archive(source):
        return _read_archive(source), False
    if is_shapefile(source):
        return read_shapefiles([source]), False
    text = decode(source)
    head = text.lstrip()[:10_000]
    if head.startswith("<"):
        return read_kml(source), False
    if re.search(r"^[ \t]*\[ *(formatinfo|geomain|coheader) *\]", head, re.I | re.M):
        return read_gxt(source.name, text), True
    if re.match(r"\{|\[\s*[\[{]", head) or re.search(r'"type"\s*:', head):
        return read_geojson(source.name, text), False
    return read_vertices(source, select), False


def _read_archive(source: Source) -> list[Feature]:
    """Every KML file and shapefile in it. Links are not followed."""
    members = unzipped(source, lambda name: name.endswith((".kml", *SHAPEFILE_SUFFIXES)), MAX_OUTLINE_BYTES)
    maps = [member for member in members if member.name.lower().endswith(".kml")]
    if not maps and not any(map(is_shapefile, members)):
        raise InputError(f"{source.name}: the archive holds no .kml file or shapefile; a footprint needs one")
    if maps:
        if any(map(is_shapefile, members)):
            log.warning("%s holds both KML and shapefiles; only the KML is read", source.name)
        return [feature for member in maps for feature in read_kml(member)]
    return read_shapefiles(members)


def _selected(name: str, features: list[Feature], select: Mapping[str, Any]) -> list[Feature]:
    keys = list(dict.fromkeys(key for feature in features for key in feature.properties))
    for asked, wanted in select.items():
        spellings = [asked] if asked in keys else [k for k in keys if comparable(k) == comparable(asked)]
        if not spellings:
            raise InputError(f"{name}: select names {shown(asked)}, which no feature has{_hint(asked, keys)}")
        values = [[f.properties[k] for k in spellings if f.properties.get(k) is not None] for f in features]
        held = {comparable(value): str(value) for some in values for value in some}
        wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
        for value in wanted:
            if comparable(value) not in held:
                hint = _hint(str(value), list(held.values()))
                raise InputError(
                    f"{name}: select finds no feature whose {asked} is {shown(str(value))}{hint}"
                )
        chosen = set(map(comparable, wanted))
        features = [f for f, some in zip(features, values, strict=True) if chosen & {*map(comparable, some)}]
    return features


def _hint(asked: str, known: list[str]) -> str:
    if close := difflib.get_close_matches(asked, known[:10_000], 3):
        return f"; the nearest: {listed(close)}"
    return f"; there are {listed(known)}" if known else ""


def _ring(place: str, points: Real) -> Outline:
    if len(np.unique(points, axis=0)) < 3:
        raise InputError(f"{place}: a polygon needs at least three different points")
    drawn = shapely.Polygon(unwrapped(np.vstack([points, points[:1]]), place))
    # Published borders have small loops, which are harmless. Points out of order make large ones.
    area = repaired(drawn)
    if abs(area.area - drawn.area) > REPAIRABLE_FRACTION * area.area + 1e-4:
        raise InputError(f"{place}: the outline crosses itself; list its points in order around the area")
    return area


def _beside(ring: Outline, area: Outline) -> Outline:
    """The ring where it overlaps the area most: the two may lie on different sides of the date line."""
    images = (translate(ring, shift) for shift in (0, -360, 360))
    return max(images, key=lambda image: (image & area).area)


def _polygon(place: str, rings: list[Real]) -> Outline:
    area = _ring(place, rings[0])
    for ring in rings[1:]:
        hole = _ring(place, ring)
        # Across the date line, a hole may have been unwrapped to the other side than its polygon.
        for shift in (0, -360, 360):
            area = area.difference(translate(hole, shift))
    return area


def _enclosed(name: str, lines: list[Real]) -> list[Outline]:
    """The areas within lines that close, alone or end to end."""
    paths = [shapely.LineString(line) for line in lines if len(line) > 1]
    joined = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(paths)))
    areas = [_ring(name, shapely.get_coordinates(path)) for path in joined if path.is_closed]
    loose = [path for path in joined if not path.is_closed]
    # Outlines that share a border meet three at a point, where lines are not merged.
    faces, *unused = shapely.polygonize_full(loose)
    if (areas or not faces.is_empty) and not all(part.is_empty for part in unused):
        log.warning("%s: lines that enclose no area are left out of the footprint", name)
    return areas + list(shapely.get_parts(faces))


def _is_closed(points: Real) -> bool:
    """Whether the gap between a contour's ends is no longer than its longest edge."""
    steps = np.diff(points, axis=0, append=points[:1])
    edges = np.hypot((steps[:, 0] + 180) % 360 - 180, steps[:, 1])
    return len(points) > 2 and edges[-1] <= edges[:-1].max() * (1 + 1e-9)


def _contour_area(name: str, contours: list[Feature], level_db: float | None) -> Outline:
    if len({contour.properties["diagram"] for contour in contours}) != 1:
        raise InputError(f"{name}: pick one of its diagrams with select, by beam_id, emi_rcp or diagram")
    levels = sorted({contour.properties["gain"] for contour in contours})
    choices = ", ".join(f"{level:g}" for level in levels)
    if level_db is None:
        level_db = levels[0]
        if len(levels) > 1:
            log.warning(
                "%s has contours at %s dB; the lowest is used, as no level_db is given", name, choices
            )
    chosen = [contour for contour in contours if abs(contour.properties["gain"] - level_db) < 1e-3]
    if not chosen:
        raise InputError(f"{name}: no contour is at level_db = {level_db:g}; there are {choices}")
    for contour in chosen:
        if not _is_closed(contour.lines[0]):
            raise InputError(
                f"{contour.place}: the contour at {level_db:g} dB is open, so it is no polygon; "
                f"choose another level_db among {choices}"
            )
    # A contour inside another of the same level surrounds a dip.
    rings = (_ring(contour.place, contour.lines[0]) for contour in chosen)
    return reduce(lambda area, ring: area ^ _beside(ring, area), rings)
