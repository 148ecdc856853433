"""Unit-cell sweeps from `hpcgia cell`, HFSS, CST, Touchstone files or a plain table of sizes and phases."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cell.sweep import Sweep
from hpcgia.errors import InputError
from hpcgia.formats.source import Source
from hpcgia.formats.sweep_columns import NAME_PARTS, NAME_VARIABLES, Points, read_columns
from hpcgia.formats.sweep_pairs import paired
from hpcgia.formats.sweep_tables import sweep_tables
from hpcgia.formats.sweep_titles import COORDINATE_UNITS
from hpcgia.formats.text import fault

MAX_VARIABLES = 6
_CARTESIAN = ("rxx", "rxy", "ryx", "ryy")
_FLOQUET = ("tm", "tm_te", "te_tm", "te")

Files = Source | Sequence[Source]


def read_sweep(files: Files, columns: Mapping[str, str] | None = None, y_files: Files = ()) -> Sweep:
    """Reads a full grid of points, in any order. `columns` maps our names to the file's titles.

    With `y_files`, `files` hold the x polarization alone.
    """
    columns = columns or {}
    first, second = ([each] if isinstance(each, Source) else each for each in (files, y_files))
    source, assumed = first[0], list[str]()
    points, *other = (
        read_columns(sweep_tables(each, list(columns.values()), assumed), columns, source.as_first_read)
        for each in (first, second)
        if each
    )
    if other:
        points = paired(points, other[0], (source.name, second[0].name), assumed)
    names = tuple(key for key in points.coordinates if key not in COORDINATE_UNITS)
    if len(names) > MAX_VARIABLES:
        raise InputError(f"{source.name}: more than {MAX_VARIABLES} columns vary; {NAME_VARIABLES}")
    frequency, theta, phi = (points.coordinates.get(key, 0.0 * points.lines) for key in COORDINATE_UNITS)
    has_frequencies = "frequency_ghz" in points.coordinates
    _refuse(source.name, points, np.abs(theta) >= 90, "theta must be below 90 degrees")
    _refuse(source.name, points, has_frequencies & (frequency <= 0), "the frequency must be positive")
    matrix, has_cross_terms, notes = _matrices(source.name, points, len(names), theta, phi)
    # A term of a passive cell can pass 1 only by the ratio of the TE and TM wave impedances.
    _refuse(
        source.name,
        points,
        np.abs(matrix).max(axis=(1, 2)) * np.cos(np.radians(theta)) > 1.5,
        "the magnitude is far above 1; it must be linear, or have [dB] in its title",
    )

    phi = np.round(np.where(theta < 0, phi + 180, phi) % 360, 9) % 360
    coordinates = dict(zip(COORDINATE_UNITS, (frequency, np.abs(theta), phi), strict=True))
    axes, grid = _grid(source.name, coordinates | {name: points.coordinates[name] for name in names}, matrix)
    frequencies = axes[0] if has_frequencies else None
    notes = tuple(dict.fromkeys([*assumed, *notes]))
    terms = tuple(dict.fromkeys(term for term, _ in points.parts))
    return Sweep(
        source.name,
        names,
        tuple(axes[3:]),
        frequencies,
        axes[1],
        axes[2],
        grid,
        has_cross_terms,
        notes,
        points.units,
        terms,
        tuple(points.unused),
    )


def _refuse(name: str, points: Points, bad: Real, cause: str) -> None:
    if np.any(bad):
        raise fault(name, int(points.lines[bad].min()), cause)


def _matrices(
    name: str, points: Points, variables: int, theta: Real, phi: Real
) -> tuple[Complex, bool, tuple[str, ...]]:
    """R (P, 2, 2) in our basis, whether it has cross terms, and what had to be assumed."""
    given = {term for term, _ in points.parts}
    bases = [basis for basis in (_CARTESIAN, _FLOQUET, ("r",)) if given & set(basis)]
    if len(bases) > 1:
        raise InputError(
            f"{name}: the columns mix {' and '.join(basis[-1] for basis in bases)}; {NAME_PARTS}"
        )
    basis, notes = bases[0], []
    direct = [term for term in dict.fromkeys((basis[0], basis[-1])) if term in given]
    terms = {term: value for term in given if (value := _term(points, term, term in direct)) is not None}
    if not direct or not set(direct) <= set(terms):
        raise InputError(
            f"{name}: a copolar term needs its phase, or its real and imaginary parts; {NAME_PARTS}"
        )
    if any((term, "mag") not in points.parts and (term, "im") not in points.parts for term in direct):
        notes.append("The sweep gives no magnitude, so the gain leaves out the cell's loss.")

    if len(direct) == 1:
        if variables > 1:
            raise InputError(
                f"{name}: {variables} sizes vary but only one polarization is given; export both, "
                f"give the y polarization as `file_y`, or {NAME_VARIABLES}"
            )
        notes.append("The sweep gives one polarization; the other is taken to reflect alike.")
        return terms[direct[0]][:, None, None] * np.eye(2), False, tuple(notes)

    has_cross_terms = len(terms) == 4
    used = [terms[term] if has_cross_terms or term in direct else 0j * theta for term in basis]
    matrix = np.stack(used, axis=1).reshape(-1, 2, 2)
    if basis == _FLOQUET:
        _refuse(
            name,
            points,
            (variables > 1 and not has_cross_terms) & (phi % 90 != 0),
            "off the principal planes, TE and TM give x and y only with their cross terms; export all four",
        )
        matrix = _from_floquet(matrix, theta, phi, points)
        if has_cross_terms and len(np.unique(phi % 90)) == 1:
            notes.append(
                "The sign of the cross terms assumes that TM points along (cos phi, sin phi) and TE "
                "along (-sin phi, cos phi)."
            )
    return matrix, has_cross_terms, tuple(notes)


def _term(points: Points, term: str, direct: bool) -> Complex | None:
    """A direct term with no magnitude is taken as lossless; a cross term with none is of no use."""
    real, imaginary, magnitude, phase = (
        points.parts.get((term, part)) for part in ("re", "im", "mag", "phase")
    )
    if real is not None and imaginary is not None:
        return real + 1j * imaginary
    if phase is None or (magnitude is None and not direct):
        return None
    return (1.0 if magnitude is None else magnitude) * np.exp(1j * np.radians(phase))


def _from_floquet(modal: Complex, theta_deg: Real, phi_deg: Real, points: Points) -> Complex:
    """Power-normalized S-parameters (P, 2, 2) in the order (TM, TE), as R.

    A solver picks each mode's polarity, which sets the sign of the cross terms. The wrong sign mirrors the
    cell in the plane of incidence, so that R turns with phi; the sign under which R changes least is taken.
    """
    cos, sin = np.cos(np.radians(phi_deg)), np.sin(np.radians(phi_deg))
    modes = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    # At equal power, TM's tangential field is cos(theta) times TE's.
    modes[:, :, 0] *= np.cos(np.radians(theta_deg))[:, None]
    others = np.stack([values for key, values in points.coordinates.items() if key != "phi_deg"], axis=1)
    _, first, group = np.unique(others, axis=0, return_index=True, return_inverse=True)
    plain, flipped = (modes @ (modal * [[1, sign], [sign, 1]]) @ np.linalg.inv(modes) for sign in (1, -1))
    change = [np.linalg.norm(matrix - matrix[first[group.ravel()]]) for matrix in (plain, flipped)]
    return flipped if change[1] < 0.99 * change[0] else plain


def _grid(name: str, coordinates: dict[str, Real], matrix: Complex) -> tuple[list[Real], Complex]:
    """The axes (frequency, theta, phi, sizes), and the points' matrices (P, 2, 2) laid out along them."""
    oblique = coordinates["theta_deg"] > 0
    # At broadside R has no phi, so those rows serve every phi.
    phis = np.unique(coordinates["phi_deg"][oblique]) if oblique.any() else np.zeros(1)
    axes = [phis if key == "phi_deg" else np.unique(values) for key, values in coordinates.items()]
    shape = [len(axis) for axis in axes]
    counts = " x ".join(f"{n} of {key}" for key, n in zip(coordinates, shape, strict=True) if n > 1)
    for key, count in list(zip(coordinates, shape, strict=True))[3:]:
        if count < 2:
            raise InputError(f"{name}: {key} has a single value, so it is not swept; {NAME_VARIABLES}")
    if math.prod(shape) > 2 * len(matrix):
        raise InputError(
            f"{name}: {len(matrix)} points do not fill the grid of {counts}; sweep every combination or, "
            f"if some columns only follow others, {NAME_VARIABLES}"
        )
    places = np.array(
        [np.searchsorted(a, values) for a, values in zip(axes, coordinates.values(), strict=True)]
    )
    grid = np.full((*shape, 2, 2), np.nan, complex)
    grid[tuple(places[:, oblique])] = matrix[oblique]
    for column in range(len(phis)):
        places[2] = column
        grid[tuple(places[:, ~oblique])] = matrix[~oblique]
    if len(holes := np.argwhere(np.isnan(grid[..., 0, 0]))):
        where = zip(coordinates, axes, holes[0], strict=True)
        point = ", ".join(f"{key} = {axis[i]:g}" for key, axis, i in where if len(axis) > 1)
        raise InputError(
            f"{name}: the grid of {counts} lacks {len(holes)} of its points, such as {point}; add them"
        )
    return axes, grid
