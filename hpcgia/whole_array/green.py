"""The smooth part of the stack's Green's function, in space and on the grid.

With S = (Z_TM + Z_TE) / 2 and D = (Z_TM - Z_TE) / 2 less the Gaussians, the field of a point current is

    -E = (S0 I - S2 [[cos 2 phi, sin 2 phi], [sin 2 phi, -cos 2 phi]]) J,

where S0 and S2 are the Sommerfeld integrals of S J_0(k rho) and D J_2(k rho) over k dk / 2 pi.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from hpcgia.arrays import Complex, Real
from hpcgia.cell.green import line_impedances
from hpcgia.cluster.ranks import Ranks
from hpcgia.compiled import kernel
from hpcgia.whole_array.basis import Grid, ShortRange

_RADIANS_A_SAMPLE = 0.7  # of the fastest ripple, which a quintic spline then follows to 1e-5
_DISTANCES_A_TASK = 256  # between chances to stop


class SmoothGreen:
    """Between the `interfaces`, out to `reach_mm`. `interface_pairs` are (i <= j), by position."""

    def __init__(self, short: ShortRange, interfaces: Sequence[int], reach_mm: float, ranks: Ranks) -> None:
        self.interface_pairs = list(combinations_with_replacement(range(len(interfaces)), 2))
        first, second = np.asarray(interfaces)[np.transpose(self.interface_pairs)]
        k, dk = _lifted_path(short, reach_mm)
        te, tm = line_impedances(short.medium, k * k)[:, :, first, second].transpose(1, 2, 0)
        vector, scalar = (short.weights[first, second] @ np.exp(-np.outer(short.exponents, k * k))).swapaxes(
            0, 1
        )
        difference = (tm - te - k * k * scalar) / 2
        spectra = np.array([te - vector + difference, difference]) * (k * dk / (2 * np.pi))
        step = _RADIANS_A_SAMPLE / short.k_low
        distances = step * np.arange(int(reach_mm / step) + 6)
        tasks = np.array_split(distances, len(distances) // _DISTANCES_A_TASK + 1)
        values = np.concatenate(ranks.map(partial(_sommerfeld, k, spectra), tasks))
        # Both are even in the distance.
        mirrored = np.concatenate([-distances[6:0:-1], distances]), np.concatenate([values[6:0:-1], values])
        self._splines = [
            make_interp_spline(mirrored[0], each, k=5) for each in mirrored[1].transpose(2, 0, 1)
        ]

    def spectrum(self, pair: int, grid: Grid, size: Sequence[int]) -> Complex:
        """(xx, xy, yy) on the bins 0 to size / 2 of an FFT of an even `size`, less the B-splines' blur.

        xx and yy are even along both axes, and xy is odd. The blur is undone as in particle-mesh Ewald sums,
        by the influence function of Hockney and Eastwood (Computer Simulation Using Particles, chapter 8).
        """
        x, y = (step * np.arange(count // 2 + 1) for step, count in zip(grid.step_mm, size, strict=True))
        square = x[:, None] ** 2 + y**2
        s0, s2 = np.moveaxis(self._splines[pair](np.sqrt(square)), -1, 0)
        s2 = s2 / np.where(square, square, 1)
        along = s2 * (x[:, None] ** 2 - y**2)
        out = np.zeros((3, *square.shape), complex)
        out[0], out[2] = fft.dctn(s0 - along, 1), fft.dctn(s0 + along, 1)
        out[1, 1:-1, 1:-1] = fft.dstn((2 * s2 * x[:, None] * y)[1:-1, 1:-1], 1)
        for axis, count in enumerate(size):
            turns = np.arange(count // 2 + 1)[:, None] / count + np.arange(-3, 4)
            aliases = grid.spline_spectrum(2 * np.pi * turns / grid.step_mm[axis], axis) ** 2
            out *= np.expand_dims(aliases[:, 3] / aliases.sum(1) ** 2, 1 - axis)
        return out


def unfolded(spectrum: Complex, axis: int, bins: slice = slice(None)) -> Complex:
    """Some of all the bins along axis 1 or 2 of what `SmoothGreen.spectrum` gives."""
    size = 2 * spectrum.shape[axis] - 2
    number = np.arange(size)[bins]
    whole = spectrum.take(np.minimum(number, size - number), axis)
    whole[1] *= np.expand_dims(np.where(number > size // 2, -1, 1), 2 - axis)
    return whole


def _lifted_path(short: ShortRange, reach_mm: float) -> tuple[Complex, Complex]:
    """Gauss points and weights from 0 to k_low, above the branch point and the guided waves' poles.

    The height keeps the Bessel functions' growth under e^2, and panels of twice that resolve the poles.
    """
    height = min(2 / reach_mm, short.medium.k0 / 4)
    panels = int(short.k_low / (2 * height)) + 1
    corners = np.concatenate(
        [[0], np.linspace(height, short.k_low - height, panels) + 1j * height, [short.k_low]]
    )
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(corners)[:, None] / 2
    return (corners[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


@kernel
def _sommerfeld(k: Complex, spectra: Complex, distances: Real) -> Complex:
    """(R, 2, C): the sums of spectra[0] J_0(k rho) and spectra[1] J_2(k rho), for `spectra` (2, C, K).

    The Bessel functions are their power series, or Hankel's expansions (Abramowitz and Stegun 9.1.10, 9.2.5).
    """
    out = np.zeros((len(distances), 2, spectra.shape[1]), np.complex128)
    inverse, root = 1 / k, np.sqrt(2 / (np.pi * k))
    for r, rho in enumerate(distances):
        for i in range(len(k)):
            z = k[i] * rho
            if z.real < 14:
                j0, j2, term = 0j, 0j, 1 + 0j
                for m in range(1, 36):
                    j0, j2 = j0 + term, j2 + term * z * z / (4 * m * (m + 1))
                    term *= -z * z / (4 * m * m)
            else:
                t = inverse[i] / (8 * rho)
                wave, t2, scale = np.exp(1j * (z - np.pi / 4)), t * t, root[i] / np.sqrt(rho)
                back = wave.conjugate() / (wave.real**2 + wave.imag**2)
                cosine, sine = (wave + back) * scale / 2, (wave - back) * scale * -0.5j
                j0 = (1 - t2 * (4.5 - 459.375 * t2)) * cosine + t * (1 - t2 * (37.5 - 7441.875 * t2)) * sine
                j2 = (
                    t * (15 + t2 * (157.5 - 16891.875 * t2)) * sine
                    - (1 - t2 * (52.5 - 1299.375 * t2)) * cosine
                )
            for c in range(spectra.shape[1]):
                out[r, 0, c] += spectra[0, c, i] * j0
                out[r, 1, c] += spectra[1, c, i] * j2
    return out
