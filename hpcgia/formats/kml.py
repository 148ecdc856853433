"""Reads KML."""

import re
from collections.abc import Iterator
from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException, ElementTree

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.features import Feature, checked_points
from hpcgia.formats.source import Source
from hpcgia.formats.text import decode, fault, shown, to_number

MAX_XML_TAGS = 10_000_000


def read_kml(source: Source) -> list[Feature]:
    """Each placemark, with `name`, `folder`, `id` and its extended data as properties."""
    features: list[Feature] = []
    waiting = [(_parse(source), "")]
    while waiting:
        element, folder = waiting.pop()
        if _tag(element) == "placemark":
            features.append(_placemark(f"{source.name}, placemark {len(features) + 1}", element, folder))
        else:
            folder = _name(element) if _tag(element) == "folder" else folder
            waiting.extend((child, folder) for child in reversed(element))
    return features


def _parse(source: Source) -> Element:
    text = decode(source)
    # A declared code page counts only where the bytes are not UTF-8: editors convert without updating it.
    declared = re.match(
        rb"""\s*<\?xml[^>]{0,99}encoding=["']((?i:iso|win|cp|gb|shift|euc|big|koi)[\w-]*)""", source.data
    )
    if declared and source.data.decode(errors="ignore").encode() != source.data:
        with suppress(LookupError, ValueError):
            text = source.data.decode(declared[1].decode())
    if text.count("<") > MAX_XML_TAGS:
        raise InputError(f"{source.name}: more than the limit of {MAX_XML_TAGS:,} XML tags")
    try:
        return ElementTree.fromstring(re.sub(r"\A(\s*)<\?xml\s[^>]*>", r"\1", text))
    except ParseError as error:
        raise fault(source.name, error.position[0], f"not valid XML: {ErrorString(error.code)}") from None
    except DefusedXmlException:
        raise InputError(f"{source.name}: XML entities are not expanded; remove the DOCTYPE") from None


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _within(element: Element, tag: str) -> Iterator[Element]:
    return (inner for inner in element.iter() if _tag(inner) == tag)


def _name(element: Element) -> str:
    return next(((child.text or "").strip() for child in element if _tag(child) == "name"), "")


def _placemark(place: str, element: Element, folder: str) -> Feature:
    feature = Feature(place, {"name": _name(element), "folder": folder, "id": element.get("id")})
    for data in _within(element, "simpledata"):
        feature.properties[data.get("name", "")] = data.text
    for data in _within(element, "data"):
        feature.properties[data.get("name", "")] = next((v.text for v in _within(data, "value")), None)
    waiting = list(element)
    while waiting:
        part = waiting.pop(0)
        if _tag(part) == "multigeometry":
            waiting.extend(part)
        elif _tag(part) in ("linestring", "linearring"):
            feature.lines.extend(_paths(place, part))
        elif _tag(part) == "polygon":
            outer, inner = (
                [ring for boundary in part if _tag(boundary) == tag for ring in _paths(place, boundary)]
                for tag in ("outerboundaryis", "innerboundaryis")
            )
            if len(outer) != 1:
                raise InputError(f"{place}: a polygon needs one outer boundary with coordinates")
            feature.polygons.append(outer + inner)
    return feature


def _paths(place: str, element: Element) -> Iterator[Real]:
    for coordinates in _within(element, "coordinates"):
        points = []
        for word in re.sub(" ?, ?", ",", " ".join((coordinates.text or "").split())).split():
            values = [to_number(value) for value in word.split(",")]
            if len(values) not in (2, 3) or None in values:
                raise InputError(f"{place}: {shown(word)} is not longitude,latitude with decimal points")
            points.append(values[:2])
        yield checked_points(place, points)
