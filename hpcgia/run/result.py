"""What a run leaves behind: result.h5 and summary.json."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.nearfield import NearField
from hpcgia.arrays import Complex, Real
from hpcgia.cluster.distribution import gather_record
from hpcgia.cluster.storage import load_tree, replace_atomically, save_tree
from hpcgia.errors import InputError
from hpcgia.job.schema import Job
from hpcgia.run.antenna import Antenna
from hpcgia.run.building import build_antenna
from hpcgia.run.checkpoint import HISTORY_COLUMNS
from hpcgia.run.design import Design
from hpcgia.run.records import from_tree, restored_job, stored_job
from hpcgia.run.verify import Verdict, WholeArrayFindings
from hpcgia.whole_array.solver import Solution

RESULT, SUMMARY, TOLERANCE = "result.h5", "summary.json", "tolerance.json"
REPORT, FIGURES, FIGURE_FILES = "report.html", "figures", "[0-9][0-9]-*.png"
_OUTPUTS = (RESULT, SUMMARY, REPORT, TOLERANCE, f"{FIGURES}/{FIGURE_FILES}")


@dataclass(frozen=True, eq=False)
class Result:
    """A verified design.

    `layout` maps each variable to its (N,) sizes in mm, and is empty for ideal elements. `response` is
    (frequency, N, 2, 2), in the order of `job.frequency_ghz`; a phased array's excitation is its [..., 0, 0].
    `summary` is summary.json, and `history` has a column for each of HISTORY_COLUMNS.
    `whole_array` has each frequency's solution, if the layout was solved as a whole array.
    """

    job: Job = field(repr=False)
    x_mm: Real = field(repr=False)
    y_mm: Real = field(repr=False)
    layout: dict[str, Real] = field(repr=False)
    response: Complex = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    history: dict[str, Real] = field(repr=False)
    folder: Path
    whole_array: tuple[Solution, ...] = field(default=(), repr=False)

    @property
    def met(self) -> bool:
        return bool(self.summary["met"])

    @property
    def figures(self) -> list[dict[str, Any]]:
        return list(self.summary["figures"])

    @cached_property
    def antenna(self) -> Antenna:
        """The job's objects. Not part of the promised interface."""
        return build_antenna(self.job)

    def far_field(self, u: ArrayLike, v: ArrayLike, *, whole_array: bool | None = None) -> Complex:
        """(frequency, polarization, 2, ...): the copolar and crosspolar field; squared, it is gain.

        It is by the model behind the verdict, unless `whole_array` chooses. Invisible directions give NaN.
        """
        return np.array([self.pattern(number, u, v, whole_array) for number in range(len(self.response))])

    def pattern(self, number: int, u: ArrayLike, v: ArrayLike, whole_array: bool | None = None) -> Complex:
        """`far_field` at one of the frequencies. Not part of the promised interface."""
        u, v = np.broadcast_arrays(np.asarray(u, float), np.asarray(v, float))
        seen, names, antenna = u**2 + v**2 <= 1 + 1e-12, self.job.polarizations, self.antenna
        whole = self.summary["verified_by"] == "whole_array" if whole_array is None else whole_array
        if whole and not self.whole_array:
            raise InputError(
                f"{self.folder}: was not solved as a whole array; `analyze --whole-array` does that"
            )
        fields, aperture = np.full((len(names), 2, *u.shape), np.nan, complex), antenna.apertures[number]
        if seen.any() and whole:
            fields[:, :, seen] = self.whole_array[number].sources.far_field(
                u[seen], v[seen], names, antenna.boresight_deg
            )
        elif seen.any():
            radiator = FarField(aperture, u[seen], v[seen], boresight_deg=antenna.boresight_deg)
            fields[:, :, seen] = radiator.forward(aperture.sources(self.response[number]))
        return fields

    def near_field(self, x_mm: ArrayLike, y_mm: ArrayLike, z_mm: ArrayLike) -> Complex:
        """(frequency, polarization, 2, ...) at z > 0, by local periodicity; squared, W/m^2 for 1 W."""
        x, y, z = np.broadcast_arrays(*(np.asarray(axis, float) for axis in (x_mm, y_mm, z_mm)))
        fields = [
            NearField(aperture, x.ravel(), y.ravel(), z.ravel(), exact=True).forward(aperture.sources(matrix))
            for aperture, matrix in zip(self.antenna.apertures, self.response, strict=True)
        ]
        return np.reshape(fields, (len(fields), -1, 2, *x.shape))


def discard_outputs(folder: Path) -> None:
    """Remove all that describes an earlier design, which could be taken for the new one's."""
    for path in [path for pattern in _OUTPUTS for path in folder.glob(pattern)]:
        path.unlink()
    with suppress(OSError):  # it is missing, or the user keeps other files in it
        (folder / FIGURES).rmdir()


def write_result(
    folder: Path,
    antenna: Antenna,
    design: Design,
    verdict: Verdict,
    whole: WholeArrayFindings,
    run: dict[str, Any],
    history: ArrayLike = (),
) -> Result | None:
    """The root writes and returns it. `run` adds the stages and timings to the summary."""
    job, cells, design = antenna.job, antenna.cells, gather_record(antenna.ranks, design)
    if not antenna.ranks.is_root:
        return None
    findings = {key: value for key, value in vars(verdict).items() if key != "matrices"}
    if whole.is_the_verdict and whole.verdict:
        judged = {key: value for key, value in whole.verdict.items() if key in findings}
        periodic = {key: findings[key] for key in (*judged, "figures_between")}
        findings |= {**judged, "figures_between": [], "verified_by": "whole_array", "periodic": periodic}
    findings |= {"whole_array": whole.verdict, "whole_array_note": whole.note}
    summary = {"title": job.title, "tolerance_db": job.tolerance_db, **findings, **run}
    text = json.dumps(summary, indent=1, allow_nan=False)
    columns = np.reshape(history, (-1, len(HISTORY_COLUMNS))).T
    tree: dict[str, Any] = {
        **stored_job(job),
        "summary": text,
        "frequency_ghz": np.array(job.frequency_ghz),
        "elements": {"x_mm": antenna.elements.x_mm, "y_mm": antenna.elements.y_mm},
        "history": dict(zip(HISTORY_COLUMNS, columns, strict=True)),
    }
    if cells and design.sizes is not None:
        names = tuple(name for name in cells.variables if name in cells.default or name in design.names)
        tree["layout"] = dict(zip(names, cells.expand(design.names, design.sizes, names).T, strict=True))
    tree.update(
        {"response": verdict.matrices} if antenna.feed else {"excitation": verdict.matrices[..., 0, 0]}
    )
    if whole.solutions:
        tree["whole_array"] = whole.solutions
    save_tree(folder / RESULT, tree)
    with replace_atomically(folder / SUMMARY) as path:
        path.write_text(text + "\n")
    return open_result(folder)


def open_result(path: str | Path) -> Result:
    """Open a result.h5, or the one in a run's folder."""
    path = Path(path) / RESULT if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(
            f"{path}: does not exist; a run writes it at its end, so finish one with `hpcgia resume`"
        )
    tree = load_tree(path)
    job = restored_job(tree, path)
    if "summary" not in tree:
        raise InputError(f"{path}: is not a result; give a run's {RESULT}")
    response = tree.get("response")
    if response is None:
        response = np.zeros((*tree["excitation"].shape, 2, 2), complex)
        response[..., 0, 0] = tree["excitation"]
    elements, summary = tree["elements"], json.loads(tree["summary"])
    return Result(
        job,
        elements["x_mm"],
        elements["y_mm"],
        tree.get("layout", {}),
        response,
        summary,
        tree["history"],
        path.parent,
        tuple(from_tree(Solution, each) for each in tree.get("whole_array", {}).values()),
    )
