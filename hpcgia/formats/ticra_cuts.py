"""Reads TICRA .cut files."""

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.errors import InputError
from hpcgia.formats.field_samples import FieldSamples, complex_pairs, from_circular, from_spherical, spread
from hpcgia.formats.numeric import Lines, numbers_in


def is_cut_header(line: str) -> bool:
    values = numbers_in(line[:400]) or []
    return len(values) == 7 and all(values[index].is_integer() for index in (2, 4, 5, 6))


def check_components(lines: Lines, icomp: float, ncomp: float) -> None:
    if ncomp not in (2, 3):
        raise lines.fault(f"NCOMP is {ncomp:g}; a field has 2 or 3 components")
    if icomp not in (1, 2, 3):
        raise lines.fault(
            f"the field cannot be recovered from polarization code ICOMP = {icomp:g}; "
            "export theta_phi, circular or linear components in the unmodified frame"
        )


def check_far(name: str, fields: Complex) -> None:
    """A far field (..., 2 or 3) has nothing along the radius, but for rounding."""
    levels = np.abs(np.nan_to_num(fields))
    if levels[..., 2:].max(initial=0) > 1e-3 * levels[..., :2].max(initial=0):
        raise InputError(f"{name}: a third component that is not zero marks a near field; export a far field")


def ludwig_components(pair: Complex, icomp: float, theta_deg: Real, phi_deg: Real) -> Complex:
    if icomp != 1:
        return from_circular(pair) if icomp == 2 else pair
    field, axis = from_spherical(pair, phi_deg), theta_deg == 0
    # On a ring of radius zero, GRASP keeps the unit vectors of phi = 0 all the way round.
    if axis.sum() > 1 and spread(pair[axis]) < 1e-6 < spread(field[axis]):
        field[axis] = pair[axis]
    return field


def read_cut(name: str, text: str) -> list[FieldSamples]:
    """One entry for each set of cuts. A cut at an angle already seen opens the next set."""
    lines = Lines(name, text)
    sets: list[dict[tuple[float, float], tuple[Real, Real, Complex]]] = [{}]
    peaks = np.zeros(3)
    while lines.left:
        # The title may be blank, or look like a header itself.
        lines.skip_to(lambda line: is_cut_header(line) or len(numbers_in(line) or []) > 3)
        if is_cut_header(lines.peek(1)) and is_cut_header(lines.peek()):
            lines.take("a title")
        start, step, count, constant, icomp, icut, ncomp = lines.numbers(7, "a cut's header")
        check_components(lines, icomp, ncomp)
        if icut not in (1, 2):
            raise lines.fault(f"ICUT is {icut:g}; a feed needs polar (1) or conical (2) cuts")
        fields = complex_pairs(lines.rows(lines.whole(count, "the number of points"), 2 * int(ncomp)))
        peaks[: int(ncomp)] = np.maximum(peaks[: int(ncomp)], np.abs(fields).max(0))
        pair = fields[:, :2]
        swept, fixed = start + step * np.arange(len(pair)), np.full(len(pair), constant)
        theta, phi = (swept, fixed) if icut == 1 else (fixed, swept)
        if (icut, constant) in sets[-1]:
            sets.append({})
        sets[-1][icut, constant] = theta, phi, ludwig_components(pair, icomp, theta, phi)
    if not sets[0] or any(cuts.keys() != sets[0].keys() for cuts in sets):
        raise lines.fault("the frequencies do not all have the same cuts; the file seems to be cut short")
    check_far(name, peaks)
    columns = (map(np.concatenate, zip(*cuts.values(), strict=True)) for cuts in sets)
    return [FieldSamples(theta, phi, field, is_gain=True) for theta, phi, field in columns]
