"""What can be said of a job in seconds: its sizes, its optics, and whether the request is within reach."""

import logging
from typing import Any

import numpy as np
import shapely

from hpcgia.antenna.aperture import Aperture, SpaceFedAperture, unit_power
from hpcgia.antenna.farfield import FarField
from hpcgia.arrays import Real
from hpcgia.cell.ideal import IdealShifters
from hpcgia.errors import InputError
from hpcgia.formats.outlines import read_coastlines
from hpcgia.goals.region import Region
from hpcgia.job.schema import Job
from hpcgia.run.antenna import Antenna
from hpcgia.run.building import build_antenna
from hpcgia.run.cells import MomCells
from hpcgia.run.readings import readings
from hpcgia.run.sizing import job_sizes, memory_needed, require_memory
from hpcgia.run.starting import first_design
from hpcgia.run.whole_array_plan import plan_whole_array
from hpcgia.synthesis.starts import pencil, phases
from hpcgia.units import amplitude, decibels

log = logging.getLogger("hpcgia")
_GRID = 400


def check_job(job: Job, ranks: int = 1) -> dict[str, Any]:
    """Validate a job, and return its sizes, optics by frequency, memory in bytes, files and warnings."""
    require_memory(job)
    antenna = build_antenna(job)
    start = first_design(antenna)
    sizes = job_sizes(job)
    return {
        "elements": sizes.elements,
        "variables": sizes.variables,
        "samples": sizes.samples,
        "size_mm": antenna.elements.size_mm,
        "optics": [optics(antenna, aperture) for aperture in antenna.apertures],
        **memory_needed(job, ranks)._asdict(),
        "whole_array": plan_whole_array(job, ranks)._asdict(),
        "files": readings(antenna, start),
        "warnings": hazards(antenna),
    }


def optics(antenna: Antenna, aperture: Aperture) -> dict[str, Any]:
    """`gain_area_margin_db` is the power that the aperture has, over what the least gains take between them.

    `pencil_gain_dbi` is the gain of ideal elements focused on the direction that asks for the most.
    """
    row: dict[str, Any] = {"frequency_ghz": aperture.frequency_ghz}
    caught = 1.0
    if isinstance(aperture, SpaceFedAperture):
        caught = aperture.intercepted_fraction()
        row.update(
            edge_taper_db=aperture.edge_taper_db(),
            spillover_db=-10 * np.log10(max(caught, 1e-30)),
            max_incidence_deg=float(aperture.theta_deg.max()),
        )
    requests = [_request(antenna.regions, aperture.frequency_ghz, name) for name in aperture.polarizations]
    share, highest, direction = max(requests, key=lambda request: request[0])
    if share:
        ideal = IdealShifters(antenna.ports, np.ones((1, 1)))
        aimed = phases(aperture, [pencil(*direction)] * antenna.ports)
        focused = ideal.solve(aimed, aperture.theta_deg, aperture.phi_deg).matrix
        field = FarField(aperture, direction[:1], direction[1:]).forward(
            aperture.sources(unit_power(aperture, focused))
        )
        row.update(
            gain_area_margin_db=float(10 * np.log10(max(caught, 1e-30) / share)),
            highest_request_dbi=highest,
            pencil_gain_dbi=float(decibels(field[:, 0]).min()),
        )
    return row


def hazards(antenna: Antenna) -> list[str]:
    """Sentences on whatever is likely to spoil the design."""
    from hpcgia.cell.resonances import grating_lobes, near_guided_mode

    found = list(antenna.cells.limitations) if antenna.cells else []
    if name := antenna.job.report.coastlines_file:
        try:
            read_coastlines(antenna.job.sources[name])
        except InputError as error:
            found.append(f"The report will fail on report.coastlines_file: {error}.")
    lattice = antenna.elements.lattice
    for aperture in antenna.apertures:
        at, row = f"At {aperture.frequency_ghz:g} GHz", optics(antenna, aperture)
        if row.get("gain_area_margin_db", 0) < 0:
            found.append(
                f"{at} the least gains ask for {-row['gain_area_margin_db']:.1f} dB more power than the "
                "aperture has, so they cannot all be met. Lower them or shrink the regions."
            )
        if row.get("highest_request_dbi", -np.inf) > row.get("pencil_gain_dbi", np.inf):
            found.append(
                f"{at} the job asks for {row['highest_request_dbi']:.1f} dBi, and even a pencil beam "
                f"has only {row['pencil_gain_dbi']:.1f} dBi. Use a larger aperture."
            )
        if lattice is None or antenna.feed is None:
            continue
        incidence = aperture.frequency_ghz, aperture.theta_deg, aperture.phi_deg
        if count := int(grating_lobes(lattice.period_mm, *incidence).sum()):
            found.append(
                f"{at} {count:,} cells are lit so obliquely that they radiate a grating lobe. "
                "Use a shorter period, or move the feed further off."
            )
        if isinstance(antenna.cells, MomCells):
            stack = antenna.cells.type.full.stack
            if count := int(near_guided_mode(lattice.period_mm, stack, *incidence).sum()):
                found.append(
                    f"{at} {count:,} cells are lit near a guided-mode resonance of the layers, where they "
                    "change sharply with size and angle. A shorter period or thinner layers avoid it."
                )
    return found


def warn_of_hazards(antenna: Antenna) -> None:
    for sentence in hazards(antenna):
        log.warning(sentence)


def _request(regions: list[Region], frequency_ghz: float, polarization: str) -> tuple[float, float, Real]:
    """The share of all radiated power that the least gains take, the highest of them, and its direction."""
    share, highest, direction = 0.0, -np.inf, np.zeros(2)
    asked = [
        (region.outline, region.least_gain_dbi)
        for region in regions
        if region.outline is not None and region.asks_for_gain and region.applies(frequency_ghz, polarization)
    ]
    for number, (outline, least) in enumerate(asked):
        low, high = np.reshape(outline.bounds, (2, 2))
        step = (high - low) / _GRID
        points = low + step * (np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5)
        points = points[shapely.contains_xy(outline, *points.T)]
        level = least(points)
        # Where regions overlap, the one that asks for the most counts, and among equals the first.
        counts = np.ones(len(points), bool)
        for other, (rival, rival_least) in enumerate(asked):
            if other != number:
                outdone = rival_least(points) >= level if other < number else rival_least(points) > level
                counts &= ~(outdone & shapely.contains_xy(rival, *points.T))
        solid_angle = step.prod() / np.sqrt(np.maximum(1 - (points**2).sum(1), step.min()))
        share += float((amplitude(level) ** 2 * solid_angle)[counts].sum() / (4 * np.pi))
        if len(level) and level.max() > highest:
            highest, direction = float(level.max()), points[level == level.max()].mean(0)
    return share, highest, direction
