"""The last, separate look at a design, which alone says whether it meets the requirements.

It is given the design's sizes and nothing else of the optimizer's. Only the root's verdict has figures.
The solver's journal may recall a cell of exactly the same sizes and angles, as a new solve would give it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.nearfield import NearField
from hpcgia.antenna.surface_field import far_field
from hpcgia.arrays import Complex, Real
from hpcgia.goals.extremes import Field, Grid, worst_cases
from hpcgia.goals.figures import Figures, feed_label, worst_violation_db
from hpcgia.goals.interference import worst_cases_of_feeds
from hpcgia.goals.region import CROSSPOLAR, Region
from hpcgia.job.schema import Job
from hpcgia.job.stages import OffsetTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.cells import NOMINAL
from hpcgia.run.design import Design
from hpcgia.run.whole_array_check import WholeArrayState, solution_in

_CROSSPOLAR_FIGURES = ("max_crosspolar_dbi", "min_xpd_db", "xpi_db", "axial_ratio_db")


@dataclass(frozen=True)
class Verdict:
    """`matrices` (feed and frequency, N, 2, 2) are behind `figures`.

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
    return worst_cases(aperture, regions, boresight_deg, _field_of(aperture, sources, boresight_deg))


def _field_of(aperture: Aperture, sources: Complex, boresight_deg: float) -> Field:
    def field(points: Real, grid: Grid | None) -> Complex:
        if points.shape[1] == 3:
            x, y, z = points.T
            return NearField(aperture, x, y, z, grid, exact=True).forward(sources)
        u, v = points.T
        return far_field(aperture, u, v, grid[0].tolist() if grid else None, boresight_deg).forward(sources)

    return field


def figures_of(antenna: Antenna, aperture: Aperture, matrix: Complex) -> list[Figures]:
    return figures_of_feeds(antenna, [aperture], [matrix])


def figures_of_feeds(
    antenna: Antenna,
    apertures: Sequence[Aperture],
    matrices: Iterable[Complex],
    regions: Sequence[Region] | None = None,
) -> list[Figures]:
    """`verified_figures` of each feed's matrices (N, 2, 2) at one frequency. Only the root gets any."""
    if not antenna.ranks.is_root:
        return []
    with antenna.clock.part("patterns"):
        regions = antenna.regions if regions is None else regions
        pairs = zip(apertures, matrices, strict=True)
        fields = [_field_of(each, each.sources(matrix), antenna.boresight_deg) for each, matrix in pairs]
        return worst_cases_of_feeds(apertures, fields, regions, antenna.boresight_deg)


def figures_at(
    antenna: Antenna,
    design: Design,
    frequency_ghz: float,
    offset: OffsetTable,
    regions: Sequence[Region] | None = None,
) -> list[Figures]:
    apertures = antenna.lit(frequency_ghz, offset)
    return figures_of_feeds(
        antenna, apertures, [antenna.matrix(design, a, offset) for a in apertures], regions
    )


def verify(antenna: Antenna, design: Design) -> Verdict:
    cells = antenna.cells if design.sizes is not None else None
    matrices = antenna.matrices(design)
    figures = [
        row
        for number, frequency in enumerate(antenna.frequencies_ghz)
        for row in figures_of_feeds(antenna, antenna.lit(frequency), matrices[antenna.numbers(number)])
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
            between += figures_at(antenna, design, (low + high) / 2, NOMINAL, spanning + others)
    for frequency, offset, feed in antenna.job.verified_conditions():
        if offset != NOMINAL and feed == 0 and (cells or offset.moves_optics):
            at_offsets += [
                row | {"offset": offset.as_row()} for row in figures_at(antenna, design, frequency, offset)
            ]
    predicted = True
    if cells and not cells.predicts_crosspolar:
        predicted = not any([forget_crosspolar(row) for row in (*figures, *between, *at_offsets)])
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
    """The summary's `whole_array`, or a `note` on why there is none; and each aperture's stored solution."""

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
    for (number, tree), (frequency, offset, feed) in zip(
        state.solved.items(), job.verified_conditions(), strict=False
    ):
        if offset != NOMINAL:
            at_offsets += [{**row, "offset": offset.as_row()} for row in tree["figures"]]
            continue
        figures += tree["figures"]
        solutions[number] = solution_in(tree)
        for name, shares in zip(job.polarizations, tree["power"], strict=True):
            if job.in_dbsm:  # a plane wave has no power but what falls on the cells
                shares = {key: value / shares["intercepted"] for key, value in shares.items()}
            power.append(
                {
                    "frequency_ghz": frequency,
                    "polarization": name,
                    **feed_label(job.feed_names[feed]),
                    **shares,
                }
            )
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


def forget_crosspolar(row: Figures) -> bool:
    """Blank what the cell cannot predict, and say whether any of it was required."""
    row.update(dict.fromkeys(_CROSSPOLAR_FIGURES))
    unknown = [check for check in row["checks"] if check["requirement"] in CROSSPOLAR]
    for check in unknown:
        check.update(achieved=None, margin_db=None)
    known = len(row["checks"]) > len(unknown)
    row["violation_db"] = max(worst_violation_db([row]), 0.0) if known else None
    return bool(unknown)
