"""The power radiated into z > 0: a quadrature, and for a phased array a quadratic form in its excitations."""

from collections.abc import Callable

import numpy as np
from scipy import special

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.sums import plane_wave_sum
from hpcgia.arrays import Complex, Real
from hpcgia.units import wavenumber

RadiatedPower = Callable[[Complex], Complex]
DENSE_ELEMENTS = 2000  # up to here K is kept as a matrix, of at most 32 MB


def radiated_power(
    elements: Elements, frequency_ghz: float, taper: Callable[[Real], Real], q: float
) -> RadiatedPower:
    """The Hermitian map a -> K a, (N,), for which conj(a) K a is the integral of |field|^2 / (4 pi).

    `taper` is an element's field against cos(theta), and vanishes like cos^q at the horizon.
    """
    k = wavenumber(frequency_ghz)
    span = k * np.hypot(np.ptp(elements.x_mm), np.ptp(elements.y_mm))
    method = _by_distance if len(elements) <= DENSE_ELEMENTS else _by_direction
    return method(elements, k, span, *_rings(span, taper, q))


def hemisphere(span: float) -> tuple[Real, Real]:
    """Directions (T, 2) and weights (T,) for the integral of |field|^2 / (4 pi) over z > 0.

    The sources are at most `span` radians apart.
    """
    radius, phi, weights = _directions(span, *_rings(span, np.ones_like, 0))
    return radius[:, None] * np.column_stack([np.cos(phi), np.sin(phi)]), weights


def _rings(span: float, taper: Callable[[Real], Real], q: float) -> tuple[Real, Real]:
    """The sines of theta, and their weights. Gauss-Jacobi absorbs a fractional power of the cosine."""
    fraction = 2 * q % 1
    nodes, weights = special.roots_jacobi(ring_count(0.36 * span + 3 * np.sqrt(q)), 0, fraction)
    cosine = (nodes + 1) / 2
    return np.sqrt(1 - cosine**2), weights / 4 * taper(cosine) ** 2 / (nodes + 1) ** fraction


def _directions(span: float, sines: Real, shares: Real) -> tuple[Real, Real, Real]:
    """The sine of theta, phi and the weight of each point of the rings."""
    counts = np.array([ring_count(span * sine) for sine in sines])
    phi = np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    return np.repeat(sines, counts), phi, np.repeat(shares / counts, counts)


def ring_count(bandwidth: float) -> int:
    """Points that integrate waves of up to this order round a circle."""
    return int(bandwidth + 6 * np.cbrt(bandwidth)) + 8


def _by_distance(elements: Elements, k: float, span: float, sines: Real, shares: Real) -> RadiatedPower:
    """K as a matrix. Integrating over phi leaves a function of the distance between two elements."""
    from scipy.interpolate import PPoly, splrep

    phase = np.arange(-2, span + 2, 0.1)
    table = sum(share * special.j0(sine * phase) for sine, share in zip(sines, shares, strict=True))
    x, y = elements.x_mm, elements.y_mm
    matrix = PPoly.from_spline(splrep(phase, table, k=5))(k * np.hypot(x[:, None] - x, y[:, None] - y))
    return lambda excitation: matrix @ excitation.real.copy() + 1j * (matrix @ excitation.imag.copy())


def _by_direction(elements: Elements, k: float, span: float, sines: Real, shares: Real) -> RadiatedPower:
    """K as a transform to rings of directions and back."""
    sine, phi, weights = _directions(span, sines, shares)
    waves = plane_wave_sum(elements, np.zeros((1, 2)), k * sine * np.cos(phi), k * sine * np.sin(phi))
    return lambda excitation: waves.adjoint(weights * waves.forward(excitation[None, None]))[0, 0]
