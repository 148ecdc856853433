"""A sweep's columns as numbers in our units, joined into one row for each point."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcgia.arrays import Index, Real
from hpcgia.errors import InputError
from hpcgia.formats.columns import UNITS, Column
from hpcgia.formats.curves import is_bookkeeping
from hpcgia.formats.sweep_titles import (
    COORDINATE_UNITS,
    Quantity,
    coordinate_in,
    holds_transmission,
    is_transmission,
    quantity_in,
)
from hpcgia.formats.sweep_units import own_unit, variable_values
from hpcgia.formats.tables import Table
from hpcgia.formats.text import fault, listed, shown

NAME_VARIABLES = 'name the swept sizes in `columns`, as in columns = { side = "title in the file" }'
NAME_PARTS = 'name the ones to use in `columns`, as in columns = { magnitude = "...", phase = "..." }'


@dataclass(frozen=True)
class Points:
    """Distinct points (P,): their `coordinates` by name, `parts` by (term, part) and first `lines`.

    `units` are those of the variables that are no lengths, and `unused` the titles of the other columns.
    """

    coordinates: dict[str, Real]
    parts: dict[tuple[str, str], Real]
    lines: Index
    units: dict[str, str]
    unused: list[str]


@dataclass(frozen=True)
class _Roles:
    table: Table
    coordinates: dict[str, int]
    quantities: list[tuple[Quantity, int]]


def read_columns(tables: list[Table], columns: Mapping[str, str], as_first_read: bool = False) -> Points:
    """`columns` maps our names to the file's titles. The titles that it leaves out speak for themselves."""
    name, line = tables[0].name, tables[0].header_line
    titles = listed(list(dict.fromkeys(column.title for table in tables for column in table.columns)))
    for key, title in columns.items():
        if all(_find(table, title) is None for table in tables):
            raise fault(name, line, f"columns.{key} asks for {shown(title)}, but the columns are {titles}")
    every = [_roles(table, columns, as_first_read) for table in tables]
    roles = [role for role in every if role.quantities]
    unused = [
        title
        for role in every
        for title in role.table.unused([*role.coordinates.values(), *(index for _, index in role.quantities)])
    ]
    phased = any(quantity.part in ("phase", "im") for role in roles for quantity, _ in role.quantities)
    if not phased and (through := next(filter(holds_transmission, unused), None)):
        raise _transmission(tables[0], through)
    if not roles:
        raise fault(name, line, f"no phase or S-parameter is among the columns {titles}; {NAME_PARTS}")
    if len({quantity.ports for role in roles for quantity, _ in role.quantities} - {()}) > 1:
        raise fault(name, line, f"there are S-parameters of several pairs of ports in {titles}; {NAME_PARTS}")
    keys = list(roles[0].coordinates)
    for role in roles:
        if set(role.coordinates) != set(keys):
            raise fault(name, role.table.header_line, "these curves run over other parameters than the first")
    if set(keys) <= set(COORDINATE_UNITS):
        raise fault(name, line, f"no size is swept in the columns {titles}; {NAME_VARIABLES}")
    return _join(name, roles, keys, list(dict.fromkeys(unused)))


def _transmission(table: Table, title: str) -> InputError:
    return fault(
        table.name,
        table.header_line,
        f"{shown(title)} is a transmission, and a reflectarray needs the reflection; "
        "export S11, from the lit side's port back to itself",
    )


def _find(table: Table, title: str) -> int | None:
    exact = [index for index, column in enumerate(table.columns) if column.title == title.strip()]
    if len(exact) == 1:
        return exact[0]
    # The brackets of a CST title hold the part rather than a unit, so they must match too.
    wanted = Column.parse(title)
    if wanted.unit and not any(wanted.unit in sizes for sizes in UNITS.values()):
        return next(
            (i for i, c in enumerate(table.columns) if (c.name, c.unit) == (wanted.name, wanted.unit)), None
        )
    return table.find(title)


def _roles(table: Table, columns: Mapping[str, str], as_first_read: bool) -> _Roles:
    coordinates, quantities, described = {}, [], list(table.columns)
    for key, title in columns.items():
        if (index := _find(table, title)) is None:
            continue
        if not described[index].unit:
            described[index] = replace(described[index], unit=Column.parse(title).unit)
        if key not in COORDINATE_UNITS and (quantity := quantity_in(key)):
            # Two ports may also be the two polarizations on one side, so a cross term may well be S21.
            direct = quantity.term in ("r", "rxx", "ryy", "te", "tm")
            if direct and not as_first_read and is_transmission(described[index].title):
                raise _transmission(table, described[index].title)
            own = quantity_in(described[index].title) or quantity_in(title) or quantity
            part = "db" if (quantity.part, own.part) == ("mag", "db") else quantity.part
            quantities.append((Quantity(quantity.term, part, (), own.unit or quantity.unit), index))
        else:
            coordinates[key] = index
    named = {*coordinates.values(), *(index for _, index in quantities)}
    find_parts = not any(quantity_in(key) for key in columns)
    find_sizes = all(key in COORDINATE_UNITS or quantity_in(key) for key in columns)

    for index, column in enumerate(table.columns):
        if index in named:
            continue
        if coordinate := coordinate_in(column):
            if coordinate not in columns and coordinates.setdefault(coordinate, index) != index:
                raise fault(table.name, table.header_line, f"two columns give {coordinate}; keep one")
        elif not as_first_read and (holds_transmission(column.title) or is_bookkeeping(column.name)):
            continue
        elif quantity := quantity_in(column.title):
            quantities += [(quantity, index)] if find_parts and quantity.term else []
        elif find_sizes and column.title and len(set(table.texts(index))) > 1:
            coordinates[_variable_name(table, index, coordinates)] = index
    return _Roles(replace(table, columns=tuple(described)), coordinates, quantities)


def _variable_name(table: Table, index: int, taken: Mapping[str, int]) -> str:
    """A variable that is no length keeps its unit in its name, which titles it in the layout table."""
    column, unit = table.columns[index], (own_unit(table, index) or "").casefold()
    name = re.sub(r"\W+", "_", column.name).strip("_")
    if not name.endswith(f"_{unit}"):
        name = re.sub(r"\W+", "_", f"{name} {unit}").strip("_")
    name = re.sub("_+", "_", name) if unit else name
    cause = None
    if column.unit and column.title.casefold().endswith("_in"):
        cause = "may be in inches or an inner size; give its unit in brackets, as in r_in [mm]"
    elif column.unit in (*UNITS["dbi"], "%"):
        cause = f"varies but is neither a variable nor a reflection; {NAME_VARIABLES}"
    elif not name or name in taken:
        cause = f"gives no name of its own; {NAME_VARIABLES}"
    if cause:
        raise fault(table.name, table.header_line, f"column {shown(column.title)} {cause}")
    return name


def _join(name: str, roles: list[_Roles], keys: list[str], unused: list[str]) -> Points:
    found = {k: own_unit(roles[0].table, roles[0].coordinates[k]) for k in keys if k not in COORDINATE_UNITS}
    units = {key: unit for key, unit in found.items() if unit is not None}

    def coordinate(role: _Roles, key: str) -> Real:
        if key in units:
            return variable_values(role.table, role.coordinates[key], units[key])
        return role.table.numbers(role.coordinates[key], COORDINATE_UNITS.get(key, "mm"))

    places = [np.stack([coordinate(role, key) for key in keys], 1) for role in roles]
    # Rounded, since a change of unit leaves 0.1 mm and 100 um a few bits apart.
    distinct, first, inverse = np.unique(
        np.round(np.vstack(places), 9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    lines = np.concatenate([role.table.lines for role in roles])[first]
    parts: dict[tuple[str, str], Real] = {}
    for role, at in zip(roles, np.split(inverse.ravel(), np.cumsum([len(p) for p in places])), strict=False):
        for quantity, index in role.quantities:
            part, values = _numbers(role.table, index, quantity)
            known = parts.setdefault((quantity.term, part), np.full(len(distinct), np.nan))
            new, earliest = np.unique(at, return_index=True)
            known[new] = np.where(np.isnan(known[new]), values[earliest], known[new])
            change = values - known[at]
            change = np.sin(np.radians(change) / 2) if part == "phase" else change
            if np.any(clash := np.abs(change) > 1e-4):
                row = int(np.argmax(clash))
                raise role.table.fault(
                    row,
                    f"{shown(role.table.columns[index].title)} gives another value for the same "
                    f"{', '.join(keys)} as line {lines[at[row]]}; keep one, or set `columns`",
                )
    for (term, part), values in parts.items():
        if np.any(missing := np.isnan(values)):
            raise fault(name, lines[np.argmax(missing)], f"no curve gives {term}_{part} at this point")
    return Points(dict(zip(keys, distinct.T, strict=True)), parts, lines, units, unused)


def _numbers(table: Table, index: int, quantity: Quantity) -> tuple[str, Real]:
    """The part and its values, with phases in degrees and magnitudes linear."""
    column, values = table.columns[index], table.numbers(index)
    if quantity.part == "phase":
        unit = column.unit if column.unit in UNITS["deg"] else quantity.unit
        if not unit and np.abs(values).max() <= 6 * np.pi:
            raise fault(
                table.name,
                table.header_line,
                f"{shown(column.title)} may be in radians or degrees; add [rad] or [deg] to its title",
            )
        return "phase", values * UNITS["deg"][unit or "deg"]
    if "%" in column.title.lstrip("% "):
        raise InputError(f"{table.name}: {shown(column.title)} is in per cent; give it linear or in dB")
    # CST titles a curve "Magnitude" whether it shows it linear or in dB; only the latter can be negative.
    if quantity.part == "db" or (quantity.part == "mag" and (column.unit == "db" or values.max() <= 0)):
        return "mag", 10 ** (np.minimum(values, 100) / 20)
    if quantity.part == "mag" and values.min() < 0:
        raise table.fault(
            int(values.argmin()), f"{shown(column.title)} is negative; if it is in dB, add [dB]"
        )
    return quantity.part, values
