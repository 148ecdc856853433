"""A job's cell on its own, at given sizes and angles."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hpcgia.arrays import Complex, Real
from hpcgia.cell.journal import Journal, SplitSolver
from hpcgia.cluster.ranks import Ranks
from hpcgia.errors import InputError
from hpcgia.job.hardware_checks import period_problems
from hpcgia.job.schema import CellJob, Job
from hpcgia.run.building import build_cells

ANGLES = ("theta_deg", "phi_deg")
ENTRIES = ("rxx", "rxy", "ryx", "ryy")


class UnitCell:
    """`required` and `optional` are the columns that a table of points must and may have."""

    def __init__(self, job: Job | CellJob, ranks: Ranks) -> None:
        if job.cell is None:
            raise InputError(f"{job.name}: cell: is missing; add a [cell] table")
        self.job, self.ranks, self.cells = job, ranks, build_cells(job, ranks, Journal())
        tied = [name for name in self.cells.variables if name not in self.cells.default]
        self.required, self.optional = (*self.cells.default, *ANGLES), (*tied, "frequency_ghz")

    def solve(self, points: Mapping[str, ArrayLike]) -> tuple[dict[str, Real], Complex]:
        """The columns (N,) of the root's points, and their reflections (N, 2, 2); see `waves`."""
        columns, matrices = self.waves(points, "r")
        return columns, matrices["r"]

    def waves(
        self, points: Mapping[str, ArrayLike], wanted: str = "rt"
    ) -> tuple[dict[str, Real], dict[str, Complex]]:
        """The columns, and the reflections "r" and the transmissions "t" if `wanted` and there is no ground.

        Without a frequency column, all the points are solved at each of the job's frequencies in turn, and
        where it has several, that column is added.
        """
        columns, listed = self.ranks.from_root(lambda: self._columns(points)), self.job.frequency_ghz
        names = tuple(name for name in self.cells.variables if name in columns)
        values = _values(columns, names)
        frequencies = columns.get("frequency_ghz", np.full(len(values), listed[0]))
        matrices: dict[str, Complex] = defaultdict(lambda: np.empty((len(values), 2, 2), complex))
        for frequency in np.unique(frequencies):
            rows = frequencies == frequency
            angles = [columns[key][rows] for key in ANGLES]
            for wave, model in self.cells.waves(names, float(frequency)).items():
                if wave in wanted:
                    matrices[wave][rows] = SplitSolver(model, self.ranks).solve(values[rows], *angles).matrix
        return columns, dict(matrices)

    def _columns(self, points: Mapping[str, ArrayLike]) -> dict[str, Real]:
        missing = [name for name in self.required if name not in points]
        if wrong := missing + [name for name in points if name not in (*self.required, *self.optional)]:
            raise InputError(
                f"{wrong[0]}: the points need {', '.join(self.required)}, "
                f"and may have {', '.join(self.optional)}"
            )
        names = tuple(name for name in self.cells.variables if name in points)
        keys = [key for key in (*names, *ANGLES, "frequency_ghz") if key in points]
        try:
            given = np.broadcast_arrays(*(np.asarray(points[key], float) for key in keys))
        except (TypeError, ValueError) as error:
            raise InputError(f"{', '.join(keys)} must be numbers whose shapes broadcast: {error}") from None
        columns = {key: column.ravel() for key, column in zip(keys, given, strict=True)}
        if not given[0].size:
            raise InputError("there are no points to solve")
        self._check(names, columns)
        listed = self.job.frequency_ghz
        if "frequency_ghz" not in columns and len(listed) > 1:
            count = len(columns["phi_deg"])
            columns = {key: np.tile(column, len(listed)) for key, column in columns.items()}
            columns["frequency_ghz"] = np.repeat(listed, count)
        return columns

    def _check(self, names: tuple[str, ...], columns: dict[str, Real]) -> None:
        self.cells.check(names, _values(columns, names))
        frequencies = columns.get("frequency_ghz", np.array(self.job.frequency_ghz))
        faults = {
            "theta_deg must lie between -90 and 90": ~(np.abs(columns["theta_deg"]) < 90),
            "phi_deg must be a number": ~np.isfinite(columns["phi_deg"]),
            "frequency_ghz must be a positive number": ~((frequencies > 0) & np.isfinite(frequencies)),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(f"row {rows.argmax() + 1}: {fault}")
        for _, problem in period_problems(self.job.array.period_mm or (), frequencies.tolist()):
            raise InputError(f"frequency_ghz: the period of {problem}")


def _values(columns: dict[str, Real], names: tuple[str, ...]) -> Real:
    """(N, V), even for a cell with no variable."""
    return np.column_stack([columns[name] for name in (*names, "phi_deg")])[:, :-1].copy()


def matrix_columns(matrices: Complex, wave: str = "r") -> dict[str, Real]:
    """rxx_re, rxx_im ... ryy_im, (N,) each; txx_re and so on for the `wave` "t"."""
    entries = zip(ENTRIES, matrices.reshape(-1, 4).T, strict=True)
    return {
        f"{wave}{name[1:]}_{part}": value
        for name, entry in entries
        for part, value in (("re", entry.real), ("im", entry.imag))
    }
