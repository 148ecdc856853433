"""The preconditioner's long-range part: the array as a periodic one of its mean cell.

Waves that graze the array add up along it, so with each cell's own inverse alone the largest eigenvalues grow
with its width, and the iterations with them. A few fields over a cell span what it takes from those waves.
Let P be the currents that the fields drive in a cell alone, a their reactions with the fields, and A the mean
of a. Let C couple the cells through the grazing waves. Woodbury's identity, which is exact if the cells are
alike, then takes

    P a^-1 A C (1 + A C)^-1 P^T x

from the cells' own inverses times x. That is an FFT on the root, of one point a cell. C is the stack's own
spectrum in a band about the grazing waves, so it is passive and the filter cannot resonate.
"""

import numpy as np
from scipy import fft, linalg

from hpcgia.arrays import Complex, Real
from hpcgia.cell.green import line_impedances
from hpcgia.compiled import kernel
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.mesh import Mesh

# These change only the count of iterations, and were chosen by it.
_SAMPLES = 64  # cells that stand for all in the choice of fields
_ANGLES = 24  # of the grazing waves, over half a turn
_MOST_FIELDS = 6
_WEAKEST = 0.07  # of the strongest: a field or a response that is less is left out
_BAND = 0.2  # of k0: the width of the Gaussian about each grazing wavenumber
_DECAY = 0.5  # nepers across the array, which blunt the poles as its finite width does
_PADDING = 16  # cells, over which the filter dies out


class Circulant:
    """`grazing` are the wavenumbers of the stack's guided waves, or k0. The methods are collectives."""

    def __init__(self, basis: CellBasis, mesh: Mesh, grazing: Real) -> None:
        self._basis, self._lattice, self._ranks = basis, mesh.lattice, mesh.ranks
        self._size = [2 * fft.next_fast_len((count + _PADDING) // 2) for count in mesh.lattice.shape]
        medium, on = basis.short_range.medium, np.array(mesh.interfaces)
        band, lift = _BAND * medium.k0, _DECAY / np.max(np.multiply(mesh.lattice.shape, basis.grid.period_mm))
        self._k = np.arange(grazing.min() - 2.2 * band, grazing.max() + 2.2 * band, min(lift, band) / 3)
        window = np.exp(-((np.abs(self._k[:, None] - grazing).min(1) / band) ** 2))
        spectrum = line_impedances(medium, (self._k + 1j * lift) ** 2)[:, :, on[:, None], on]
        self._spectrum = spectrum * (window / np.prod(mesh.lattice.cell_mm))[:, None, None, None]
        # Each wave counts by the power that it carries off.
        powers, shapes = np.linalg.eigh(self._spectrum.real.sum(0))
        roots = shapes * np.sqrt(np.maximum(powers, 0) / powers.max())[:, None]
        self._strengths = np.kron(linalg.block_diag(*roots), np.eye(2 * _ANGLES)).astype(np.float32)
        self._waves = [_waves(basis, r, mesh.interfaces, grazing.max()) for r in range(len(basis.conductors))]

    def fields(self, inverses: Real, values: Real) -> list[Real]:
        """For each conductor, (fields, nodes): the principal components of the waves that the cells scatter.

        `inverses` are the owned cells', as `products.cell_products` takes them, and `values` all the cells'.
        """
        ranks, own = self._ranks, self._ranks.owned
        chosen = np.sort((np.arange(_SAMPLES) * (np.sqrt(5) - 1) / 2 % 1 * len(values)).astype(int))
        samples = ranks.collect(inverses[chosen[(chosen >= own.start) & (chosen < own.stop)] - own.start])
        mix = ranks.from_root(lambda: self._principal(np.concatenate(samples), values[chosen]))
        return [mix.T @ each.T for each in self._waves]

    def fill(self, currents: Complex, moments: Complex) -> None:
        """Take the owned cells' P, and their unknowns' reactions with the `fields`, (n, U, fields) each."""
        self._currents, count = currents, currents.shape[2]
        responses, unit = _reactions(currents, moments), np.eye(count, dtype=np.float32)
        mean = self._ranks.reduce(lambda every: every.mean(0), responses)
        least = np.float32(_WEAKEST) * np.abs(mean).max() + np.float32(1e-15)
        adjoint = responses.conj().swapaxes(1, 2)
        self._inverses = _solved(_times(adjoint, responses) + least**2 * unit, adjoint)
        if not self._ranks.is_root:
            return
        coupling = np.zeros((*self._size, count, count), np.complex64)
        steps = 2 * np.pi / np.multiply(self._size, self._basis.grid.period_mm)
        _add_aliases(self._k, self._spectrum, self._sent, steps, coupling)
        if self._lattice.triangular:
            coupling += np.roll(coupling, np.floor_divide(self._size, 2), (0, 1))
        loop = _times(np.broadcast_to(mean, coupling.shape), coupling)
        self._filter = _solved(loop + unit, loop)

    def correct(self, x: Complex, y: Complex) -> None:
        """Take the correction for `x` from `y`."""
        ranks, lattice = self._ranks, self._lattice
        strengths = ranks.gather(_reactions(self._currents, x))
        if ranks.is_root:
            field = np.zeros((*lattice.shape, *strengths.shape[1:]), np.complex64)
            field[lattice.ix, lattice.iy] = strengths
            field = _times(self._filter, fft.fft(fft.fft(field, self._size[1], 1), self._size[0], 0))
            field = fft.ifft(fft.ifft(field, axis=0, overwrite_x=True)[: lattice.shape[0]], axis=1)
            strengths = field[lattice.ix, lattice.iy]
        _subtract(self._currents, _times(self._inverses, ranks.scatter(strengths)), y)

    def _principal(self, inverses: Real, values: Real) -> Real:
        """(waves, fields). It also fits `_sent`: each wave's strength, per unit reaction with each field."""
        taken = np.concatenate(
            [
                self._basis.weights(r, values).reshape(len(values), -1, len(waves)).astype(np.float32) @ waves
                for r, waves in enumerate(self._waves)
            ],
            axis=1,
        )
        lit, unknowns = taken @ self._strengths, taken.shape[1]
        power, parts = lit @ lit.swapaxes(1, 2), inverses[..., :unknowns].transpose(2, 0, 1, 3)
        currents = (parts @ power @ parts).sum(0)  # the covariance of those that the waves drive
        gram = taken.reshape(-1, taken.shape[2]).T @ (currents @ taken).reshape(-1, taken.shape[2])
        weighted = (self._strengths.T @ gram @ self._strengths).astype(float)
        sizes, vectors = linalg.eigh(weighted, subset_by_index=(len(gram) - _MOST_FIELDS, len(gram) - 1))
        count = np.count_nonzero(sizes > _WEAKEST**2 * sizes[-1])
        mix = self._strengths @ vectors[:, -(count + count % 2) :]  # in pairs, like the feeds
        fitted = gram @ mix @ np.linalg.pinv(mix.T @ gram @ mix, 1e-5)
        cosine, sine = fitted.reshape(2, -1, 2, _ANGLES, mix.shape[1]).transpose(2, 3, 0, 1, 4)
        self._sent = np.concatenate([cosine + 1j * sine, cosine - 1j * sine])
        return mix.astype(np.float32)


def _waves(basis: CellBasis, r: int, interfaces: list[int], k: float) -> Real:
    """(nodes, TE and TM x interface x cosine and sine x angle): standing waves, for conductor r's weights."""
    conductor, grid, phi = basis.conductors[r], basis.grid, np.pi * np.arange(_ANGLES) / _ANGLES
    along = np.array([np.cos(phi), np.sin(phi)])
    x, y = (
        np.exp(1j * np.outer((conductor.first[a] + np.arange(conductor.shape[a])) * grid.step_mm[a], k * u))
        / grid.spline_spectrum(k * u, a)
        for a, u in enumerate(along)
    )
    wave = np.einsum("pda,xa,ya->dxypa", [[-along[1], along[0]], along], x, y)
    waves = np.zeros((*wave.shape[:4], len(interfaces), 2, _ANGLES), np.float32)
    waves[..., interfaces.index(conductor.interface), :, :] = np.stack([wave.real, wave.imag], -2)
    return waves.reshape(np.prod(wave.shape[:3]), -1)


def _solved(a: Complex, b: Complex) -> Complex:
    return np.ascontiguousarray(np.linalg.solve(a, b), np.complex64)


def _times(a: Complex, b: Complex) -> Complex:
    """The products of small matrices, for which `@` is slow."""
    left, right = (np.ascontiguousarray(each, np.complex64).reshape(-1, *each.shape[-2:]) for each in (a, b))
    out = np.zeros_like(right)
    _subtract(left, -right, out)
    return out.reshape(b.shape)


@kernel
def _reactions(currents: Complex, x: Complex) -> Complex:
    """currents^T x for each cell, of (n, U, fields) and (n, U, columns). Both counts are even."""
    out = np.empty((len(x), currents.shape[2], x.shape[2]), np.complex64)
    for n in range(len(x)):
        for p in range(0, currents.shape[2], 2):
            for q in range(0, x.shape[2], 2):
                a = b = c = d = np.complex64(0)
                for u in range(x.shape[1]):
                    first, second = currents[n, u, p], currents[n, u, p + 1]
                    a, b = a + first * x[n, u, q], b + first * x[n, u, q + 1]
                    c, d = c + second * x[n, u, q], d + second * x[n, u, q + 1]
                out[n, p, q], out[n, p, q + 1], out[n, p + 1, q], out[n, p + 1, q + 1] = a, b, c, d
    return out


@kernel
def _subtract(currents: Complex, strengths: Complex, y: Complex) -> None:
    """y -= currents strengths for each cell, of (n, U, fields) and (n, fields, columns), both even."""
    for n in range(len(y)):
        for p in range(0, currents.shape[2], 2):
            for q in range(0, y.shape[2], 2):
                a, b = strengths[n, p, q], strengths[n, p, q + 1]
                c, d = strengths[n, p + 1, q], strengths[n, p + 1, q + 1]
                for u in range(y.shape[1]):
                    y[n, u, q] -= currents[n, u, p] * a + currents[n, u, p + 1] * c
                    y[n, u, q + 1] -= currents[n, u, p] * b + currents[n, u, p + 1] * d


@kernel
def _add_aliases(k: Real, spectrum: Complex, sent: Complex, steps: Real, coupling: Complex) -> None:
    """Add S^H Z S at each multiple of `steps` to its bin of `coupling` (mx, my, F, F).

    Z is `spectrum` (k, TE and TM, I, I), and S is `sent` (angle, TE and TM, I, F), each at its nearest entry.
    """
    nx, ny, fields = int(k[-1] / steps[0]), int(k[-1] / steps[1]), sent.shape[3]
    for i in range(-nx, nx + 1):
        for j in range(-ny, ny + 1):
            at = round((np.hypot(i * steps[0], j * steps[1]) - k[0]) / (k[1] - k[0]))
            if 0 <= at < len(k):
                angle = round(np.arctan2(j * steps[1], i * steps[0]) / (2 * np.pi) * len(sent)) % len(sent)
                row, column = -i % len(coupling), -j % coupling.shape[1]
                for kind in range(2):
                    for a in range(sent.shape[2]):
                        for q in range(fields):
                            field = 0j
                            for b in range(sent.shape[2]):
                                field += spectrum[at, kind, a, b] * sent[angle, kind, b, q]
                            for p in range(fields):
                                coupling[row, column, p, q] += sent[angle, kind, a, p].conjugate() * field
