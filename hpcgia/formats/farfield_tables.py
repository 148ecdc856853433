"""Reads a far field from a table with titles, such as a report saved from HFSS."""

import logging
import re

import numpy as np

from hpcgia.antenna.polarization import JONES
from hpcgia.arrays import Complex, Real
from hpcgia.errors import InputError
from hpcgia.formats.columns import UNITS, Column
from hpcgia.formats.curves import curve_tables
from hpcgia.formats.field_samples import FieldSamples, from_circular, from_spherical
from hpcgia.formats.source import Source
from hpcgia.formats.sweep_titles import COORDINATE_UNITS, PARTS, coordinate_in
from hpcgia.formats.tables import Table
from hpcgia.formats.text import fault, listed, shown

log = logging.getLogger("hpcgia")

_PAIRS = (("theta", "phi"), ("rhcp", "lhcp"), ("l3x", "l3y"))
_QUANTITY = re.compile(
    r"(?<![a-z])(?:((?:r ?)?e)|((?:reali[sz]ed ?)?gain|dir(?:ectivity)?))?"
    r" ?(theta|phi|total|[lr]hcp|l3[xy])?(?![a-z])"
)
_VOLTS = {"": 1.0, "v": 1.0, "v/m": 1.0, "kv": 1e3, "mv": 1e-3, "mv/m": 1e-3, "uv": 1e-6, "nv": 1e-9}
_FILLERS = {"dbi", "normalize", "normalized", "db10", "db10normalize", "db20normalize", "of", *UNITS["deg"]}

Key = tuple[str, str]  # a component and its part: re, im, mag or phase


def is_farfield_header(line: str) -> bool:
    text = line[:10_000].casefold().replace("_", " ")
    if "theta" not in text or re.search(r"abs\( *(theta|cross|left|horiz)|ax\. ?ratio", text):
        return False
    return any(gain or (field and component) for field, gain, component in _QUANTITY.findall(text))


def read_farfield_table(source: Source) -> list[FieldSamples]:
    """One entry for each frequency. Angles may be columns, or settings in the titles of curves."""
    notes: list[str] = []
    tables = curve_tables(source, ("theta", "phi", "freq", "frequency"), notes)
    read = [_columns(table) for table in tables]
    places, inverse = np.unique(
        np.vstack([at for at, _, _ in read]).round(9) + 0.0, axis=0, return_inverse=True
    )
    parts: dict[Key, Real] = {}
    others = list(dict.fromkeys(title for _, _, titles in read for title in titles))
    spans = np.split(inverse.ravel(), np.cumsum([len(table) for table in tables])[:-1])
    for table, (_, columns, _), at in zip(tables, read, spans, strict=True):
        for key, values in columns.items():
            known = parts.setdefault(key, np.full(len(places), np.nan))
            known[at] = np.where(np.isnan(known[at]), values, known[at])
            if np.any(clash := ~np.isclose(known[at], values, 1e-3, 1e-6 * np.abs(values).max())):
                cause = f"for one value of {listed(others)}" if others else "each direction once"
                raise table.fault(int(np.argmax(clash)), f"this direction has two values; export {cause}")
    if any(np.isnan(values).any() for values in parts.values()):
        raise InputError(f"{source.name}: the curves do not all cover the same directions")
    if others:
        notes.append(f"the columns {listed(others)} are not used")
    result = []
    for frequency in np.unique(places[:, 0]):
        rows = places[:, 0] == frequency
        _, theta, phi = places[rows].T
        if len(np.unique(theta)) * len(np.unique(phi)) != len(theta):
            raise InputError(
                f"{source.name}: the rows do not fill a grid of theta and phi; it may be cut short"
            )
        field, is_gain = _field(source.name, {key: v[rows] for key, v in parts.items()}, theta, phi, notes)
        stated = any(coordinate_in(column) == "frequency_ghz" for column in tables[0].columns)
        result.append(FieldSamples(theta, phi, field, float(frequency) if stated else None, is_gain))
    for note in dict.fromkeys(notes):
        log.warning("%s: %s", source.name, note)
    return result


def _columns(table: Table) -> tuple[Real, dict[Key, Real], list[str]]:
    """Frequency, theta and phi (n, 3), the quantities, and the titles of other columns that vary."""
    coordinates: dict[str, Real] = {}
    found: dict[bool, dict[Key, Real]] = {False: {}, True: {}}
    others = []
    for index, column in enumerate(table.columns):
        if (name := coordinate_in(column)) and name not in coordinates:
            coordinates[name] = table.numbers(index, COORDINATE_UNITS[name])
        elif (quantity := _quantity(table, index)) and quantity[1] not in found[quantity[0]]:
            found[quantity[0]][quantity[1]] = quantity[2]
        elif len(set(table.texts(index))) > 1:
            others.append(column.title)
    for name in ("theta_deg", "phi_deg"):
        if name not in coordinates:
            raise fault(table.name, table.header_line, f"neither a column nor a title gives {name[:-4]}")
    places = np.column_stack([coordinates.get(name, np.zeros(len(table))) for name in COORDINATE_UNITS])
    gains = {(f"gain {component}", part): values for (component, part), values in found[True].items()}
    return places, found[False] | gains, others


def _quantity(table: Table, index: int) -> tuple[bool, Key, Real] | None:
    """Whether the column is a gain, what it holds, and its values as amplitudes or degrees."""
    column = table.columns[index]
    text = re.sub(r"\[[^\]]*\]$", "", column.title.casefold().replace("_", " ")).strip()
    # In re(E theta) and re E theta, the first word is the part.
    matches = [match for match in _QUANTITY.finditer(text) if match[2] or match[3]]
    if len(matches) != 1:
        return None
    _, gain, component = matches[0].groups()
    words = set(re.findall(r"[^\W_]+", text.replace(matches[0][0], " "))) - {column.unit}
    parts = {PARTS[word] for word in words if word in PARTS}
    if words - PARTS.keys() - _FILLERS or len(parts - {"db"}) > 1:
        return None
    part, values = next(iter(parts - {"db"}), "mag"), table.numbers(index)
    unit = column.unit or next(iter(words & UNITS["deg"].keys()), "")
    if part == "phase":
        if unit not in UNITS["deg"] and np.abs(values).max() <= 2 * np.pi and np.ptp(values):
            raise _bad_unit(table, column, "may be in radians or degrees; add [rad] or [deg] to its title")
        return False, (component or "total", part), values * UNITS["deg"].get(unit, 1.0)
    if unit.startswith("db") or any(word.startswith("db") for word in words):
        values = 10 ** (np.clip(values, -600, 600) / (10 if "db10" in text and not gain else 20))
    elif part == "mag" and values.min() < 0:
        raise _bad_unit(table, column, "is negative; if it is in dB, add [dB] to its title")
    elif gain:
        values = np.sqrt(np.abs(values))
    elif unit in _VOLTS:
        values = values * _VOLTS[unit]
    else:
        raise _bad_unit(table, column, "has an unknown unit; give it in V or mV")
    return bool(gain), (component or "total", part), values


def _bad_unit(table: Table, column: Column, cause: str) -> InputError:
    return fault(table.name, table.header_line, f"{shown(column.title)} {cause}")


def _magnitude(parts: dict[Key, Real], component: str) -> Real | None:
    return parts.get((component, "mag"), parts.get((f"gain {component}", "mag")))


def _component(parts: dict[Key, Real], component: str) -> Complex | None:
    if (component, "re") in parts and (component, "im") in parts:
        return parts[component, "re"] + 1j * parts[component, "im"]
    magnitude, phase = _magnitude(parts, component), parts.get((component, "phase"))
    return None if magnitude is None or phase is None else magnitude * np.exp(1j * np.radians(phase))


def _field(
    name: str, parts: dict[Key, Real], theta: Real, phi: Real, notes: list[str]
) -> tuple[Complex, bool]:
    """The Ludwig-3 field (n, 2), and whether its square is the gain."""
    gain = parts.get(("gain total", "mag"))
    for names in _PAIRS:
        first, second = (_component(parts, component) for component in names)
        if first is None or second is None:
            continue
        pair = np.column_stack([first, second])
        field = (
            from_spherical(pair, phi) if "phi" in names else from_circular(pair) if "rhcp" in names else pair
        )
        peak = np.linalg.norm(field, axis=1).max()
        return (field * gain.max() / peak, True) if gain is not None and peak > 0 else (field, False)
    if any(part != "mag" for _, part in parts):
        raise InputError(f"{name}: the complex field is incomplete; export re and im of rETheta and rEPhi")
    return _without_phase(name, parts, theta, phi, notes)


def _without_phase(
    name: str, parts: dict[Key, Real], theta: Real, phi: Real, notes: list[str]
) -> tuple[Complex, bool]:
    """All the power goes into one polarization: the one that the components show on the axis, or else x."""
    total, polarization = _magnitude(parts, "total"), "x"
    axis = np.abs(theta) == np.abs(theta).min()
    for names in _PAIRS:
        first, second = (_magnitude(parts, component) for component in names)
        if first is None and second is None:
            continue
        if (first is None or second is None) and "phi" in names:
            continue
        first, second = (0 * theta if level is None else level for level in (first, second))
        total = np.hypot(first, second) if total is None else total
        lean = (first**2 - second**2) * (np.cos(2 * np.radians(phi)) if "phi" in names else 1)
        polarization = (names if "rhcp" in names else ("x", "y"))[int(lean[axis].sum() < 0)]
    if total is None:
        raise InputError(f"{name}: no column gives the total gain, nor both components of the field")
    notes.append(
        "the table has no phase, so a point phase centre at the file's origin is assumed, "
        f"and pure {polarization} polarization with no crosspolar field"
    )
    return total[:, None] * np.array(JONES[polarization], complex), all(
        c.startswith("gain") for c, _ in parts
    )
