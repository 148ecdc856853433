"""The plane-wave sum over an array, by whichever method is estimated to be cheapest.

spectra[c, t] = sum over groups s and elements n of sources[s, c, n] exp(j k_t . (r_n + offsets[s])).
The estimate depends on sizes alone, never on timing, so that runs repeat to the last bit.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpcgia.antenna.elements import Elements
from hpcgia.antenna.fourier_sums import GridSum, NonUniformSum
from hpcgia.antenna.low_rank_sum import LowRankSum
from hpcgia.arrays import Complex, Index, Real


class Method(Protocol):
    """The sum at some of the samples. Construction is cheap; plans are made at the first use."""

    cost: float  # for one c, in floating-point operations of a matrix product

    def forward(self, sources: Complex, out: Complex) -> None:
        """Add to the spectra `out` (K, T)."""
        ...

    def adjoint(self, spectra: Complex, out: Complex) -> None:
        """Add to the sources `out` (S, K, N)."""
        ...


class PlaneWaveSum:
    """Methods that between them serve every sample once."""

    def __init__(self, methods: Sequence[Method], groups: int, elements: int, samples: int) -> None:
        self.methods, self.cost = methods, _cost(methods)
        self.groups, self.elements, self._samples = groups, elements, samples

    def forward(self, sources: Complex) -> Complex:
        """Spectra (K, T) of sources (S, K, N)."""
        out = np.zeros((sources.shape[1], self._samples), complex)
        for method in self.methods:
            method.forward(np.ascontiguousarray(sources, complex), out)
        return out

    def adjoint(self, spectra: Complex, out: Complex | None = None) -> Complex:
        """The conjugate transpose of `forward`, added to `out` where that is given."""
        if out is None:
            out = np.zeros((self.groups, len(spectra), self.elements), complex)
        for method in self.methods:
            method.adjoint(np.ascontiguousarray(spectra, complex), out)
        return out


def plane_wave_sum(
    elements: Elements,
    offsets_mm: Real,
    kx: Real,
    ky: Real,
    step: Sequence[float] | None = None,
    once: bool = False,
) -> PlaneWaveSum:
    """The sum at samples (kx, ky), (T,) each in radians per mm, many of which may be multiples of `step`.

    A sum that is used only `once` would not repay the set-up of the low-rank form.
    """

    def anywhere(index: Index) -> list[Method]:
        if not len(index):
            return []
        arguments = elements, offsets_mm, kx, ky, index
        methods: list[Method] = [NonUniformSum(*arguments)]
        return methods if once else min(methods, [LowRankSum(*arguments)], key=_cost)

    choices = [anywhere(np.arange(len(kx)))]
    grid, rest = grid_sum(elements, offsets_mm, kx, ky, step)
    if grid:
        choices.append(grid + anywhere(rest))
    return PlaneWaveSum(min(choices, key=_cost), len(offsets_mm), len(elements), len(kx))


def grid_sum(
    elements: Elements, offsets_mm: Real, kx: Real, ky: Real, step: Sequence[float] | None
) -> tuple[list[Method], Index]:
    """The FFT with bins `step` apart, if it holds the lattice and serves a sample, and the samples left."""
    if elements.lattice and step is not None:
        exact = 2 * np.pi / np.multiply(step, elements.lattice.period_mm)
        (nx, ny), on = np.rint(exact).astype(int).tolist(), _is_whole(kx / step[0]) & _is_whole(ky / step[1])
        if on.any() and _is_whole(exact).all() and (np.rint(exact) >= elements.lattice.shape).all():
            grid = GridSum(elements.lattice, offsets_mm, kx, ky, np.flatnonzero(on), (nx, ny))
            return [grid], np.flatnonzero(~on)
    return [], np.arange(len(kx))


def _cost(methods: Sequence[Method]) -> float:
    return float(sum(method.cost for method in methods))


def _is_whole(values: Real) -> Index:
    return np.abs(values - np.rint(values)) < 1e-11
