"""Where a run begins: at analytic phases, or at an earlier result."""

import io
import logging

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cluster.storage import seal_is_broken
from hpcgia.errors import InputError, blaming
from hpcgia.formats.layouts import read_layout
from hpcgia.formats.source import Source
from hpcgia.goals.figures import CIRCULAR
from hpcgia.run.antenna import Antenna
from hpcgia.run.design import Design
from hpcgia.synthesis.starts import Demand, pencil, phases, shaped

log = logging.getLogger("hpcgia")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SAME_PLACE_MM = 0.01


def candidate_phases(antenna: Antenna) -> list[Real]:
    """The starts (n, ports) that are worth a trial; just one for a pencil beam."""
    return list(antenna.ranks.scatter(np.array(_starts(antenna)) if antenna.ranks.is_root else None, axis=1))


def _starts(antenna: Antenna) -> list[Real]:
    job, aperture = antenna.job, antenna.apertures[antenna.main]
    sets = antenna.samples(aperture)
    names = aperture.polarizations
    # Each linear polarization has its own port, and perhaps footprint. A circular one needs both ports alike.
    own = set(names) >= {"x", "y"} and not set(names) & set(CIRCULAR)
    demands = [
        Demand(sets, [names.index(name)] if own else range(len(names))) for name in "xy"[: antenna.ports]
    ]
    if job.start.type == "pencil":
        aims = [demand.centre for demand in demands]
        if job.start.theta_deg is not None:
            theta, phi = np.radians([job.start.theta_deg, job.start.phi_deg or 0])
            aims = [np.sin(theta) * np.array([np.cos(phi), np.sin(phi)])] * len(demands)
        return [phases(aperture, [pencil(*aim) for aim in aims])]
    with antenna.clock.part("patterns"):
        first = shaped(aperture, demands[0])
        maps = [first if demand.same_as(demands[0]) else shaped(aperture, demand) for demand in demands]
        return [phases(aperture, eikonals) for eikonals in zip(*maps, strict=True)]


def first_design(antenna: Antenna) -> Design:
    """What the first stage is given, for the whole array: nothing, or the job's [start] file."""
    job = antenna.job
    if not job.start.file:
        return Design()
    with blaming(job.name, "start.file"):
        return read_design(antenna, job.sources[job.start.file], need_layout=job.stages[0].type == "direct")


def with_phases(antenna: Antenna, design: Design) -> Design:
    """A layout's own phases, for a stage that works on phases."""
    if design.sizes is None:
        return design
    matrix = antenna.matrix(design, antenna.apertures[antenna.main])
    return Design(antenna.ranks.scatter(np.angle(matrix[:, [0, 1], [0, 1]])))


def read_design(antenna: Antenna, source: Source, need_layout: bool = False) -> Design:
    """The layout in a CSV file or a result, or a result's ideal elements, in the job's order of elements."""
    cells = antenna.cells
    matrix = None
    if _HDF5_SIGNATURE in (source.data[:8], source.data[512:520]):
        columns, matrix = _read_result(source)
    elif cells:
        columns = read_layout(
            source, cells.default, [name for name in cells.variables if name not in cells.default]
        )
    else:
        raise InputError(
            f"{source.name}: a job with no [cell] has no layout to read from CSV; give a result.h5"
        )
    order = _element_order(antenna, source.name, columns)
    if cells and (need_layout or matrix is None or len(columns) > 2):
        if missing := [name for name in cells.default if name not in columns]:
            raise InputError(
                f"{source.name}: has no layout of {', '.join(missing)}; it is of another cell, or of none"
            )
        names = tuple(name for name in cells.variables if name in columns)
        sizes = np.column_stack([columns[name] for name in names])
        try:
            cells.check(names, sizes)
        except InputError as error:
            raise InputError(f"{source.name}: {error}") from None
        return Design(names=names, sizes=sizes[order])
    if matrix is None or matrix.shape[1] != antenna.ports:
        raise InputError(f"{source.name}: is the result of another type of array")
    magnitudes = np.abs(matrix[order])
    ideal = len(columns) == 2  # a real cell's loss is not a magnitude that was chosen
    return Design(
        np.angle(matrix[order]), magnitudes / magnitudes.max() if ideal else np.ones(magnitudes.shape)
    )


def _read_result(source: Source) -> tuple[dict[str, Real], Complex | None]:
    """The positions and sizes, and the ports' values (N, ports) at the first frequency."""
    import h5py

    if seal_is_broken(source.data):  # not refused, as a layout may be edited on purpose and is verified anew
        log.warning("%s fails its checksum. Unless you have edited it, it is damaged.", source.name)
    try:
        with h5py.File(io.BytesIO(source.data), "r") as file:
            columns = {
                name: np.asarray(item)
                for group in ("elements", "layout")
                for name, item in file.get(group, {}).items()
            }
            if not {"x_mm", "y_mm"} <= columns.keys():
                raise KeyError("it has no elements")
            if "excitation" in file:
                return columns, file["excitation"][0][:, None]
            return columns, file["response"][0][:, [0, 1], [0, 1]] if "response" in file else None
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{source.name}: is not a whole result.h5 ({error}); give a result or a layout CSV"
        ) from None


def _element_order(antenna: Antenna, name: str, columns: dict[str, Real]) -> np.ndarray:
    """For each of the job's elements, its row in the file: by position where the file has positions."""
    from scipy.spatial import KDTree

    elements = antenna.elements
    count = len(next(iter(columns.values())))
    if count != len(elements):
        raise InputError(f"{name}: has {count:,} elements, but the job's array has {len(elements):,}")
    if not {"x_mm", "y_mm"} <= columns.keys():
        return np.arange(count)
    tree = KDTree(np.column_stack([columns["x_mm"], columns["y_mm"]]))
    distance, order = tree.query(np.column_stack([elements.x_mm, elements.y_mm]))
    if distance.max() > _SAME_PLACE_MM:
        lost = distance.argmax()
        raise InputError(
            f"{name}: has no row for the element at x_mm = {elements.x_mm[lost]:g}, "
            f"y_mm = {elements.y_mm[lost]:g}; the layout must be of the job's array, with positions from "
            "its centre"
        )
    return order
