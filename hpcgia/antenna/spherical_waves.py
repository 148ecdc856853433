"""The near field of one element, and its direct sums over an array. Nothing here stores a dense matrix."""

from math import factorial

import numpy as np

from hpcgia.antenna.aperture import ElementPattern
from hpcgia.arrays import Complex, Index, Real
from hpcgia.compiled import kernel

WAVE_COST = 200.0  # one element at one point, in floating-point operations of a matrix product
_COSINE = tuple((-1) ** n * np.pi ** (2 * n) / factorial(2 * n) for n in reversed(range(11)))
_SINE = tuple((-1) ** n * np.pi ** (2 * n + 1) / factorial(2 * n + 1) for n in reversed(range(11)))


class SphericalWave:
    """pattern(direction) exp(-jkr) / r, in 1/mm, at places given from the element."""

    def __init__(self, pattern: ElementPattern, wavelength_mm: float) -> None:
        self.wavelength_mm = wavelength_mm
        self.shape = np.array([wavelength_mm, *pattern], float)

    def on_grid(self, x_mm: Real, y_mm: Real, z_mm: float) -> Complex:
        """At every pair of an x and a y: (len(x), len(y))."""
        x, y = (axis.ravel() for axis in np.meshgrid(x_mm, y_mm, indexing="ij"))
        wave = np.empty((2, len(x)))
        _waves(self.shape, np.array([0.0, 0.0, z_mm]), x, y, wave)
        return (wave[0] + 1j * wave[1]).reshape(len(x_mm), len(y_mm))


class DirectSum:
    """The field at the samples `index` of `points` (T, 3) from sources (B, S, N) at `places` (2, S, N)."""

    def __init__(self, wave: SphericalWave, places: Real, points: Real, index: Index) -> None:
        self._arguments = wave.shape, places.reshape(2, -1), points, index
        self.cost = WAVE_COST * places[0].size * len(index)

    def forward(self, sources: Complex, out: Complex) -> None:
        flat = sources.reshape(len(sources), -1)
        _sum(*self._arguments, np.stack([flat.real, flat.imag], axis=1), out)

    def adjoint(self, field: Complex, out: Complex) -> None:
        planar = np.zeros((len(out), 2, out[0].size))
        _sum_adjoint(*self._arguments, field, planar)
        out += (planar[:, 0] + 1j * planar[:, 1]).reshape(out.shape)


@kernel
def fill_rows(
    shape: Real, places: Real, points: Real, gains: Complex, planar: Real, rows: Index, out: Real
) -> None:
    """out[rows[i], n V + v] = Re sum_sc gains[i, c] wave(points[i] - places[:, s, n]) d[s, c, v, n].

    `planar` (S, C, V, 2, N) holds the real and imaginary parts of d.
    """
    groups, components, variables, _, count = planar.shape
    wave, row = np.empty((2, count)), np.empty((variables, count))
    for i in range(len(rows)):
        row[:] = 0
        for s in range(groups):
            _waves(shape, points[i], places[0, s], places[1, s], wave)
            for c in range(components):
                gain = gains[i, c]
                for v in range(variables if gain else 0):
                    d = planar[s, c, v]
                    for n in range(count):
                        row[v, n] += (gain * complex(wave[0, n], wave[1, n]) * complex(d[0, n], d[1, n])).real
        for v in range(variables):
            for n in range(count):
                out[rows[i], n * variables + v] = row[v, n]


@kernel
def _phasor(turns: float) -> tuple[float, float]:
    """Cosine and sine of 2 pi turns, by series of the half angle: unlike the C library's, these vectorize."""
    t = turns - np.rint(turns)
    cosine = sine = 0.0
    for n in range(len(_SINE)):
        cosine, sine = cosine * (t * t) + _COSINE[n], sine * (t * t) + _SINE[n]
    return 2 * cosine * cosine - 1, 2 * t * sine * cosine


@kernel
def _waves(shape: Real, point: Real, x: Real, y: Real, out: Real) -> None:
    """Real and imaginary parts (2, N) of the wave at `point` from elements of a by b at (x, y).

    It is (constant + slope cos^q theta) sinc(u a / wavelength) sinc(v b / wavelength) exp(-jkr) / r.
    """
    wavelength, constant, slope, q, a, b = shape[0], shape[1], shape[2], shape[3], shape[4], shape[5]
    px, py, z = point[0], point[1], point[2]
    real, imaginary = out[0], out[1]
    base, rise = (constant, slope) if q == 1 else (1.0, 0.0)
    for n in range(len(x)):
        dx, dy = px - x[n], py - y[n]
        r = np.sqrt(dx * dx + dy * dy + z * z)
        inverse = 1 / r
        s = max(abs(dx * inverse * a / (2 * wavelength)), 1e-30)
        t = max(abs(dy * inverse * b / (2 * wavelength)), 1e-30)
        size = (base + rise * z * inverse) * inverse * _phasor(s)[1] * _phasor(t)[1] / (4 * np.pi**2 * s * t)
        cosine, sine = _phasor(r / wavelength)
        real[n], imaginary[n] = size * cosine, -size * sine
    if q != 1:  # apart, since a power would keep the loop above from vectorizing
        for n in range(len(x)):
            size = constant + slope * (z * z / ((px - x[n]) ** 2 + (py - y[n]) ** 2 + z * z)) ** (q / 2)
            real[n] *= size
            imaginary[n] *= size


@kernel
def _sum(shape: Real, places: Real, points: Real, index: Index, sources: Real, out: Complex) -> None:
    """out[b, t] += sum_n wave(points[t] - places[:, n]) sources[b, n]; `sources` is (B, 2 parts, N)."""
    wave = np.empty((2, places.shape[1]))
    for t in index:
        _waves(shape, points[t], places[0], places[1], wave)
        for b in range(len(sources)):
            real = imaginary = 0.0
            for n in range(wave.shape[1]):
                real += wave[0, n] * sources[b, 0, n] - wave[1, n] * sources[b, 1, n]
                imaginary += wave[0, n] * sources[b, 1, n] + wave[1, n] * sources[b, 0, n]
            out[b, t] += complex(real, imaginary)


@kernel
def _sum_adjoint(shape: Real, places: Real, points: Real, index: Index, field: Complex, out: Real) -> None:
    """out[b, n] += sum_t conj(wave(points[t] - places[:, n])) field[b, t]; `out` is (B, 2 parts, N)."""
    wave = np.empty((2, places.shape[1]))
    for t in index:
        if field[:, t].any():
            _waves(shape, points[t], places[0], places[1], wave)
            for b in range(len(out)):
                value = field[b, t]
                for n in range(wave.shape[1]):
                    out[b, 0, n] += wave[0, n] * value.real + wave[1, n] * value.imag
                    out[b, 1, n] += wave[0, n] * value.imag - wave[1, n] * value.real
