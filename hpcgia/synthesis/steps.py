"""Three ways to the same Levenberg-Marquardt step, (JtJ + mu I)^-1 g, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from hpcgia.antenna.radiator import Rows
from hpcgia.arrays import Real
from hpcgia.synthesis.gram import add_gram
from hpcgia.synthesis.jacobian import Jacobian

# OpenBLAS has been seen to crash in Cholesky and syrk at about 65,000 unknowns.
MAX_DENSE_ORDER = 50_000
_BLOCK_BYTES = 1 << 27  # of dense rows at a time: enough for syrk to reach its full speed


@dataclass(frozen=True)
class Resources:
    """What the root may use for the step."""

    memory_bytes: float = 2e9
    threads: int = 1


class Step(Protocol):
    def solve(self, damping: float, gradient: Real) -> Real:
        """(JtJ + damping I)^-1 gradient. Raises LinAlgError where the damping is too small to factor."""
        ...


class TableStep:
    """JtJ (P, P), then Cholesky. A lattice's far field gives it from FFT tables; other rows go in by
    blocks.
    """

    def __init__(self, jacobian: Jacobian, resources: Resources) -> None:
        self.clock = jacobian.problem.clock
        size = jacobian.shape[1]
        self.gram = np.zeros((size, size))
        for sampled, rows, columns, _ in jacobian.blocks():
            if has_tables(sampled.samples.near, sampled.aperture.elements.lattice is not None):
                add_gram(self.gram, sampled.radiator, rows, columns, threads=resources.threads)  # type: ignore[arg-type]
                continue
            height = max(_BLOCK_BYTES // (8 * size), 1)
            for start in range(0, len(rows.sample), height):
                self.clock.tick()
                part = slice(start, start + height)
                block = Rows(rows.polarization[part], rows.sample[part], rows.weight[part])
                self._add_square(1.0, sampled.radiator.dense_rows(block, columns))
        if jacobian.levels:
            self._add_square(-1.0, np.array(list(jacobian.level_columns())))

    def _add_square(self, sign: float, rows: Real) -> None:
        linalg.blas.dsyrk(sign, rows.T, beta=1.0, c=self.gram.T, lower=True, overwrite_c=True)

    def solve(self, damping: float, gradient: Real) -> Real:
        return _cholesky_solve(self.gram, damping, gradient)


class RowStep:
    """J Jt (m, m), then Cholesky: the cheaper of the two where there are fewer rows than variables."""

    def __init__(self, jacobian: Jacobian, resources: Resources) -> None:
        self.matrix = np.empty(jacobian.shape)
        for sampled, rows, columns, span in jacobian.blocks():
            self.matrix[span] = sampled.radiator.dense_rows(rows, columns)
        jacobian.release(self.matrix)
        self.gram = linalg.blas.dsyrk(1.0, self.matrix.T, trans=True, lower=True).T

    def solve(self, damping: float, gradient: Real) -> Real:
        return (
            gradient - _cholesky_solve(self.gram, damping, self.matrix @ gradient) @ self.matrix
        ) / damping


class MatrixFreeStep:
    """Conjugate gradients on the transforms. Stopping them early only damps the step a little more."""

    TOLERANCE = 0.03
    MAX_PRODUCTS = 60

    def __init__(self, jacobian: Jacobian, resources: Resources) -> None:
        self.jacobian = jacobian

    def solve(self, damping: float, gradient: Real) -> Real:
        jacobian = self.jacobian

        def product(move: Real) -> Real:
            jacobian.problem.clock.tick()
            return jacobian.transposed_times(jacobian.release(jacobian.times(move))) + damping * move

        operator = LinearOperator((len(gradient),) * 2, product, dtype=float)
        return cg(operator, gradient, rtol=self.TOLERANCE, maxiter=self.MAX_PRODUCTS)[0]


FORMS: dict[str, Callable[[Jacobian, Resources], Step]] = {
    "tables": TableStep,
    "rows": RowStep,
    "matrix_free": MatrixFreeStep,
}


def has_tables(near: bool, on_lattice: bool) -> bool:
    return on_lattice and not near


def form_bytes(form: str, rows: int, variables: int) -> float:
    """The memory of a form's matrices: a Gram matrix and its factor, and for `rows` the Jacobian as well."""
    return {
        "tables": 12.0 * variables**2,
        "rows": 12.0 * rows**2 + 16.0 * rows * variables,
        "matrix_free": 0.0,
    }[form]


def choose_form(jacobian: Jacobian, resources: Resources) -> str:
    """The form with the fewest estimated operations among those that fit. It never depends on a timing."""
    rows, size = jacobian.shape
    per_element = jacobian.scale.shape[1]
    tables, transforms = size**3 / 5, 0.0
    for sampled, block in zip(jacobian.problem.sampled, jacobian.rows, strict=True):
        polarizations = len(sampled.aperture.polarizations)
        if has_tables(sampled.samples.near, sampled.aperture.elements.lattice is not None):
            tables += 600 * polarizations * size**2 / per_element + 1e9
        else:
            tables += len(block.sample) * size * (size + 300)
        transforms += sampled.radiator.cost + 2000 * polarizations * size
    costs = {
        "tables": tables,
        "rows": rows * size * (rows + 300) + rows**3 / 5,
        # Two transforms a product, and about half the products allowed.
        "matrix_free": MatrixFreeStep.MAX_PRODUCTS * transforms,
    }
    order = {"tables": size, "rows": rows, "matrix_free": 0}
    fitting = [
        form
        for form in costs
        if form_bytes(form, rows, size) <= resources.memory_bytes and order[form] <= MAX_DENSE_ORDER
    ]
    return min(fitting or ["matrix_free"], key=costs.__getitem__)


def _cholesky_solve(gram: Real, damping: float, right: Real) -> Real:
    """Solve (gram + damping I) x = right, from the upper triangle, to double precision.

    A single-precision factor takes half the time and memory; conjugate gradients on it restore the digits.
    """

    def product(vector: Real) -> Real:
        return linalg.blas.dsymv(1.0, gram.T, vector, lower=True) + damping * vector

    for precision in (np.float32, np.float64):
        # Scaled to a unit diagonal at most, so that no entry leaves the range of single precision.
        unit = float(np.diagonal(gram).max()) + damping
        factor = np.multiply(gram, 1 / unit, dtype=precision, casting="same_kind").T
        factor[np.diag_indices(len(factor))] += damping / unit
        factor, failed = linalg.get_lapack_funcs("potrf", dtype=precision)(factor, True, False, True)
        if failed:
            continue

        def inverse(vector: Real, factor: Real = factor) -> Real:
            size = np.abs(vector).max() or 1.0
            scaled = (vector / size).astype(factor.dtype)
            return linalg.cho_solve((factor, True), scaled, check_finite=False).astype(float) * size

        operator, preconditioner = (LinearOperator(gram.shape, f, dtype=float) for f in (product, inverse))
        solution, unfinished = cg(operator, right, rtol=1e-11, maxiter=12, M=preconditioner)
        if not unfinished or precision is np.float64:
            return solution
    raise linalg.LinAlgError("the damped normal equations are not positive definite")
