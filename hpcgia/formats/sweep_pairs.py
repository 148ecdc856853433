"""One sweep from two, each of one incident polarization."""

import numpy as np

from hpcgia.errors import InputError
from hpcgia.formats.sweep_columns import Points
from hpcgia.formats.tables import MAX_ROWS


def paired(x: Points, y: Points, names: tuple[str, str], notes: list[str]) -> Points:
    """Points are matched on their shared coordinates. A size in one alone leaves the other unchanged."""
    both = " and ".join(names)
    for points, name, other in zip((x, y), names, ("ryy", "rxx"), strict=True):
        if _terms(points) == {other}:
            raise InputError(f"{name}: it holds {other}; `file` is for x polarization, and `file_y` for y")
    x_parts, y_parts = x.parts, y.parts
    # Floquet modes turn with phi, so where that is known they speak for themselves.
    modal = "phi_deg" in x.coordinates and _terms(x) | _terms(y) == {"te", "tm"}
    if len(_terms(x)) == len(_terms(y)) == 1 and not modal:
        x_parts = {("rxx", part): values for (_, part), values in x.parts.items()}
        y_parts = {("ryy", part): values for (_, part), values in y.parts.items()}
        if (_terms(x), _terms(y)) == ({"te"}, {"tm"}):
            notes.append("Mode 1 is taken as x and mode 2 as y, as the keys say; at phi = 0, TE would be y.")
    elif twice := _terms(x) & _terms(y):
        raise InputError(f"{both}: both give {min(twice)}; each must hold one incident polarization")
    shared = [key for key in x.coordinates if key in y.coordinates]
    if odd := {"frequency_ghz", "theta_deg", "phi_deg"} & (x.coordinates.keys() ^ y.coordinates.keys()):
        raise InputError(f"{both}: only one of them gives {min(odd)}; export both alike")
    if any(x.units.get(key) != y.units.get(key) for key in shared):
        raise InputError(f"{both}: they give a variable in different units; export both alike")
    x_rows, y_rows = (_rows_by_place(points, shared) for points in (x, y))
    if lone := x_rows.keys() ^ y_rows.keys():
        point = ", ".join(f"{key} = {value:g}" for key, value in zip(shared, min(lone), strict=True))
        raise InputError(f"{both}: only one of them has {point}; sweep both over the same points")
    if sum(len(rows) * len(y_rows[place]) for place, rows in x_rows.items()) > MAX_ROWS:
        raise InputError(f"{both}: their sizes combine to more than the limit of {MAX_ROWS:,} points")
    i, j = np.transpose([(a, b) for place, rows in x_rows.items() for a in rows for b in y_rows[place]])
    if apart := [key for key in (*x.coordinates, *y.coordinates) if key not in shared]:
        notes.append(f"Each of {', '.join(apart)} is swept in one file, and taken not to affect the other.")
    return Points(
        {key: v[i] for key, v in x.coordinates.items()} | {key: v[j] for key, v in y.coordinates.items()},
        {key: v[i] for key, v in x_parts.items()} | {key: v[j] for key, v in y_parts.items()},
        x.lines[i],
        x.units | y.units,
        list(dict.fromkeys(x.unused + y.unused)),
    )


def _terms(points: Points) -> set[str]:
    return {term for term, _ in points.parts}


def _rows_by_place(points: Points, keys: list[str]) -> dict[tuple[float, ...], list[int]]:
    rows: dict[tuple[float, ...], list[int]] = {}
    for row in range(len(points.lines)):
        rows.setdefault(tuple(float(points.coordinates[key][row]) for key in keys), []).append(row)
    return rows
