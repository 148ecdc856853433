"""Bounds on the gain, direction by direction, from a table."""

import logging

import numpy as np

from hpcgia.arrays import Real
from hpcgia.formats.source import Source
from hpcgia.formats.tables import Table, read_table
from hpcgia.formats.text import fault, listed, shown

log = logging.getLogger("hpcgia")

BOUNDS = ("min_gain_dbi", "max_gain_dbi", "max_crosspolar_dbi")


def read_mask(source: Source) -> dict[str, Real]:
    """`u`, `v` and those of BOUNDS that the table has, each (T,), with NaN for no bound."""
    table = read_table(source, ("u", "v", "theta_deg", "phi_deg", *BOUNDS))
    found = {name: table.find(name) for name in BOUNDS}
    for index, column in enumerate(table.columns):
        # A misspelt bound would otherwise be dropped, and the design pass without it.
        if index in found.values():
            continue
        cause = f"{shown(column.title)} is none of {listed(list(BOUNDS))}"
        if column.name.startswith(("min", "max")) or column.unit == "dbi":
            raise fault(table.name, table.header_line, cause)
    mask = {name: table.numbers(i, "dbi", allow_blank=True) for name, i in found.items() if i is not None}
    if all(np.isnan(bound).all() for bound in mask.values()):
        raise fault(table.name, table.header_line, f"a mask needs values of one of {listed(list(BOUNDS))}")
    for name, bound in mask.items():
        _refuse(table, np.abs(bound) > 1000, f"{name} is out of range; leave the cell empty for no bound")
    if "min_gain_dbi" in mask and "max_gain_dbi" in mask:
        _refuse(table, mask["min_gain_dbi"] > mask["max_gain_dbi"], "min_gain_dbi is above max_gain_dbi")
    u, v = _directions(table)
    used = [*found.values(), *map(table.find, ("u", "v", "theta_deg", "phi_deg"))]
    if unused := table.unused(used):
        log.warning(
            "%s: the columns %s are ignored; a mask has only directions and bounds",
            table.name,
            listed(unused),
        )
    return {"u": u, "v": v, **mask}


def _directions(table: Table) -> tuple[Real, Real]:
    if table.find("u") is None and table.find("theta_deg") is not None:
        theta, phi = (np.radians(table.numbers(table.require(n), "deg")) for n in ("theta_deg", "phi_deg"))
        _refuse(table, np.abs(theta) > np.pi / 2 + 1e-6, "theta is beyond 90 degrees, behind the aperture")
        return np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)
    u, v = (table.numbers(table.require(name)) for name in "uv")
    radius = np.hypot(u, v)
    _refuse(table, radius > 1.001, "u^2 + v^2 is above 1, outside the visible region")
    # Rounding in the file may leave a point of the horizon just outside it.
    shrink = np.where(radius > 1, radius * (1 + 1e-15), 1)
    return u / shrink, v / shrink


def _refuse(table: Table, wrong: Real, cause: str) -> None:
    if wrong.any():
        raise table.fault(int(np.argmax(wrong)), cause)
