"""A job's tables become objects here, with `cell_types` for the cell. What is wrong raises InputError."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from shapely.geometry.base import BaseGeometry

from hpcgia.antenna.elements import Elements, lattice_elements, scattered_elements, tapered_elements
from hpcgia.antenna.feed import CosineFeed, Feed, FeedPattern, PlaneWave
from hpcgia.antenna.surfaces import Panel, Panels, Paraboloid
from hpcgia.cell.catalogue import CellType
from hpcgia.cell.journal import Journal
from hpcgia.cluster.ranks import Ranks
from hpcgia.errors import InputError, blaming
from hpcgia.goals import profiles, shapes
from hpcgia.goals.footprint import Satellite
from hpcgia.goals.outlines import outline_of_rings, tidy_outline
from hpcgia.goals.region import MAXIMIZED, Region
from hpcgia.job.messages import key_path, quoted, suggestion
from hpcgia.job.regions import REQUIREMENTS, RegionTable
from hpcgia.job.schema import CellJob, Job
from hpcgia.job.values import MAX_CELLS
from hpcgia.run.antenna import Antenna
from hpcgia.run.cell_types import angle_variables, cell_type_of, reverses_hand
from hpcgia.run.cell_types import build_cell_type as build_cell_type
from hpcgia.run.cells import Cells, MomCells, SweepCells, free_variables
from hpcgia.run.stage_regions import for_stage

if TYPE_CHECKING:
    from hpcgia.cell.sweep import Sweep

log = logging.getLogger("hpcgia")


def build_antenna(job: Job, ranks: Ranks | None = None, journal: Journal | None = None) -> Antenna:
    """Checks all that can be checked before any work."""
    ranks, journal = ranks or Ranks(), journal or Journal()
    _warn_of_first_reading(job)
    elements = build_elements(job)
    feeds = [feed for number in range(len(job.feeds)) if (feed := build_feed(job, number))]
    if feeds and reverses_hand(job):
        feeds = [replace(feed, reversed=True) for feed in feeds]
    cells = build_cells(job, ranks, journal) if job.cell else None
    if isinstance(cells, MomCells):
        check_free(job, cells.type)
    antenna = Antenna(job, elements, feeds, cells, build_regions(job), ranks, journal)
    if isinstance(cells, SweepCells):
        smallest = np.tile(cells.bounds(cells.steering)[0], (len(elements), 1))
        for each in antenna.apertures:
            with blaming(job.name, "cell.file"):  # a sweep refuses angles that it does not reach
                cells.solver(cells.steering, each.frequency_ghz).solve(smallest, each.theta_deg, each.phi_deg)
    return antenna


def _warn_of_first_reading(job: Job) -> None:
    tables = (*job.feeds, job.cell, *job.regions)
    if job.as_first_read and (names := [str(table.file) for table in tables if table and table.file]):
        log.warning(
            "This run keeps an earlier release's reading of %s, which missed phase centres, hemispheres, "
            "gaps between outlines and transmissions. To read them anew, run the job file with --fresh.",
            ", ".join(dict.fromkeys(names)),
        )


def build_cells(job: Job | CellJob, ranks: Ranks, journal: Journal) -> Cells:
    cell = job.cell
    assert cell is not None
    if cell.type != "sweep":
        cell_type = cell_type_of(job, check=isinstance(job, Job))
        return MomCells(cell_type, cell.accuracy, ranks, journal)
    sweep, drawn = build_sweep(job), cell.geometry
    shifted = cell.shifted or bool(drawn and (drawn.shifted or drawn.type == "eight_dipoles"))
    with blaming(job.name, "cell.file"):
        return SweepCells(sweep, job.frequency_ghz, cell.reference_shift_mm, shifted, cell.states)


def build_sweep(job: Job | CellJob) -> "Sweep":
    from hpcgia.formats.sweeps import read_sweep

    assert job.cell is not None
    files, y_files = (
        [job.sources[name] for name in ([names] if isinstance(names, str) else names or ())]
        for names in (job.cell.file, job.cell.file_y)
    )
    with blaming(job.name, "cell.file"):
        return read_sweep(files, job.cell.columns, y_files)


def other_units(job: Job) -> dict[str, str]:
    """The units of the cell's variables that are no lengths."""
    if job.cell and job.cell.type == "sweep" and job.cell.file:
        return build_sweep(job).units
    return dict.fromkeys(angle_variables(job.cell), "deg") if job.cell else {}


def region_label(job: Job, region: RegionTable) -> str:
    """How a message about a region begins."""
    return f"{job.name}: region[{quoted(region.name)}]"


def build_elements(job: Job) -> Elements:
    array = job.array
    if array.positions_file:
        from hpcgia.formats.layouts import read_positions

        with blaming(job.name, "array.positions_file"):
            x_mm, y_mm = read_positions(job.sources[array.positions_file])
            if len(x_mm) > MAX_CELLS:
                raise InputError(f"{len(x_mm):,} elements are more than the limit of {MAX_CELLS:,}")
            return scattered_elements(x_mm, y_mm)
    triangular = array.lattice == "triangular"
    if array.panel:
        assert array.period_mm
        panels = (
            Panel.tilted(
                lattice_elements(p.cells, array.period_mm, "rectangle", triangular),
                p.centre_mm,
                p.tilt_deg,
                p.hinge,
            )
            for p in array.panel
        )
        return Panels(tuple(panels)).elements()
    assert array.cells
    with blaming(job.name, "array"):
        if taper := array.density_taper:
            return tapered_elements(array.cells, taper.length_mm, taper.pedestal, array.outline)
        assert array.period_mm
        plan = lattice_elements(array.cells, array.period_mm, array.outline, triangular)
    if array.focal_length_mm:
        return Paraboloid(plan, array.focal_length_mm, np.array([*array.vertex_mm, 0.0])).elements()
    return plan


def build_feed(job: Job, number: int = 0) -> Feed | None:
    """None for a phased array."""
    if not job.feeds:
        return None
    feed, key = job.feeds[number], key_path(job.feed_key(number))
    if wave := feed.plane_wave_deg:
        return PlaneWave.arriving(wave.theta, wave.phi, job.array.type == "transmitarray")
    assert feed.position_mm
    aim_mm: tuple[float, ...] = feed.aim_mm
    if job.array.focal_length_mm:
        aim_mm += (
            float(
                np.square(np.subtract(aim_mm, job.array.vertex_mm)).sum() / (4 * job.array.focal_length_mm)
            ),
        )
    pattern: FeedPattern
    if feed.file:
        from hpcgia.antenna.tabulated_feed import CentredFeed
        from hpcgia.formats.feeds import read_feed

        y_source = job.sources[feed.file_y] if feed.file_y else None
        with blaming(job.name, f"{key}.file"):
            pattern = read_feed(
                job.sources[feed.file], feed.file_frequency_ghz, y_source, feed.phase_centre_mm
            )
            # Asking now refuses a frequency that the file lacks before any work, and under this key.
            centres = [pattern.phase_centre_mm(frequency_ghz) for frequency_ghz in job.frequency_ghz]
            if not job.as_first_read:
                return CentredFeed(pattern, feed.position_mm, aim_mm).about(np.mean(centres, 0))
    elif feed.q:
        pattern = CosineFeed(*feed.q)
    else:
        rows = sorted((row.frequency_ghz, *row.q) for row in feed.q_by_frequency or ())
        pattern = CosineFeed.by_frequency(rows)
    with blaming(job.name, key):
        return Feed(pattern, feed.position_mm, aim_mm)


def check_free(job: Job, cell_type: CellType) -> None:
    """Refuses a stage that frees an unknown variable or too many for its surrogate, or whose freedom or
    etching could spoil the metal.
    """
    from hpcgia.cell.surrogates import check_ranges, check_variables

    if any(stage.type != "phase_only" and stage.model != "mom" for stage in job.stages):
        with blaming(job.name, "cell"):
            check_ranges(cell_type.cell(cell_type.steering))
    names = cell_type.full.names
    set_apart: dict[str, None] = {}
    for number, stage in enumerate(job.stages, 1):
        free = free_variables(stage, cell_type)
        if stage.free is not None:
            with blaming(job.name, f"stage[{number}].free"):
                for name in () if isinstance(stage.free, str) else stage.free:
                    if name not in names:
                        raise InputError(
                            f"the cell has no variable {quoted(name)}; {suggestion(name, names)}"
                        )
                cell_type.cell(free).check_bounds(cell_type.min_gap_mm)
        if stage.type == "direct":
            set_apart |= dict.fromkeys(free)
            if stage.model in ("table", "svr"):
                with blaming(job.name, f"stage[{number}].model"):
                    check_variables(stage.model, tuple(set_apart))
        for index, offset in enumerate(stage.offsets or (), 1):
            if offset.etch_mm:
                with blaming(job.name, f"stage[{number}].offsets[{index}].etch_mm"):
                    cell_type.cell(free).etched(offset.etch_mm).check_bounds()


def build_satellite(job: Job) -> Satellite | None:
    """None for a job without [satellite]."""
    if (table := job.satellite) is None:
        return None
    error = table.pointing_error_deg
    with blaming(job.name, "satellite.aim_lonlat"):
        return Satellite(
            table.longitude_deg, table.aim_lonlat, table.boresight_deg, error.roll, error.pitch, error.yaw
        )


def build_outline(job: Job, region: RegionTable) -> BaseGeometry:
    """A footprint region's (multi)polygon in longitude and latitude, less its holes."""
    label = region_label(job, region)
    if region.file:
        from hpcgia.formats.outlines import read_outline

        with blaming(job.name, f"region[{quoted(region.name)}].file"):
            outline = read_outline(job.sources[region.file], region.select, region.level_db)
        outline = tidy_outline(outline, f"{label}.file")
    else:
        outline = outline_of_rings(region.lonlat or (), f"{label}.lonlat")
    whole = outline
    for number, ring in enumerate(region.holes or (), 1):
        hole = outline_of_rings([ring], f"{label}.holes[{number}]")
        if (whole & hole).area == 0:
            raise InputError(
                f"{label}.holes[{number}]: lies outside the zone; check that points are [longitude, latitude]"
            )
        outline = outline - hole
    if outline.is_empty:
        raise InputError(f"{label}.holes: leave nothing of the zone; make them smaller")
    return outline


def build_regions(job: Job) -> list[Region]:
    regions = [_region(job, table) for table in job.regions]
    for number, stage in enumerate(job.stages, 1):
        if stage.maximize == "gain" and not any(
            region.requirements.keys() & MAXIMIZED["gain"] for region in for_stage(regions, stage)
        ):
            raise InputError(
                f"{job.name}: stage[{number}].maximize: the mask file sets no least gain to widen; "
                "give it a min_gain_dbi column"
            )
    return regions


def _region(job: Job, table: RegionTable) -> Region:
    needs = {key: getattr(table, key) for key in REQUIREMENTS if getattr(table, key) is not None}
    region = Region(
        table.name,
        requirements=needs,
        profile=_profile(table),
        power_w=table.power_w or job.power_w,
        weight=table.weight,
        frequencies_ghz=table.frequency_ghz,
        polarizations=table.polarizations,
        feeds=table.feeds,
    )
    if table.mask_file:
        from hpcgia.formats.masks import read_mask

        columns = read_mask(job.sources[table.mask_file])
        points = np.column_stack([columns.pop("u"), columns.pop("v")])
        for key, values in columns.items():
            if not np.isnan(values).all():
                stricter = np.fmax if key.startswith("min_") else np.fmin
                needs[key] = stricter(values, needs.get(key, np.nan))
        return replace(region, points=points, requirements=needs)
    if direction := table.direction_deg:
        point = shapes.direction(direction.theta, direction.phi)
        return replace(region, points=point[None], best_gain=table.asks_for_best_gain)
    if focus := table.focus_mm:
        return replace(region, points=np.array([focus[:2]]), planes_mm=focus[2:], best_gain=True)
    if table.outside:
        outline = shapes.disc(table.outside.radius_mm or 1.0)
        for inner in (other for other in job.regions if other.name in table.outside.names):
            outline = outline - _outline(job, inner, table.outside.guard_deg, table.outside.guard_mm)
        region = replace(region, reference=table.outside.names)
    else:
        inner, outline = table, _outline(job, table)
    if outline.area == 0:
        fix = "narrow the guard" if table.outside else "move it inside u^2 + v^2 <= 1"
        raise InputError(f"{region_label(job, table)}: is empty; {fix}")
    return replace(region, outline=outline, planes_mm=inner.discs.z if inner.discs else ())


def _outline(job: Job, table: RegionTable, guard_deg: float = 0.0, guard_mm: float = 0.0) -> BaseGeometry:
    if table.box_deg:
        return shapes.box(table.box_deg.elevation, table.box_deg.azimuth, guard_deg)
    if table.direction_deg:
        return shapes.cone(table.direction_deg.theta, table.direction_deg.phi, guard_deg)
    if table.cone_deg:
        return shapes.cone(table.cone_deg.theta, table.cone_deg.phi, table.cone_deg.half_angle + guard_deg)
    if discs := table.discs:
        return shapes.disc(discs.radius + guard_mm, discs.centre)
    if table.is_footprint:
        satellite = build_satellite(job)
        assert satellite is not None
        footprint = satellite.footprint(build_outline(job, table), region_label(job, table))
        return footprint.buffer(np.sin(np.radians(guard_deg)), quad_segs=64) if guard_deg else footprint
    return shapes.disc()


def _profile(table: RegionTable) -> profiles.Profile:
    profile = table.profile
    if profile is None:
        return profiles.flat
    if profile.type == "isoflux":
        assert table.cone_deg and profile.altitude_km
        return profiles.isoflux(table.cone_deg.theta, table.cone_deg.phi, profile.altitude_km)
    assert table.box_deg and profile.from_deg is not None and profile.drop_db
    return profiles.cosecant_squared(profile.from_deg, table.box_deg.elevation[1], profile.drop_db)
