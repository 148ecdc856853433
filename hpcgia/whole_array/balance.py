"""Where the feed's power goes. Powers are shares of all that it radiates."""

from collections.abc import Callable

import numpy as np

from hpcgia.antenna.power import hemisphere, ring_count
from hpcgia.arrays import Real
from hpcgia.cell.green import line_impedances
from hpcgia.whole_array import plane_waves
from hpcgia.whole_array.sources import PointSources

_DIRECTIONS_AT_ONCE = 2**17  # bounds the memory, and the wait for a stop


def radiated(
    sources: PointSources, polarization: str, diameter_mm: float, tick: Callable[[], None]
) -> tuple[float, float]:
    """Into the sources' half space: by the whole field, and by the currents as if they were alone."""
    sines, shares = hemisphere(sources.k0 * diameter_mm)
    whole, alone = 0.0, 0.0
    for start in range(0, len(shares), _DIRECTIONS_AT_ONCE):
        tick()
        part = slice(start, start + _DIRECTIONS_AT_ONCE)
        bare, currents = sources.ludwig_parts(sines[part], [polarization])
        whole += float((np.abs(bare + currents) ** 2).sum((0, 1)) @ shares[part])
        alone += float((np.abs(currents) ** 2).sum((0, 1)) @ shares[part])
    return whole, alone


def in_surface_waves(sources: PointSources, polarization: str, diameter_mm: float, guided: Real) -> float:
    """What the currents launch into the stack without its loss, at the `guided` wavenumbers.

    A pole R / (k - kp) of the line impedances takes |J^H R J| kp / 2, averaged round the circle |k| = kp.
    """
    medium = sources.medium._replace(permittivity=sources.permittivity.real + 0j, ground_impedance=0j)
    total, on = 0.0, sources.interfaces
    for pole in guided:
        off = 1e-3 * (pole - medium.k0)
        above, below = line_impedances(medium, (pole + np.array([off, -off])) ** 2)[:, :, on[:, None], on]
        residues = (off * (above - below) / 2).imag
        count = ring_count(pole * diameter_mm)
        angles = 2 * np.pi * np.arange(count) / count
        along = np.column_stack([np.cos(angles), np.sin(angles)])
        currents = sources.spectra(sources.currents, pole * along, [polarization])
        fields = plane_waves.applied(residues[..., None], along, currents[:, None]).sum(2)
        total += abs((currents.conj() * fields).sum((1, 2)).real.mean()) * pole / 2
    return float(total / (4 * np.pi))
