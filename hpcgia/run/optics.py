"""What the optics and the cell allow, before any design: the limits that a request is held against."""

from typing import Any

import numpy as np
import shapely

from hpcgia.antenna.aperture import Aperture, SpaceFedAperture, unit_power
from hpcgia.antenna.polarization import lit_ports
from hpcgia.antenna.surface_field import far_field
from hpcgia.arrays import Complex, Real
from hpcgia.cell.ideal import IdealShifters
from hpcgia.cell.journal import Journal
from hpcgia.cluster.ranks import Ranks
from hpcgia.goals.figures import feed_label
from hpcgia.goals.region import Region
from hpcgia.run.antenna import Antenna
from hpcgia.run.building import build_cells
from hpcgia.run.design import Design
from hpcgia.run.starting import focused_phases
from hpcgia.run.states import States
from hpcgia.synthesis.phase_range import PhaseRange, best_constant, best_transmission, size_sweep
from hpcgia.units import amplitude, decibels

_GRID = 400  # points along each side of a region's box, for the integral of its least gain
_SIZES = 40  # in a sweep of the cell: enough to follow the phase through a resonance


def optics(antenna: Antenna, aperture: Aperture, regions: list[Region] | None = None) -> dict[str, Any]:
    """`gain_area_margin_db` is the power that the aperture has, over what the least gains take between them.

    `pencil_gain_dbi` is the gain of ideal elements focused on the direction that asks for the most.
    """
    row: dict[str, Any] = {"frequency_ghz": aperture.frequency_ghz, **feed_label(aperture.feed_name)}
    caught, regions = 1.0, antenna.regions if regions is None else regions
    regions = [region for region in regions if region.applies_to(aperture) and not region.near]
    if isinstance(aperture, SpaceFedAperture):
        caught = aperture.intercepted_fraction()
        row.update(
            edge_taper_db=aperture.edge_taper_db(),
            spillover_db=-10 * np.log10(max(caught, 1e-30)),
            max_incidence_deg=float(aperture.theta_deg.max()),
        )
        if antenna.job.in_dbsm:  # what is caught is an area, of which nothing spills
            del row["spillover_db"]
    requests = [_request(regions, aperture.frequency_ghz, name) for name in aperture.polarizations]
    share, highest, direction = max(requests, key=lambda request: request[:2])
    if share:
        row["gain_area_margin_db"] = float(10 * np.log10(max(caught, 1e-30) / share))
    if np.isfinite(highest):
        row["highest_request_dbi"] = highest
    elif beams := [r for r in regions if r.best_gain]:
        direction = beams[0].centre
    else:
        return row
    ideal, aimed = IdealShifters(antenna.ports, np.ones((1, 1))), focused_phases(antenna, aperture, direction)
    focused = unit_power(aperture, ideal.solve(aimed, aperture.theta_deg, aperture.phi_deg).matrix)
    field = far_field(aperture, direction[:1], direction[1:]).forward(aperture.sources(focused))
    return row | {"pencil_gain_dbi": float(decibels(field[:, 0]).min())}


def phase_range(antenna: Antenna) -> dict[str, float] | None:
    """The cell's range where it is lit best, at the central frequency, and what that costs a pencil beam.

    A transmitarray's range is that of the sizes within 3 dB of the most transparent.
    """
    if antenna.states:
        return _of_states(antenna, antenna.states)
    if antenna.cells is None:
        return None
    if antenna.cells.turns:  # by twice its angle, whatever the cell
        return {"range_deg": 2 * float(np.ptp(antenna.cells.bounds(antenna.cells.steering))), "loss_db": 0.0}
    aperture, cells = antenna.apertures[antenna.main], build_cells(antenna.job, Ranks(), Journal())
    light, lit = np.linalg.norm(aperture.incident, axis=(0, 2)), lit_ports(aperture.polarizations)
    model = cells.solver(cells.steering, aperture.frequency_ghz, accuracy="draft")
    sizes, brightest = np.linspace(*cells.bounds(cells.steering), _SIZES), light.argmax(keepdims=True)
    reflections = size_sweep(model, sizes, aperture.theta_deg[brightest], aperture.phi_deg[brightest])
    reach = min((PhaseRange.of(reflections[:, 0, port]) for port in lit), key=lambda each: float(each.span))
    wanted = _pencil_phases(antenna, aperture)[:, lit[0]]
    if antenna.job.array.type == "transmitarray":
        sent = reflections[:, 0, lit[0]]
        range_deg = _range_deg(sent[np.abs(sent) ** 2 >= np.abs(sent).max() ** 2 / 2])
        return {"range_deg": range_deg, "loss_db": best_transmission(sent, wanted, light)[1]}
    loss_db = best_constant(reach, wanted, light)[1] if reach.span < 2 * np.pi else 0.0
    return {"range_deg": float(np.degrees(reach.span)), "loss_db": loss_db}


def _pencil_phases(antenna: Antenna, aperture: Aperture) -> Real:
    beams = [
        r.centre for r in antenna.regions if r.is_beam and not r.near and r.feeds_include(aperture.feed_name)
    ]
    return focused_phases(antenna, aperture, beams[0] if beams else np.zeros(2))


def _of_states(antenna: Antenna, states: States) -> dict[str, float]:
    """The number of `states`, and what a pencil beam loses to rounding and to their magnitudes."""
    aperture, port = antenna.apertures[antenna.main], states.controls[0][0]
    light = np.linalg.norm(aperture.incident, axis=(0, 2))
    cell = states.cell(aperture, slice(light.argmax(), light.argmax() + 1), Design())
    sent = cell.table[:, 0, port, port] * cell.factors
    loss_db = best_transmission(sent, _pencil_phases(antenna, aperture)[:, port], light)[1]
    return {"states": len(sent), "range_deg": _range_deg(sent), "loss_db": loss_db}


def _range_deg(sent: Complex) -> float:
    """A turn, less the widest gap between these phases."""
    phases = np.sort(np.angle(sent, deg=True))
    return float(360 - np.diff(phases, append=phases[0] + 360).max())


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
    for region in regions:  # single directions take no power to speak of
        if region.points is not None and region.applies(frequency_ghz, polarization):
            level = region.least_gain_dbi(region.points)
            if level.max() > highest:
                highest, direction = float(level.max()), region.points[level.argmax()]
    return share, highest, direction
