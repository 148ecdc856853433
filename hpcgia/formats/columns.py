"""Column titles: the name and the unit that each one gives."""

import math
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass

# Each unit's size in the package's own unit of that kind, which is the key.
UNITS: dict[str, dict[str, float]] = {
    "mm": {
        **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 1.0),
        **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1e3),
        **dict.fromkeys(("um", "micron", "microns"), 1e-3),
        **dict.fromkeys(("in", "inch", "inches"), 25.4),
        **dict.fromkeys(("mil", "mils"), 0.0254),
        "cm": 10.0,
        "nm": 1e-6,
    },
    "deg": {
        **dict.fromkeys(("deg", "degree", "degrees", "°", "deg e", "deg n", "°e", "°n"), 1.0),
        **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
    },
    "ghz": {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3},
    "dbi": {"dbi": 1.0, "db": 1.0, "dbic": 1.0},
}
# Electrical units, each as a prefix and a symbol.
OTHER_UNIT = re.compile(r"(?i)([fpnuµμmk]?)(v|f|h|ohms?|ω)|([nuµμm])(a)")
_KNOWN = {unit for sizes in UNITS.values() for unit in sizes}
_BRACKETED = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)
_SUFFIXED = re.compile(r"(.*[^ _/-])[ _/-]+([a-z°]+)")


@dataclass(frozen=True)
class Column:
    """`title` is as written. `name` is in lower case with _ between words and without the `unit`,
    which is in lower case too, and empty where the title gives none."""

    title: str
    name: str
    unit: str

    @classmethod
    def parse(cls, title: str, names: Container[str] = ()) -> "Column":
        """`Lx [um]`, `lx (um)`, `Lx / um` and `lx_um` all have the name `lx` and the unit `um`.

        A title among `names` is all name: a variable called l_in is not in inches.
        """
        text, unit = _folded(title), ""
        if match := _BRACKETED.fullmatch(text):
            inside = (match[2] or match[3] or "").strip()
            # Round brackets also hold arguments, as in mag(S11).
            if match[2] is not None or inside in _KNOWN or text[match.end(1)].isspace():
                text, unit = match[1], inside
        elif (match := _SUFFIXED.fullmatch(text)) and match[2] in _KNOWN and _words(text) not in names:
            text, unit = match[1], match[2]
        return cls(title.strip(), _words(text), unit)

    def scale(self, unit: str) -> float | None:
        """The factor that brings the column's numbers to `unit` (a key of UNITS); None if there is none."""
        return UNITS[unit].get(self.unit or unit)


def _words(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text)


def unit_in(text: str) -> str | None:
    """The unit that a cell such as `mm` or `[deg]` names."""
    unit = _folded(text).strip("[]() ")
    return unit if unit in _KNOWN else None


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().replace("\u03bc", "u")
    return " ".join(text.replace("\u200b", "").split()).lstrip("#'% ").strip("\"'")
