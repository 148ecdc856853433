"""Directions in which the array cannot radiate, as a Floquet mode of the outgoing wave is a guided one.

A cell lit at the feed's angle does not show them. By reciprocity it does when lit from the beam's direction:
its reflection then makes a whole turn within a few degrees, where the mode of the stack with its metal lies.
That place moves with the metal's size, and the array, which has all sizes, is blind about the median.
"""

import hashlib
from collections.abc import Iterator

import numpy as np

from hpcgia.antenna.elements import Lattice
from hpcgia.arrays import Real
from hpcgia.caches import read_entry, source_stamp, write_entry
from hpcgia.cell.model import CellModel
from hpcgia.cell.mom import MomModel
from hpcgia.cell.resonances import guided_indices
from hpcgia.cell.shapes.geometry import AnyCell
from hpcgia.goals import shapes
from hpcgia.job.messages import quoted
from hpcgia.run.antenna import Antenna
from hpcgia.run.cells import MomCells
from hpcgia.units import wavelength_mm

_SIZES = 9  # spread over the steering variables' range
_SINE_STEP = 0.004  # finer than all but the resonances that hardly couple, and so do no harm
_HIGHEST_SINE = 0.985  # beyond it every reflection turns quickly, towards -1
_LEAST_TURN = 20.0  # radians per unit of sine; an ordinary cell turns by a few
_HALF_WIDTH = 0.05  # of the null, in sine: the quartiles of the sizes' resonances, about
_RIM_STEP = 0.005


def blind_angle_warnings(antenna: Antenna) -> Iterator[str]:
    """A sentence for each frequency and each region that asks for gain in a blind direction."""
    cells, lattice = antenna.cells, antenna.elements.cell_lattice
    if not isinstance(cells, MomCells) or lattice is None:
        return
    cell = cells.cell(cells.steering)
    densest = max([1.0, *(layer.eps_r for layer in cell.stack.layers)]) ** 0.5
    for frequency in antenna.frequencies_ghz:
        wavelength, bare = wavelength_mm(frequency), guided_indices(cell.stack, frequency).max(initial=1.0)
        beams = [r for r in antenna.regions if r.is_beam and not r.near and r.applies(frequency)]
        for phi_deg, spacing_mm in _rows(lattice):
            index, turn, spacing = None, np.exp(-1j * np.radians(phi_deg)), wavelength / spacing_mm
            for beam in beams:
                points = (
                    beam.wanted_points if beam.outline is None else shapes.rim(beam.outline, _RIM_STEP)[0]
                )
                points = antenna.elements.seen_by_panels(points)
                turned = (points[:, 0] + 1j * points[:, 1]) * turn
                along, across = np.abs(turned.real), turned.imag
                modes = np.hypot(spacing - along, across)  # of the first Floquet mode
                if modes.min() > densest + _HALF_WIDTH:
                    continue
                if index is None:
                    index = _cached_index(cell, frequency, phi_deg, spacing, densest)
                if index and modes.min() < index + _HALF_WIDTH and modes.max() > bare - _HALF_WIDTH:
                    blind = np.degrees(np.arcsin(spacing - index))
                    clear = along + np.sqrt(np.maximum((index + _HALF_WIDTH) ** 2 - across**2, 0))
                    yield (
                        f"At {frequency:g} GHz {quoted(beam.name)} looks along a guided mode of the layers "
                        f"with their metal, about {blind:.0f} degrees from broadside in the plane phi = "
                        f"{phi_deg:.0f}. The whole array is blind there, which local periodicity does not "
                        f"show. {_clearing(lattice, phi_deg, spacing / clear.max())} would clear it, and "
                        "thinner layers help."
                    )


def _rows(lattice: Lattice) -> list[tuple[float, float]]:
    """For each family of the lattice's rows, the azimuth of their normal and their spacing."""
    a, b = lattice.cell_mm
    normals = [2 / a, 1j / b, 1 / a + 0.5j / b, -1 / a + 0.5j / b] if lattice.triangular else [1 / a, 1j / b]
    return [(float(np.angle(each, deg=True)), 1 / abs(each)) for each in normals]


def _clearing(lattice: Lattice, phi_deg: float, scale: float) -> str:
    x, y = np.floor(100 * scale * np.array(lattice.cell_mm)) / 100
    along = {0.0: f"A period along x under {x:g} mm", 90.0: f"A period along y under {y:g} mm"}
    return along.get(phi_deg, f"Periods under {x:g} by {y:g} mm")


def _cached_index(cell: AnyCell, frequency_ghz: float, *scan: float) -> float:
    """A scan solves about a thousand cells, which would show in every short run."""
    model = MomModel(cell, frequency_ghz, "draft")
    key = hashlib.sha256(repr((model.fingerprint(), scan, source_stamp(__name__))).encode()).hexdigest()
    if (stored := read_entry("guided_modes", key)) is None:
        index = loaded_index(model, cell.lower, cell.upper, *scan)
        write_entry("guided_modes", key, stored := repr(index).encode())
    return float(stored)


def loaded_index(
    model: CellModel, lower: Real, upper: Real, phi_deg: float, spacing: float, densest: float
) -> float:
    """The guided mode's wavenumber over that of free space, or 0 if most sizes show none in visible space.

    `spacing` is the wavelength over the rows' spacing along phi, and `densest` the layers' highest index.
    """
    sines = np.arange(max(spacing - densest, 0), min(spacing - 1, _HIGHEST_SINE), _SINE_STEP)
    if len(sines) < 2:
        return 0.0
    sizes = lower + (np.arange(_SIZES)[:, None] + 0.5) / _SIZES * (upper - lower)
    theta_deg = np.tile(np.degrees(np.arcsin(sines)), _SIZES)
    matrix = model.solve(np.repeat(sizes, len(sines), 0), theta_deg, np.full(len(theta_deg), phi_deg)).matrix
    direct = matrix[:, [0, 1], [0, 1]].reshape(_SIZES, len(sines), 2)
    turns = np.abs(np.diff(direct, axis=1)).max(2) / _SINE_STEP
    found = sines[turns.argmax(1)][turns.max(1) > _LEAST_TURN] + _SINE_STEP / 2
    return float(spacing - np.median(found)) if 2 * len(found) >= _SIZES else 0.0
