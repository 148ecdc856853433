"""The separable low-rank form of plane waves within a window of directions.

Over a window W beamwidths across, exp(j kx x) is a sum of little more than W products f(kx) g(x) of real
functions.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcgia.antenna.elements import Elements
from hpcgia.arrays import Complex, Real

TOLERANCE = 5e-12  # the least singular value kept, which makes this about as exact as the other sums


class Window:
    """For the box round the samples (kx, ky), in radians per mm. The factors are found at their first use.

    `places` are the sources' distinct x and y, (S, nx) and (S, ny), and `ranks` estimates the number of
    products on each axis.
    """

    def __init__(self, elements: Elements, offsets_mm: Real, kx: Real, ky: Real) -> None:
        self._k, self._coordinates = (kx, ky), elements.coordinates
        self.places = [np.add.outer(offsets_mm[:, n], x) for n, (x, _) in enumerate(elements.coordinates)]
        self.ranks = [
            np.ptp(k) * np.ptp(x) / (2 * np.pi) + 15 for k, x in zip(self._k, self.places, strict=True)
        ]

    @cached_property
    def axes(self) -> list["Axis"]:
        return [Axis(k, np.unique(x)) for k, x in zip(self._k, self.places, strict=True)]

    @cached_property
    def phases(self) -> Complex:
        return np.outer(self.axes[0].phases, self.axes[1].phases)

    def gains(self) -> Complex:
        """(S, N): the conjugate phase of the window's centre at the sources."""
        x, y = (
            np.exp(-1j * axis.k_centre * places)[:, number]
            for axis, places, (_, number) in zip(self.axes, self.places, self._coordinates, strict=True)
        )
        return x * y


class Axis:
    """exp(j (k - k_centre) (x - centre)) = sum over r of of_k(k)[r] phases[r] of_place(x)[r]."""

    def __init__(self, k: Real, places: Real) -> None:
        self.k_centre, self.centre = (k.min() + k.max()) / 2, (places[0] + places[-1]) / 2
        self._half_width, self._places = np.ptp(k) / 2 or 1.0 / (np.ptp(places) + 1), places
        bandwidth = self._half_width * np.ptp(places) / 2
        half = int(bandwidth + 11 * np.cbrt(bandwidth)) // 2 + 5
        angles = np.pi / 2 * (np.arange(half) + 0.5) / half
        to_chebyshev = np.cos(np.outer(np.arange(2 * half), angles)) * 2 / half
        to_chebyshev[0] /= 2
        phase = np.outer(self._half_width * np.cos(angles), places - self.centre)
        # The cosine's even series and the sine's odd one are compressed apart, so both factors stay real.
        left, right = [], []
        for parity, wave in enumerate((np.cos(phase), np.sin(phase))):
            series = to_chebyshev[parity::2] @ wave
            square = np.transpose(np.linalg.qr(series.T, mode="r"))
            vectors, strengths, _ = np.linalg.svd(square, full_matrices=False)
            vectors = vectors[:, strengths > TOLERANCE]
            left.append(np.kron(vectors, np.eye(2)[:, [parity]]))
            right.append(series.T @ vectors)
        self._series, self._at_places = np.hstack(left), np.hstack(right)
        self.phases = np.repeat([1, 1j], [part.shape[1] for part in left])

    def of_k(self, k: Real) -> Real:
        return chebvander((k - self.k_centre) / self._half_width, len(self._series) - 1) @ self._series

    def of_place(self, places: Real) -> Real:
        return self._at_places[np.searchsorted(self._places, places)]
