"""From the directions that a file lists to a pattern all round the feed's axis."""

import numpy as np
from scipy.interpolate import CubicSpline

from hpcgia.antenna.polarization import JONES
from hpcgia.antenna.tabulated_feed import SampledPattern, directions, displacement, turn
from hpcgia.arrays import Complex, Index, Real
from hpcgia.errors import InputError
from hpcgia.formats.field_samples import FieldSamples, spread

_SAME_DEG = 2e-3
_LEAST_PLANES = 144
_FEW_HALF_PLANES = 6


def build_pattern(
    name: str, samples: FieldSamples, far_off: bool = True
) -> tuple[str, SampledPattern, list[str]]:
    """The polarization, the pattern as gain with its copolar phase zero on the axis, and any warnings.

    `far_off` looks for the phase centre even where the phase turns too fast for the outer samples.
    """
    notes: list[str] = []
    theta, phi, field = _half_planes(name, samples)
    polarization = _polarization(name, theta, phi, field, notes)
    if not _surrounds(phi):
        phi, field = _complete(name, phi, field, polarization, notes)
    theta, phi = np.radians(theta), np.radians(phi)
    offset = _offset_from_afar(theta, phi, field) if far_off else _offset(theta, phi, field)
    pattern = SampledPattern(theta, _refine(phi, field / displacement(offset, theta[:, None], phi)), offset)
    if theta[0] == 0:
        pattern.samples[0] = pattern.samples[0].mean(0)
    on_axis = np.vdot(JONES[polarization], pattern.at(np.zeros(()), np.zeros(())))
    scale = np.exp(-1j * np.angle(on_axis)) / np.sqrt(_total_power(name, pattern, samples.is_gain, notes))
    return polarization, pattern.scaled(scale), notes


def _distinct(angles: Real) -> tuple[Real, Index]:
    """The sorted angles, less those that differ only by the file's rounding, and each one's index."""
    values, index = np.unique(angles, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > _SAME_DEG
    return values[new], (np.cumsum(new) - 1)[index]


def _wrapped(phi: Real) -> Real:
    return (phi + _SAME_DEG) % 360 - _SAME_DEG


def _half_planes(name: str, samples: FieldSamples) -> tuple[Real, Real, Complex]:
    """Theta (T,) from the axis outwards, phi (P,) and the field (T, P, 2), each direction once."""
    if not np.any(np.abs(samples.field) > 1e-30):
        raise InputError(f"{name}: the field is zero everywhere")
    signed = samples.theta_deg - 360 * np.round(samples.theta_deg / (360 + 2 * _SAME_DEG))
    signed[np.abs(signed) < _SAME_DEG] = 0
    theta, ring = _distinct(np.minimum(np.abs(signed), 180))
    phi, plane = _distinct(_wrapped(samples.phi_deg + 180 * (signed < 0)))
    irregular = InputError(f"{name}: the directions do not form a grid of theta and phi around the z axis")
    if len(theta) * len(phi) > 4 * len(signed):
        raise irregular
    field = np.full((len(theta), len(phi), 2), np.nan, complex)
    for side in (signed < 0, signed >= 0):
        field[ring[side], plane[side]] = samples.field[side]
    # A cut through a pole lists it once for both of its halves.
    opposite = np.searchsorted(phi, _wrapped(phi + 180) - _SAME_DEG) % len(phi)
    for pole in np.flatnonzero((theta == 0) | (theta > 180 - _SAME_DEG)):
        field[pole] = np.where(np.isnan(field[pole]), field[pole, opposite], field[pole])
    whole = np.cumprod(~np.isnan(field).any((1, 2))).sum()
    if whole < 3:
        raise irregular
    if theta[0] > theta[1] - theta[0] + _SAME_DEG:
        raise InputError(
            f"{name}: theta starts at {theta[0]:g} degrees; it must include the feed's axis, at 0"
        )
    return theta[:whole], phi, field[:whole]


def _polarization(name: str, theta: Real, phi: Real, field: Complex, notes: list[str]) -> str:
    gain = np.sum(np.abs(field) ** 2, -1)
    if gain[0].max() <= gain.max() / 10:
        ring, plane = np.unravel_index(np.argmax(gain), gain.shape)
        raise InputError(
            f"{name}: the beam points to theta = {theta[ring]:g}, phi = {phi[plane]:g} degrees; "
            "export it in a frame whose +z is the feed's axis"
        )
    if spread(field[0]) > (0.3 if theta[0] == 0 else 0.6):
        raise InputError(
            f"{name}: the cuts disagree on the field along the axis, which they share; "
            "check the kind and signs of the components, and that the file has their phases"
        )
    axis = field[0].mean(0)
    shares = {key: abs(np.vdot(p, axis)) ** 2 / np.vdot(axis, axis).real for key, p in JONES.items()}
    best = max(shares, key=lambda key: shares[key])
    if shares[best] < 0.75:
        raise InputError(
            f"{name}: on its axis the feed is polarized neither along x or y nor circularly "
            f"({shares['x']:.0%} of the power is along x, {shares['rhcp']:.0%} right-handed); "
            "export it in a frame whose x or y follows its polarization"
        )
    if shares[best] < 0.99:
        notes.append(f"taken as {best}, though its crosspolar field on the axis is less than 20 dB down")
    return best


def _gaps(phi: Real) -> Real:
    return np.diff(phi, append=phi[0] + 360)


def _is_even(phi: Real) -> bool:
    return bool(np.ptp(_gaps(phi)) < 4 * _SAME_DEG)


def _surrounds(phi: Real) -> bool:
    gaps = _gaps(phi)
    return len(phi) >= 4 and (_is_even(phi) or gaps.max() <= min(60, 3 * np.median(gaps)) + _SAME_DEG)


def _complete(
    name: str, phi: Real, field: Complex, polarization: str, notes: list[str]
) -> tuple[Real, Complex]:
    """Adds the half planes that a horn's symmetry gives: mirror images if linear, turns if circular."""
    refusal = InputError(
        f"{name}: {len(phi)} half planes from phi = {phi[0]:g} to {phi[-1]:g} degrees do not give the whole "
        "pattern; export all of phi, or for a symmetric horn at least the planes at 0 and 90"
    )
    if len(phi) > _FEW_HALF_PLANES:
        # A symmetric model's export ends on a principal plane, and a file cut short seldom does.
        widest = np.argmax(_gaps(phi))
        ends = phi[widest] + np.array([0, _gaps(phi)[widest]])
        if np.abs((ends + 45) % 90 - 45).max() > 2 * _SAME_DEG:
            raise refusal
    notes.append("the file holds only part of phi; the rest is filled in as for a symmetric horn")
    vector = np.array(JONES[polarization])
    for step in range(2):
        if polarization in ("x", "y"):
            image_phi, image = 180 * step - phi, field * (2 * vector - 1)
        else:
            angle = np.pi / (step + 1)
            image_phi = phi + np.degrees(angle)
            image = turn(field, angle) * np.vdot(turn(vector, angle), vector)
        phi, index = _distinct(_wrapped(np.r_[phi, image_phi]))
        field = np.concatenate([field, image], 1)[:, np.unique(index, return_index=True)[1]]
    if not _surrounds(phi) or spread(field[0]) > 0.3:
        raise refusal
    return phi, field


def _offset(theta: Real, phi: Real, field: Complex) -> Real:
    """The phase centre times k (3,), fitted to the phase steps along theta; 0 if that is no smoother."""
    product = np.sum(field[1:] * field[:-1].conj(), -1).ravel()
    weight = np.sqrt(np.abs(product) / max(np.abs(product).max(), 1e-300))
    # The half turn of phase across a null says nothing about the centre.
    weight[np.abs(np.angle(product)) > 2.5] = 0
    steps = np.diff(directions(theta[:, None], phi), axis=0).reshape(-1, 3)
    offset = np.linalg.lstsq(steps * weight[:, None], np.angle(product) * weight, rcond=1e-4)[0]
    centred = field / displacement(offset, theta[:, None], phi)
    smoother = np.linalg.norm(np.diff(centred, 2, 0)) < np.linalg.norm(np.diff(field, 2, 0))
    return offset if smoother else np.zeros(3)


def _offset_from_afar(theta: Real, phi: Real, field: Complex) -> Real:
    """The phase turns slowest by the axis, so a fit there takes out most of it from the rings beyond."""

    def refined(rings: int) -> Real:
        offset = np.zeros(3)
        while True:
            centred = field[:rings] / displacement(offset, theta[:rings, None], phi)
            offset = offset + _offset(theta[:rings], phi, centred)
            if rings >= len(theta):
                return offset
            rings *= 2

    def roughness(offset: Real) -> float:
        return float(np.linalg.norm(np.diff(field / displacement(offset, theta[:, None], phi), 2, 0)))

    whole, stepwise = refined(len(theta)), refined(3)
    return stepwise if roughness(stepwise) < 0.9 * roughness(whole) else whole


def _refine(phi: Real, field: Complex) -> Complex:
    """The field at fine, equal steps of phi from 0."""
    count = max(_LEAST_PLANES, 4 * -(-len(phi) // 4))
    fine = np.linspace(0, 2 * np.pi, count, endpoint=False)
    if not _is_even(np.degrees(phi)):
        closed = np.concatenate([field, field[:, :1]], 1)
        return CubicSpline(np.r_[phi, phi[0] + 2 * np.pi], closed, axis=1, bc_type="periodic")(fine)
    # A round horn's E_theta and E_phi have only the first harmonic, so two planes give them exactly.
    orders = np.arange(-(len(phi) // 2), len(phi) // 2 + 1)
    weights = np.exp(-1j * orders * phi[0]) * np.where(2 * np.abs(orders) == len(phi), 0.5, 1)
    harmonics = np.fft.fft(turn(field, -phi), axis=1, norm="forward")[:, orders] * weights[:, None]
    spectrum = np.zeros((len(field), count, 2), complex)
    spectrum[:, orders[:-1]] = harmonics[:, :-1]
    spectrum[:, orders[-1]] += harmonics[:, -1]
    return turn(np.fft.ifft(spectrum, axis=1, norm="forward"), fine)


def _total_power(name: str, pattern: SampledPattern, is_gain: bool, notes: list[str]) -> float:
    """What to divide the squared field by to make it gain."""
    power, ring, reach = pattern.power, pattern.ring_gain, pattern.theta_rad[-1]
    if not power > 0 or ring[1] < ring[0] / 2:
        raise InputError(f"{name}: the beam falls by over 3 dB in one step of theta; export finer steps")
    # The last rings' level, kept up over the rest of the sphere, is a generous guess at the missing power.
    edge = ring[pattern.theta_rad >= 0.95 * reach].max()
    if edge * (1 + np.cos(reach)) / 2 < 0.01 * power:
        return power
    covered = f"the pattern ends at theta = {np.degrees(reach):.4g} degrees"
    if is_gain and 0.5 <= power <= 1.02:
        notes.append(f"{covered}, so its power is unknown and the file's own gain is used")
        return 1.0
    if reach < np.radians(89) and edge > ring.max() / 30:
        raise InputError(
            f"{name}: {covered}, less than 15 dB below its peak, and its level is not that of a gain, "
            "so the feed's power is unknown; export the whole sphere"
        )
    notes.append(f"{covered} and no power is counted beyond, which overstates the gain if there is some")
    return power
