"""Reads Esri shapefiles, with pyshp."""

import codecs
import io
import logging
import re
import struct
import warnings
from collections.abc import Sequence
from typing import Any

from hpcgia.errors import InputError
from hpcgia.formats.features import Feature
from hpcgia.formats.geojson import read_feature
from hpcgia.formats.source import Source
from hpcgia.formats.text import shown

log = logging.getLogger("hpcgia")

SHAPEFILE_SUFFIXES = (".shp", ".dbf", ".prj", ".cpg")


def is_shapefile(source: Source) -> bool:
    return source.data.startswith(b"\0\0\x27\x0a")


def read_shapefiles(members: Sequence[Source]) -> list[Feature]:
    """The shapes of every .shp, with the attributes in the .dbf of its name, and that name as `layer`."""
    by_name = {member.name.lower(): member for member in members}
    features = []
    for shp in filter(is_shapefile, members):
        stem = re.sub(r"(?i)\.shp$", "", shp.name)
        dbf, prj, cpg = (by_name.get(stem.lower() + suffix) for suffix in SHAPEFILE_SUFFIXES[1:])
        if prj:
            _check_coordinates(prj)
        for number, (geometry, attributes) in enumerate(_records(shp, dbf, cpg), 1):
            properties = {"layer": stem.rpartition("/")[2], **attributes}
            item = {"type": "Feature", "geometry": geometry, "properties": properties}
            features.append(read_feature(f"{shp.name}, shape {number}", item))
    return features


def _check_coordinates(prj: Source) -> None:
    text = prj.data.decode("latin-1")
    meridian = re.search(r'PRIMEM\s*\[\s*"[^"]*"\s*,\s*[-+]?([\d.]+)', text, re.I)
    shifted = meridian and meridian[1].strip("0.")
    if shifted or re.search(r'PROJC(S|RS)|UNIT\s*\[\s*"(grad|radian)', text, re.I):
        raise InputError(
            f"{prj.name}: the coordinates are in {shown(text, 50)}, not in degrees from Greenwich; "
            "save the layer in WGS 84 (EPSG:4326)"
        )


def _records(shp: Source, dbf: Source | None, cpg: Source | None) -> list[tuple[Any, dict[str, Any]]]:
    """Each shape as a GeoJSON geometry, with its attributes."""
    import shapefile

    _check_lengths(shp)
    try:
        with warnings.catch_warnings(action="ignore"):
            shapes = shapefile.Reader(shp=io.BytesIO(shp.data)).shapes()
            geometries = [shape.__geo_interface__ if shape.points else None for shape in shapes]
            if dbf is None:
                return [(geometry, {}) for geometry in geometries]
            encoding = _encoding(dbf, cpg)
            table = shapefile.Reader(dbf=io.BytesIO(dbf.data), encoding=encoding, encodingErrors="replace")
            if len(table) != len(geometries):
                raise ValueError(f"{len(geometries)} shapes have {len(table)} rows of attributes")
            rows = [table.record(index) for index in range(len(geometries))]
            # A deleted row takes its shape with it.
            return [(g, row.as_dict()) for g, row in zip(geometries, rows, strict=True) if row is not None]
    except Exception as error:  # pyshp lets through whatever its unpacking raises
        raise InputError(f"{shp.name}: the shapefile is damaged or cut short: {shown(str(error))}") from None


def _check_lengths(shp: Source) -> None:
    """pyshp trusts the lengths of records, and a negative one would send it round in circles."""
    at, size = 100, len(shp.data)
    while at + 8 <= size:
        at += 8 + 2 * struct.unpack_from(">I", shp.data, at + 4)[0]
    if at != size or 2 * struct.unpack_from(">I", shp.data, 24)[0] > size:
        raise InputError(f"{shp.name}: the shapefile is damaged or cut short: its records do not fill it")


def _encoding(dbf: Source, cpg: Source | None) -> str:
    """The code page that the .cpg names, or else UTF-8 where that fits, or else Windows-1252."""
    if cpg:
        name = cpg.data.decode("utf-8-sig", "replace").strip().lower().removeprefix("ansi ")
        try:
            return codecs.lookup(re.sub(r"^8859-?", "iso8859-", name)).name
        except (LookupError, ValueError):
            log.warning("%s: the code page %s is unknown; names may look wrong", cpg.name, shown(name))
    rows = dbf.data[int.from_bytes(dbf.data[8:10], "little") :]
    return "utf-8" if rows.decode(errors="ignore").encode() == rows else "cp1252"
