"""Reads CST far-field source files (.ffs) and CST's ASCII export of a far-field plot."""

import logging
import re

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.errors import InputError
from hpcgia.formats.field_samples import (
    FREE_SPACE_OHM,
    FieldSamples,
    complex_pairs,
    from_circular,
    from_spherical,
    spread,
)
from hpcgia.formats.numeric import Lines, numbers_in
from hpcgia.formats.text import shown

log = logging.getLogger("hpcgia")

_SPHERICAL, _CIRCULAR = ("theta", "phi"), ("right", "left")
_PAIRS = (_SPHERICAL, _CIRCULAR, ("cross", "copol"), ("horiz", "verti"))


def read_ffs(name: str, text: str) -> list[FieldSamples]:
    lines = Lines(name, text, comment="//")
    lines.skip_to(numbers_in)
    if lines.take("the version").replace(",", ".") not in ("3", "3.0"):
        raise lines.fault("only version 3.0 of CST's far-field source file is read; export it again")
    if (kind := lines.take("the data type")).lower() != "farfield":
        raise lines.fault(f"the data type is {shown(kind)}; export the source as Farfield")
    count = lines.whole(lines.numbers(1, "the number of frequencies")[0], "the number of frequencies")
    # These place the source in a model. The angles below are already in the source's own frame.
    frame = [lines.numbers(3, what) for what in ("the position", "the z axis", "the x axis")]
    if not np.allclose(frame, [[0, 0, 0], [0, 0, 1], [1, 0, 0]]):
        log.warning("%s: its position and axes are not used; position_mm and aim_mm place the feed", name)
    entries = ("the radiated power", "the accepted power", "the stimulated power", "the frequency")
    headers = [[lines.numbers(1, what)[0] for what in entries] for _ in range(count)]
    result = []
    for radiated, _, _, hertz in headers:
        phis, thetas = (lines.whole(n, "a count") for n in lines.numbers(2, "the counts of phi and theta"))
        rows = lines.rows(phis * thetas, 6)
        field = from_spherical(complex_pairs(rows[:, 2:]), rows[:, 0])
        # Writers that do not know the power give -1.
        if is_gain := radiated > 1e-30:
            field *= np.sqrt(2 * np.pi / (FREE_SPACE_OHM * radiated))
        result.append(FieldSamples(rows[:, 1], rows[:, 0], field, hertz / 1e9, is_gain))
    lines.finish()
    return result


def is_export_row(line: str) -> bool:
    return len(numbers_in(line[:400]) or []) == 8


def read_cst_export(name: str, text: str, ellipse: bool = True) -> list[FieldSamples]:
    """With `ellipse`, the total may be the major semi-axis of the field's ellipse, as Abs(E) is."""
    lines = Lines(name, text)
    header = "".join("".join(lines.skip_to(numbers_in)).lower().split())
    quantities = [title[:5] for title in re.findall(r"abs\(([^()]*)\)", header)]
    total, *components = quantities or ["", *_SPHERICAL]
    kind = next((pair for pair in _PAIRS if sorted(pair) == sorted(components)), None)
    if kind is None or total in ("h", "rcs") or re.search(r"(elev|alpha|epsil|azim)[a-z.]*\[", header):
        raise lines.fault(
            "the columns do not give the electric field; export Theta and Phi components in spherical angles"
        )
    rows = lines.rows(max(lines.left, 1), 8)
    theta, phi = rows[:, 0], rows[:, 1]
    if len(np.unique(theta)) * len(np.unique(phi)) != len(rows):
        raise lines.fault("the rows do not fill a grid of theta and phi; the file seems to be cut short")
    levels, turns = rows[:, [2, 3, 5]], np.exp(1j * np.radians(rows[:, [4, 6]]))
    readings = _as_powers(levels)
    if ellipse and total in ("e", "", "e-pat", "e-fie"):
        in_db = levels.min() < 0 or bool(re.search(r"abs\([^()]*\)\[db", header))
        readings.append(_as_ellipse(readings[0 if in_db else 1], turns, kind == _CIRCULAR))
    pair = _amplitudes(name, readings) * turns
    pair = pair[:, [components.index(component) for component in kind]]
    if kind == _CIRCULAR:
        pair = from_circular(pair)
    field = from_spherical(pair, phi)
    if kind != _SPHERICAL:
        # The same titles serve spherical and Ludwig-3 components. Only the latter are constant on axis.
        axis = np.abs(theta) == np.abs(theta).min()
        field = min(pair, field, key=lambda candidate: spread(candidate[axis]))
        log.warning(
            "%s does not say how its %s and %s components are oriented, and CST's default axes are assumed; "
            "Theta and Phi components leave no doubt",
            name,
            *kind,
        )
    is_gain = total.startswith(("dir", "gain", "grlz"))
    return [FieldSamples(theta, phi, _continuous(theta, phi, field), None, is_gain)]


def _as_powers(levels: Real) -> list[Real]:
    """The powers (n, 3) of (total, first, second), if the levels are in dB, are fields, or are powers."""
    return [10 ** (np.clip(levels, -600, 600) / 10), *([levels**2, levels] if levels.min() >= 0 else [])]


def _as_ellipse(powers: Real, turns: Complex, circular: bool) -> Real:
    """The powers with the minor semi-axis added to a total that is the major one."""
    pair = np.sqrt(powers[:, 1:]) * turns
    pair = from_circular(pair) if circular else pair
    minor = (powers[:, 1:].sum(1) - np.abs(np.sum(pair**2, 1))) / 2
    return np.column_stack([powers[:, 0] + minor, powers[:, 1:]])


def _amplitudes(name: str, readings: list[Real]) -> Real:
    """The components' amplitudes (n, 2), by the best of the readings.

    Titles leave the unit blank or are missing, but only the right scale makes the parts add up to the total.
    """
    errors = [np.abs(p[:, 0] - p[:, 1] - p[:, 2]) / max(p.max(), 1e-300) for p in readings]
    best = int(np.argmin([error.max() for error in errors]))
    if errors[best].max() > 0.05:
        raise InputError(
            f"{name}: in row {np.argmax(errors[best]) + 1} of the numbers the two components do not add up "
            "to the total; export the far field again"
        )
    return np.sqrt(readings[best][:, 1:])


def _continuous(theta: Real, phi: Real, field: Complex) -> Complex:
    """Undoes the jump in sign at the axis where negative theta has the unit vectors of phi + 180."""
    step = np.min(theta[theta > 0], initial=np.inf)
    rings = [np.flatnonzero(theta == angle) for angle in (-step, 0, step)]
    if not len(rings[0]) == len(rings[1]) == len(rings[2]):
        return field
    before, axis, after = (field[ring[np.argsort(phi[ring])]] for ring in rings)
    # The product cancels the phase slope of a source that is off the origin.
    smooth = np.sum(np.sum(before * axis.conj(), 1) * np.sum(after * axis.conj(), 1)).real >= 0
    return field if smooth else np.where(theta[:, None] < 0, -field, field)
