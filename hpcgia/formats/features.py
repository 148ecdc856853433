"""What every reader of a map file returns."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.text import to_number

MAX_OUTLINE_BYTES = 256 << 20


@dataclass
class Feature:
    """Polygons (each its outer ring, then its holes) and lines, all (n, 2) in longitude and latitude.

    `place` names the file and the feature or line, for messages.
    """

    place: str
    properties: dict[str, Any] = field(default_factory=dict)
    polygons: list[list[Real]] = field(default_factory=list)
    lines: list[Real] = field(default_factory=list)


def comparable(value: Any) -> str:
    """A label or a number, less the differences of case, spacing and notation that a reader would not see."""
    text = str(value).translate(dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\xad")))
    text = unicodedata.normalize("NFKC", " ".join(text.split())).casefold()
    number = to_number(text)
    return text if number is None else repr(number)


def checked_points(place: str, points: Any) -> Real:
    """Longitudes and latitudes (n, 2) from pairs of numbers."""
    result = np.array(points, float).reshape(-1, 2)
    wrong = ~np.all(np.abs(result) <= [360.001, 90.001], 1)
    if wrong.any():
        lon, lat = result[np.argmax(wrong)]
        raise InputError(
            f"{place}: ({lon:g}, {lat:g}) is no longitude and latitude; give them in degrees, in that order"
        )
    return result
