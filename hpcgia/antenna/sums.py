"""The plane-wave sum over an array, by whichever method is estimated to be cheapest.

spectra[c, t] = sum over groups s and elements n of sources[s, c, n] exp(j k_t . (r_n + offsets[s])).
The estimate depends on sizes alone, never on timing, so that runs repeat to the last bit.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpcgia.antenna.elements import Elements, Lattice
from hpcgia.antenna.fourier_sums import GridSum, NonUniformSum
from hpcgia.antenna.window_sum import WindowSum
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
        return methods if once else min(methods, [WindowSum(*arguments)], key=_cost)

    choices = [anywhere(np.arange(len(kx)))]
    if elements.lattice and step is not None and (size := _fft_size(elements.lattice, step)):
        on_grid = _is_whole(kx / step[0]) & _is_whole(ky / step[1])
        if on_grid.any():
            grid = GridSum(elements.lattice, offsets_mm, kx, ky, np.flatnonzero(on_grid), size)
            choices.append([grid, *anywhere(np.flatnonzero(~on_grid))])
    return PlaneWaveSum(min(choices, key=_cost), len(offsets_mm), len(elements), len(kx))


def _cost(methods: Sequence[Method]) -> float:
    return float(sum(method.cost for method in methods))


def _is_whole(values: Real) -> Index:
    return np.abs(values - np.rint(values)) < 1e-11


def _fft_size(lattice: Lattice, step: Sequence[float]) -> tuple[int, int] | None:
    """The FFT whose bins are `step` apart, if there is one that holds the lattice."""
    exact = 2 * np.pi / np.multiply(step, lattice.period_mm)
    size = np.rint(exact).astype(int)
    return (int(size[0]), int(size[1])) if _is_whole(exact).all() and (size >= lattice.shape).all() else None
