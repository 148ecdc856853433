"""A cell that another solver has swept, as a cell model."""

from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cell.angle_grid import MIRROR_SIGNS
from hpcgia.cell.model import Response
from hpcgia.errors import InputError
from hpcgia.units import wavelength_mm, wavenumber

# A mirror-symmetric cell has no cross terms in that plane, but for a solver's noise.
SYMMETRY_TOLERANCE = 0.02
COARSE_STEP_DEG = 120.0  # of phase between rows: nearer 180, which way it turned is in doubt
TWO_BIT_STEP_DEG = 80.0  # if every step is larger, the rows look like states
PLAUSIBLE_WAVELENGTHS = (1e-3, 3.0)  # the range over which a size is swept


@dataclass(frozen=True, eq=False)
class Sweep:
    """`matrix` is R on a grid: (frequency, theta, phi, each of the variables `names`, 2, 2).

    Every axis rises, and phi lies in [0, 360). `notes` are sentences on what the reader had to assume.
    `units` has the variables that are no lengths, whose `sizes_mm` are in that unit. `terms` are those that
    the file gave, and `unused` the titles of its other columns.
    """

    file: str
    names: tuple[str, ...]
    sizes_mm: tuple[Real, ...]
    frequencies_ghz: Real | None
    theta_deg: Real
    phi_deg: Real
    matrix: Complex
    has_cross_terms: bool
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    terms: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()

    def least_step_deg(self) -> float:
        """The least step of phase between neighbouring sizes, at the frequency and angle where it is most."""
        direct = np.diagonal(self.matrix, axis1=-2, axis2=-1)
        least = []
        for axis in range(3, direct.ndim - 1):
            along = np.moveaxis(direct, axis, -2)
            steps = np.abs(np.angle(along[..., 1:, :] * along[..., :-1, :].conj(), deg=True)).max(-1)
            least.append(steps.reshape(*steps.shape[:3], -1).min(-1))
        return float(np.min(least, axis=0).max())


class SweepModel:
    """Tensor splines through a sweep at one frequency.

    `reference_shift_mm` is the height above the lit surface of the plane to which the sweep's phases refer.
    With `states`, only the sweep's own sizes are asked for.
    """

    def __init__(
        self, sweep: Sweep, frequency_ghz: float, reference_shift_mm: float = 0.0, states: bool = False
    ) -> None:
        from scipy.interpolate import make_interp_spline

        self.names, self._units = sweep.names, sweep.units
        self.lower, self.upper = np.array([(axis[0], axis[-1]) for axis in sweep.sizes_mm]).T
        self.has_frequencies = sweep.frequencies_ghz is not None
        self.has_cross_terms = sweep.has_cross_terms
        self._file, self._notes, self._theta = sweep.file, list(sweep.notes), sweep.theta_deg

        frequencies, matrix = _nearest_frequencies(sweep, frequency_ghz)
        if not states:
            self._check_units(frequency_ghz)
        path = np.outer([wavenumber(f) for f in frequencies], np.cos(np.radians(sweep.theta_deg)))
        matrix = np.einsum("ft,ft...->ft...", np.exp(2j * reference_shift_mm * path), matrix)
        self._phi, matrix = self._around(sweep.phi_deg, matrix)
        self.has_angles = len(self._theta) > 1 and len(self._phi) > 1 and bool(np.any(self._phi % 90))
        self.steering = self._find_steering(matrix)
        if not states:
            self._note_coarse_steps(matrix, sweep.least_step_deg() > TWO_BIT_STEP_DEG)
        if (step := _phase_steps(matrix, 0).max(initial=0)) > COARSE_STEP_DEG:
            self._notes.append(
                f"The phase steps by up to {step:.0f} degrees between the sweep's frequencies around "
                f"{frequency_ghz:g} GHz, so figures there are uncertain."
            )

        parts, self._polar = _smooth_parts(matrix)
        if len(frequencies) > 1:
            parts = make_interp_spline(frequencies, parts, len(frequencies) - 1)([frequency_ghz])
        axes = (self._theta, self._phi, *sweep.sizes_mm)
        self._swept = [number for number, axis in enumerate(axes) if len(axis) > 1]
        coefficients = parts.reshape([len(axes[number]) for number in self._swept] + [2, 4])
        self._knots, self._degrees = [], []
        for position, number in enumerate(self._swept):
            spline = make_interp_spline(
                axes[number], coefficients, min(3, len(axes[number]) - 1), axis=position
            )
            coefficients = np.moveaxis(spline.c, 0, position)
            self._knots.append(spline.t)
            self._degrees.append(spline.k)
        self._coefficients = np.ascontiguousarray(coefficients)

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        from scipy.interpolate import NdBSpline

        points = self._points(
            np.asarray(values, float), np.asarray(theta_deg, float), np.asarray(phi_deg, float)
        )
        spline = NdBSpline(tuple(self._knots), self._coefficients, tuple(self._degrees))
        first, second = np.moveaxis(spline(points), 1, 0)
        turn = np.exp(1j * second)
        matrix = np.where(self._polar, first * turn, first + 1j * second)
        if not derivatives:
            return Response(matrix.reshape(-1, 2, 2))
        slopes = []
        for orders in np.eye(len(self._swept), dtype=int)[-len(self.names) :]:
            d_first, d_second = np.moveaxis(spline(points, nu=orders), 1, 0)
            slopes.append(
                np.where(self._polar, (d_first + 1j * first * d_second) * turn, d_first + 1j * d_second)
            )
        return Response(matrix.reshape(-1, 2, 2), np.stack(slopes, axis=1).reshape(-1, len(self.names), 2, 2))

    def limitations(self) -> list[str]:
        """Sentences on the figures that this sweep cannot predict, and on what is assumed."""
        lacks = [] if self.has_cross_terms else ["has no cross terms"]
        fixed = [name for name, axis in (("theta", self._theta), ("phi", self._phi)) if len(axis) == 1]
        if fixed:
            lacks.append("has a single " + ("angle of incidence" if len(fixed) == 2 else fixed[0]))
        elif not self.has_angles:
            lacks.append("holds only the principal planes")
        sentences = []
        if lacks:
            sentences.append(
                f"The sweep {' and '.join(lacks)}, so it cannot predict crosspolar gain, XPD or XPI."
            )
        if fixed:
            sentences.append(
                "Copolar figures leave out how the cell's phase changes with " + " and ".join(fixed) + "."
            )
        if not self.has_frequencies:
            sentences.append(
                "The sweep names no frequency, so it is taken to hold at the job's, and at no other."
            )
        return sentences + self._notes

    def _points(self, values: Real, theta_deg: Real, phi_deg: Real) -> Real:
        """The coordinates (N, D) along the swept axes, none of which may leave the table."""
        slack = 1e-3
        phi = self._phi[0] - slack + (phi_deg - self._phi[0] + slack) % 360
        if self._phi[-1] - self._phi[0] > 360:  # stay clear of the padding at the ends
            phi = phi_deg % 360
        phi = np.where(theta_deg < 1e-9, self._phi[len(self._phi) // 2], phi)
        points = np.column_stack([theta_deg, phi, values])
        lower = [self._theta[0], self._phi[0], *self.lower]
        upper = [self._theta[-1], self._phi[-1], *self.upper]
        for axis in self._swept:
            outside = np.maximum(lower[axis] - points[:, axis], points[:, axis] - upper[axis])
            if not np.all(outside <= slack):
                name = ("theta", "phi", *self.names)[axis]
                unit = "degrees" if axis < 2 else self._units.get(name, "mm")
                raise InputError(
                    f"{self._file}: a cell needs {name} = {points[np.argmax(outside), axis]:.4g} {unit}, "
                    f"but the sweep covers {lower[axis]:g} to {upper[axis]:g}; sweep {name} further"
                )
        return points[:, self._swept]

    def _check_units(self, frequency_ghz: float) -> None:
        for name, low, high in zip(self.names, self.lower, self.upper, strict=True):
            span = (high - low) / wavelength_mm(frequency_ghz)
            if name not in self._units and not PLAUSIBLE_WAVELENGTHS[0] < span < PLAUSIBLE_WAVELENGTHS[1]:
                raise InputError(
                    f"{self._file}: {name} runs from {low:g} to {high:g} mm, which is {span:.2g} wavelengths "
                    f'at {frequency_ghz:g} GHz; give its unit, as in columns = {{ {name} = "{name} [um]" }}'
                )

    def _around(self, phi: Real, matrix: Complex) -> tuple[Real, Complex]:
        """Put phi on one unbroken arc. A full circle, if need be by symmetry, is repeated past both ends."""
        if len(phi) == 1:
            return phi, matrix
        gaps = np.diff(phi, append=phi[0] + 360)
        closed = gaps.max() <= min(1.5 * np.sort(gaps)[-2], 120)
        if not closed:
            start = (int(gaps.argmax()) + 1) % len(phi)
            phi, matrix = np.concatenate([phi[start:], phi[:start] + 360]), np.roll(matrix, -start, axis=2)
            phi = phi - 360 * (phi[-1] > 360)
            cross = np.abs(matrix[:, :, [0, -1]][..., MIRROR_SIGNS < 0]).max()
            if phi[0] % 90 or phi[-1] - phi[0] not in (90, 180) or cross > SYMMETRY_TOLERANCE:
                return phi, matrix
            self._notes.append(
                f"Beyond phi = {phi[0]:g} to {phi[-1]:g}, the cell is taken as mirror-symmetric."
            )
            while phi[-1] - phi[0] < 360:
                phi = np.concatenate([phi, 2 * phi[-1] - phi[-2::-1]])
                matrix = np.concatenate([matrix, matrix[:, :, -2::-1] * MIRROR_SIGNS], axis=2)
            order = np.argsort(phi[:-1] % 360)
            phi, matrix = phi[order] % 360, matrix[:, :, order]
        turns, index = np.divmod(np.arange(-4, len(phi) + 5), len(phi))
        return phi[index] + 360 * turns, matrix[:, :, index]

    def _note_coarse_steps(self, matrix: Complex, all_coarse: bool) -> None:
        for axis, name in enumerate(self.names, 3):
            if (step := _phase_steps(matrix, axis).max()) > COARSE_STEP_DEG or all_coarse:
                self._notes.append(
                    f"The phase steps by up to {step:.0f} degrees between values of {name}, "
                    "so figures for sizes between them are uncertain. If the rows are the only states that "
                    "the cell can take, set states = true."
                )

    def _find_steering(self, matrix: Complex) -> tuple[str, str]:
        """The two variables along which the phases of Rxx and Ryy travel furthest."""
        travel = [_phase_steps(matrix, 3 + n).sum(axis=0).mean(axis=0) for n in range(len(self.names))]
        pairs = list(permutations(range(len(self.names)), 2)) or [(0, 0)]
        x, y = max(pairs, key=lambda pair: travel[pair[0]][0] + travel[pair[1]][1])
        return self.names[x], self.names[y]


def _nearest_frequencies(sweep: Sweep, frequency_ghz: float) -> tuple[Real, Complex]:
    """The sweep at this very frequency, or else at up to two on either side of it."""
    known = sweep.frequencies_ghz
    if known is None:
        return np.array([frequency_ghz]), sweep.matrix
    nearest = int(np.abs(known - frequency_ghz).argmin())
    if abs(known[nearest] - frequency_ghz) <= 1e-6 * frequency_ghz:
        return known[[nearest]], sweep.matrix[[nearest]]
    if not known[0] < frequency_ghz < known[-1]:
        covers = f"covers {known[0]:g} to {known[-1]:g}" if len(known) > 1 else f"is only at {known[0]:g}"
        raise InputError(f"{sweep.file}: the job needs {frequency_ghz:g} GHz, but the sweep {covers} GHz")
    above = int(np.searchsorted(known, frequency_ghz))
    near = slice(max(above - 2, 0), above + 2)
    return known[near], sweep.matrix[near]


def _phase_steps(matrix: Complex, axis: int) -> Real:
    """How far the phases of Rxx and Ryy turn at each step along an axis: (steps, all else, 2) in degrees."""
    direct = np.moveaxis(np.diagonal(matrix, axis1=-2, axis2=-1), axis, 0)
    direct = direct.reshape(len(direct), -1, 2)
    return np.abs(np.angle(direct[1:] * direct[:-1].conj(), deg=True))


def _smooth_parts(matrix: Complex) -> tuple[Real, Real]:
    """Each term as two real parts (..., 2, 4), and which terms (4,) are polar rather than real and imaginary.

    Magnitude and unwrapped phase keep a direct term on its circle between coarse samples. They serve wherever
    the phase unwraps the same way along every path.
    """
    terms = matrix.reshape(*matrix.shape[:-2], 4)
    parts, polar = np.stack([terms.real, terms.imag], axis=-2), np.zeros(4, bool)
    for term in (0, 3):
        phase = np.angle(terms[..., term])
        for axis in reversed(range(phase.ndim)):
            phase = np.unwrap(phase, axis=axis)
        if all(np.abs(np.diff(phase, axis=axis)).max(initial=0) <= np.pi for axis in range(phase.ndim)):
            parts[..., 0, term], parts[..., 1, term], polar[term] = np.abs(terms[..., term]), phase, True
    return parts, polar
