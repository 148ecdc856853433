"""Reads GeoJSON."""

import json
from collections.abc import Iterator
from typing import Any

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.features import Feature, checked_points
from hpcgia.formats.text import fault, shown


def read_geojson(name: str, text: str) -> list[Feature]:
    try:
        return [
            read_feature(f"{name}, feature {n}", item) for n, item in enumerate(_items(json.loads(text)), 1)
        ]
    except json.JSONDecodeError as error:
        raise fault(name, error.lineno, f"not valid JSON at column {error.colno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply, or holds too long a number") from None


def _items(document: Any) -> Iterator[Any]:
    if isinstance(document, list):
        for item in document:
            yield from _items(item)
    elif _kind(document) == "featurecollection" and isinstance(_member(document, "features"), list):
        yield from _items(_member(document, "features"))
    else:
        yield document


def _member(item: Any, key: str) -> Any:
    members = item.items() if isinstance(item, dict) else ()
    return next((value for name, value in members if name.lower() == key), None)


def _kind(item: Any) -> str:
    return str(_member(item, "type")).strip().lower()


def read_feature(place: str, item: Any) -> Feature:
    feature = Feature(place)
    if _kind(item) == "feature":
        if not any(key.lower() == "geometry" for key in item):
            raise InputError(f"{place}: it has no geometry")
        if (identifier := _member(item, "id")) is not None:
            feature.properties["id"] = identifier
        if isinstance(properties := _member(item, "properties"), dict):
            feature.properties.update(properties)
        item = _member(item, "geometry")
    if item is not None:
        _add_geometry(feature, item)
    return feature


def _add_geometry(feature: Feature, geometry: Any) -> None:
    kind, place = _kind(geometry), feature.place
    if kind == "geometrycollection":
        for part in _list(place, _member(geometry, "geometries")):
            _add_geometry(feature, part)
        return
    if kind.removeprefix("multi") not in ("point", "linestring", "polygon"):
        raise InputError(
            f"{place}: not GeoJSON; expected a feature or a geometry, not the type {shown(kind)}"
        )
    coordinates = _list(place, _member(geometry, "coordinates"))
    for part in coordinates if kind.startswith("multi") else [coordinates]:
        if kind.endswith("linestring"):
            feature.lines.append(_points(place, part))
        elif kind.endswith("polygon") and _list(place, part):
            feature.polygons.append([_points(place, ring) for ring in part])


def _list(place: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{place}: the coordinates are missing, or not nested as the geometry's type needs")
    return list(value)


def _points(place: str, positions: Any) -> Real:
    for position in _list(place, positions):
        numbers = 2 <= len(_list(place, position)) <= 4
        if not numbers or not all(
            type(value) in (int, float) and abs(value) < 1e30 for value in position[:2]
        ):
            raise InputError(f"{place}: {shown(str(position))} is not [longitude, latitude]")
    return checked_points(place, [position[:2] for position in positions])
