"""The last, separate look at a design, which alone says whether it meets the requirements.

It is given the design's sizes and nothing else of the optimizer's. Only the root's verdict has figures.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.nearfield import NearField
from hpcgia.arrays import Complex, Real
from hpcgia.goals.extremes import Grid, worst_cases
from hpcgia.goals.figures import Figures, worst_violation_db
from hpcgia.goals.region import CROSSPOLAR, Region
from hpcgia.job.schema import Job
from hpcgia.run.antenna import Antenna
from hpcgia.run.cells import NOMINAL
from hpcgia.run.design import Design
from hpcgia.run.whole_array_check import WholeArrayState

_CROSSPOLAR_FIGURES = ("max_crosspolar_dbi", "min_xpd_db", "xpi_db", "axial_ratio_db")


@dataclass(frozen=True)
class Verdict:
    """`matrices` (frequency, N, 2, 2) are behind `figures`.

    Figures between the frequencies are for information; those at a robust design's offsets count.
    """

    met: bool
    verified_by: str
    worst_violation_db: float
    figures: list[Figures]
    figures_between: list[Figures]
    figures_at_offsets: list[Figures]
    limitations: list[str]
    matrices: Complex


def verified_figures(
    aperture: Aperture, sources: Complex, regions: Sequence[Region], boresight_deg: float
) -> list[Figures]:
    """The true worst cases of the field of `sources` (Pol, C, N)."""

    def field(points: Real, grid: Grid | None) -> Complex:
        if points.shape[1] == 3:
            x, y, z = points.T
            return NearField(aperture, x, y, z, grid, exact=True).forward(sources)
        u, v = points.T
        return FarField(aperture, u, v, grid[0].tolist() if grid else None, boresight_deg).forward(sources)

    return worst_cases(aperture, regions, boresight_deg, field)


def figures_of(
    antenna: Antenna, aperture: Aperture, matrix: Complex, regions: Sequence[Region] | None = None
) -> list[Figures]:
    """`verified_figures` of the root's matrices (N, 2, 2). The other ranks get none."""
    if not antenna.ranks.is_root:
        return []
    with antenna.clock.part("patterns"):
        regions = antenna.regions if regions is None else regions
        return verified_figures(aperture, aperture.sources(matrix), regions, antenna.boresight_deg)


def verify(antenna: Antenna, design: Design) -> Verdict:
    cells = antenna.cells if design.sizes is not None else None
    matrices = antenna.matrices(design)
    figures = [
        row
        for aperture, matrix in zip(antenna.apertures, matrices, strict=True)
        for row in figures_of(antenna, aperture, matrix)
    ]
    between, at_offsets = [], []
    for low, high in pairwise(sorted(antenna.frequencies_ghz)):
        # A gap that no region spans, as between a transmit and a receive band, is not part of the band.
        spanning = [
            replace(r, frequencies_ghz=None) for r in antenna.regions if r.applies(low) and r.applies(high)
        ]
        if spanning:
            others = [
                replace(r, frequencies_ghz=())
                for r in antenna.regions
                if not (r.applies(low) and r.applies(high))
            ]
            aperture = antenna.aperture((low + high) / 2)
            between += figures_of(antenna, aperture, antenna.matrix(design, aperture), spanning + others)
    for frequency, offset in antenna.job.verified_conditions():
        if cells and offset != NOMINAL:
            aperture = antenna.aperture(frequency, offset)
            rows = figures_of(antenna, aperture, antenna.matrix(design, aperture, offset))
            at_offsets += [{**row, "offset": offset.model_dump(mode="json")} for row in rows]
    predicted = True
    if cells and not cells.predicts_crosspolar:
        predicted = not any([_forget_crosspolar(row) for row in (*figures, *between, *at_offsets)])
    worst = max(worst_violation_db(figures + at_offsets), 0.0)
    return Verdict(
        met=predicted and worst <= antenna.job.tolerance_db,
        verified_by=cells.verified_by if cells else "ideal",
        worst_violation_db=worst,
        figures=figures,
        figures_between=between,
        figures_at_offsets=at_offsets,
        limitations=cells.limitations if cells else [],
        matrices=matrices,
    )


class WholeArrayFindings(NamedTuple):
    """The summary's `whole_array`, or a `note` on why there is none; and each frequency's stored solution."""

    verdict: dict[str, Any] | None
    note: str | None
    solutions: dict[str, Any]
    is_the_verdict: bool = False


def whole_array_findings(
    job: Job, state: WholeArrayState, seconds: float = 0.0, is_the_verdict: bool = False
) -> WholeArrayFindings:
    """Off the root they are empty."""
    if state.failure:
        return WholeArrayFindings(None, state.failure, {})
    figures, at_offsets, power, solutions = [], [], [], {}
    for (number, tree), (frequency, offset) in zip(
        state.solved.items(), job.verified_conditions(), strict=False
    ):
        if offset != NOMINAL:
            at_offsets += [{**row, "offset": offset.model_dump(mode="json")} for row in tree["figures"]]
            continue
        figures += tree["figures"]
        solutions[number] = {key: value for key, value in tree.items() if key != "figures"}
        for name, shares in zip(job.polarizations, tree["power"], strict=True):
            power.append({"frequency_ghz": frequency, "polarization": name, **shares})
    worst = max(worst_violation_db(figures + at_offsets), 0.0)
    verdict = {
        "met": worst <= job.tolerance_db,
        "worst_violation_db": worst,
        "figures": figures,
        "figures_at_offsets": at_offsets,
        "power_balance": power,
        "iterations": state.earlier_iterations,
        "seconds": seconds,
    }
    return WholeArrayFindings(verdict, None, solutions, is_the_verdict)


def _forget_crosspolar(row: Figures) -> bool:
    """Blank what the cell cannot predict, and say whether any of it was required."""
    row.update(dict.fromkeys(_CROSSPOLAR_FIGURES))
    unknown = [check for check in row["checks"] if check["requirement"] in CROSSPOLAR]
    for check in unknown:
        check.update(achieved=None, margin_db=None)
    known = len(row["checks"]) > len(unknown)
    row["violation_db"] = max(worst_violation_db([row]), 0.0) if known else None
    return bool(unknown)
