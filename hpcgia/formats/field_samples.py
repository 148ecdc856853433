"""What every reader of a far-field file returns."""

from dataclasses import dataclass

import numpy as np

from hpcgia.antenna.polarization import JONES
from hpcgia.antenna.tabulated_feed import turn
from hpcgia.arrays import Complex, Real

FREE_SPACE_OHM = 376.730313


@dataclass(frozen=True)
class FieldSamples:
    """One frequency's far field, under exp(+jwt), at the directions (n,) that the file lists.

    `field` (n, 2) holds the x-like and y-like components of Ludwig 3. Theta may be negative. `is_gain` says
    that by the format's convention the squared magnitudes add up to the gain.
    """

    theta_deg: Real
    phi_deg: Real
    field: Complex
    frequency_ghz: float | None = None
    is_gain: bool = False


def complex_pairs(rows: Real) -> Complex:
    """Rows (n, 2 m) of real and imaginary parts as (n, m)."""
    return rows[:, 0::2] + 1j * rows[:, 1::2]


def from_spherical(pair: Complex, phi_deg: Real) -> Complex:
    """Ludwig 3 from (E_theta, E_phi), whose unit vectors run on smoothly into negative theta."""
    return turn(pair, np.radians(phi_deg))


def from_circular(pair: Complex) -> Complex:
    """The linear components of (right hand, left hand)."""
    return pair @ np.array([JONES["rhcp"], JONES["lhcp"]])


def spread(field: Complex) -> float:
    """How far samples (n, 2) that should be equal are from it: 0 if they are, 1 if they cancel."""
    power = np.sum(np.abs(field) ** 2)
    return float(np.sqrt(np.sum(np.abs(field - field.mean(0)) ** 2) / power)) if power else 0.0
