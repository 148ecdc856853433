"""What each column of a unit-cell sweep stands for."""

import re
from typing import NamedTuple

from hpcgia.formats.columns import UNITS, Column

COORDINATE_UNITS = {"frequency_ghz": "ghz", "theta_deg": "deg", "phi_deg": "deg"}

PARTS = {
    **dict.fromkeys(("re", "real"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary"), "im"),
    **dict.fromkeys(("mag", "magnitude", "abs", "amp", "amplitude"), "mag"),
    **dict.fromkeys(("db", "db20"), "db"),
    **dict.fromkeys(("phase", "pha", "ang", "cang", "arg"), "phase"),
}
# Terms are named outgoing first, then incident.
_TERMS = {
    "": "r",
    **{name: f"r{pair}" for pair in ("xx", "xy", "yx", "yy") for name in (pair, f"r{pair}")},
    **{"x": "rxx", "y": "ryy", "te": "te", "tm": "tm", "te_tm": "te_tm", "tm_te": "tm_te"},
}
_MODES = {("1", "1"): "te", ("2", "2"): "tm", ("1", "2"): "te_tm", ("2", "1"): "tm_te"}
_FILLERS = {
    *("r", "gamma", "reflection", "reflected", "refl", "transmission", "coefficient", "coeff", "shift"),
    *("unwrapped", "in", "of", "part", "val", "linear", "pol", "polarization", "angle", *UNITS["deg"]),
    *("the", "response", "wave", "field", "element", "unit", "cell", "simulated", "measured", "wrapped"),
    *("co", "copol", "copolar", "polar"),
}
_TRANSMISSION = re.compile(r"transmi[st]|insertion|\b(t|tau|t ?[xy][xy]|t ?t[em]|trans|thru|through)\b")
_S_PARAMETERS = (
    re.compile(r"(?<![a-z])s\(\s*(\w+):(\d+)\s*,\s*(\w+):(\d+)\s*\)"),  # HFSS
    re.compile(r"(?<![a-z])s\s*(\w+)\((\d+)\)\s*,\s*(\w+)\((\d+)\)"),  # CST
    re.compile(r"(?<![a-z])st?\(\s*(\w+)()\s*,\s*(\w+)()\s*\)"),
    re.compile(r"(?<![a-z])s[ _\[{]*(\d)(),? ?(\d)()(?!\d)"),
)


class Quantity(NamedTuple):
    """One real `part` (re, im, mag, db or phase) of one `term` of the matrix, or "" of one that is not used.

    `ports` are those of an S-parameter, and `unit` is that of a phase where the title gives one.
    """

    term: str
    part: str
    ports: tuple[str, ...] = ()
    unit: str = ""


def quantity_in(title: str) -> Quantity | None:
    """What a title such as `rxx_re`, `Phase [deg]` or `dB(S(FloquetPort1:2,FloquetPort1:1))` holds."""
    text = title.casefold()
    found = next(filter(None, (pattern.search(text) for pattern in _S_PARAMETERS)), None)
    words = re.findall(r"[^\W_]+|°", text.replace(found[0], " ") if found else text)
    parts = {PARTS[word] for word in words if word in PARTS}
    unit = next((word for word in words if word in UNITS["deg"]), "")
    if found and not parts:
        parts = {"phase"} if unit else {"mag"} if "|" in text else parts
    parts -= {"mag"} if "db" in parts else set()
    rest = "_".join(word for word in words if word not in PARTS and word not in _FILLERS)
    if found:
        term = _MODES.get((found[2], found[4]), "") if found[2] else "r"
        # An expression such as ang_deg(S11) - 90 or 1 - mag(S11)^2 is not the parameter itself.
        plain = len(parts) == 1 and not rest
        return Quantity(term, parts.pop(), (found[1], found[3]), unit) if term and plain else Quantity("", "")
    return Quantity(_TERMS[rest], parts.pop(), (), unit) if len(parts) == 1 and rest in _TERMS else None


def is_transmission(title: str) -> bool:
    """Whether a title speaks of what passes through the cell: in words, or as between two ports."""
    text = title.casefold()
    if found := next(filter(None, (pattern.search(text) for pattern in _S_PARAMETERS)), None):
        return found[1] != found[3]
    return "refl" not in text and bool(_TRANSMISSION.search(text.replace("_", " ")))


def holds_transmission(title: str) -> bool:
    """Whether a column holds a part of one, unlike a size called t."""
    text = title.casefold()
    said = any(word in PARTS for word in re.findall(r"[^\W_]+", text)) or "transmission" in text
    said &= not any(word in UNITS["mm"] for word in re.findall(r"[^\W_]+", text) if word != "in")
    return is_transmission(title) and (said or any(pattern.search(text) for pattern in _S_PARAMETERS[:3]))


def coordinate_in(column: Column) -> str | None:
    """The key of COORDINATE_UNITS that a column holds, if any."""
    words = set(re.findall(r"[^\W_]+", column.name)) - {"scan", "inc", "incidence", "incident", "of"}
    if words in ({"freq"}, {"frequency"}) or (words == {"f"} and column.unit in UNITS["ghz"]):
        return "frequency_ghz"
    if words in ({"theta"}, {"θ"}, {"angle"}, {"theta", "angle"}):
        return "theta_deg"
    return "phi_deg" if words in ({"phi"}, {"φ"}, {"phi", "angle"}) else None
