"""Cells lit by a feed: from each one's matrix to the fields that leave it. No cell depends on another."""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.compiled import kernel


@dataclass(eq=False)
class LitCells:
    """The members are those of `aperture.Aperture`. `admittance` (N, 2, 3) is for the two incident parts."""

    theta_deg: Real
    phi_deg: Real
    incident: Complex
    admittance: Real
    offsets_mm: Real
    group_size: int

    def sources(self, matrix: Complex) -> Complex:
        out = np.empty((len(self.incident), len(self.offsets_mm) * self.group_size, len(matrix)), complex)
        _sources(np.ascontiguousarray(matrix, complex), self.incident, self.admittance, self.group_size, out)
        return out

    def sources_adjoint(self, sources: Complex) -> Complex:
        out = np.empty((len(self.admittance), 2, 2), complex)
        sources = np.ascontiguousarray(sources, complex)
        _sources_adjoint(sources, self.incident, self.admittance, self.group_size, out)
        return out

    def columns(self, derivative: Complex) -> Complex:
        count, variables = derivative.shape[:2]
        out = np.empty(
            (len(self.incident), count, variables, len(self.offsets_mm) * self.group_size), complex
        )
        for variable in range(variables):
            matrix = np.ascontiguousarray(derivative[:, variable], complex)
            view = out[:, :, variable].transpose(0, 2, 1)
            _sources(matrix, self.incident, self.admittance, self.group_size, view)
        return out


def wave_admittance(ray: Real) -> Real:
    """(m, p, q), (N, 3), of the plane wave that carries a ray on into z > 0.

    eta Hx = -m Ex - p Ey and eta Hy = q Ex + m Ey.
    """
    u, v, w = ray[:, 0], ray[:, 1], np.abs(ray[:, 2])
    return np.column_stack([u * v, 1 - u * u, 1 - v * v]) / w[:, None]


@kernel
def _sources(matrix: Complex, incident: Complex, admittance: Real, size: int, out: Complex) -> None:
    """E = R E_incident and, if `size` is 4, its plane wave's H: `out` (Pol, C, N) from R (N, 2, 2).

    On shifted lattices each column of R has its own group of sources.
    """
    shifted = out.shape[1] > size
    for pol in range(len(incident)):
        for n in range(len(matrix)):
            ex = ey = 0j
            for part in range(2):
                ex += matrix[n, 0, part] * incident[pol, n, part]
                ey += matrix[n, 1, part] * incident[pol, n, part]
                if shifted or part:
                    first = part * size * shifted
                    out[pol, first, n], out[pol, first + 1, n] = ex, ey
                    if size == 4:
                        m, p, q = admittance[n, part, 0], admittance[n, part, 1], admittance[n, part, 2]
                        out[pol, first + 2, n], out[pol, first + 3, n] = -m * ex - p * ey, q * ex + m * ey
                    ex = ey = 0j


@kernel
def _sources_adjoint(sources: Complex, incident: Complex, admittance: Real, size: int, out: Complex) -> None:
    """The conjugate transpose of `_sources`: `out` (N, 2, 2) from (Pol, C, N)."""
    shifted = sources.shape[1] > size
    for n in range(len(out)):
        for part in range(2):
            first = part * size * shifted
            m, p, q = admittance[n, part, 0], admittance[n, part, 1], admittance[n, part, 2]
            to_x = to_y = 0j
            for pol in range(len(incident)):
                ex, ey = sources[pol, first, n], sources[pol, first + 1, n]
                if size == 4:
                    hx, hy = sources[pol, first + 2, n], sources[pol, first + 3, n]
                    ex, ey = ex - m * hx + q * hy, ey - p * hx + m * hy
                to_x += ex * incident[pol, n, part].conjugate()
                to_y += ey * incident[pol, n, part].conjugate()
            out[n, 0, part], out[n, 1, part] = to_x, to_y
