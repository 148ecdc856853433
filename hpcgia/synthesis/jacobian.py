"""The Jacobian of the residuals, by differential contributions, as an operator."""

from collections.abc import Iterator

import numpy as np

from hpcgia.antenna.radiator import Rows
from hpcgia.arrays import Complex, Index, Real
from hpcgia.synthesis.operator import add_gradient, matrix_change
from hpcgia.synthesis.problem import Point, Problem
from hpcgia.synthesis.sampled_field import SampledField


class Jacobian:
    """J (m, P) on the root, by the variables over `scale` (N, V); a zero scale freezes a variable.

    `derivatives` has the cells' (N, V, 2, 2) under each condition. A floating mask's level follows the
    pattern, which takes one direction out of the residuals. `levels` has those directions, as rows and a unit
    vector on them; `release` removes them from a vector.
    """

    def __init__(
        self, problem: Problem, point: Point, derivatives: list[Complex], scale: Real, hold: float = 0.0
    ) -> None:
        self.problem, self.point, self.derivatives, self.scale = problem, point, derivatives, scale
        parts = [misfit.linearize(hold) for misfit in point.misfits]
        self.rows = [part.rows for part in parts]
        self.starts = np.cumsum([0] + [len(part.residual) for part in parts])
        self.shape = (int(self.starts[-1]), scale.size)
        self.levels: list[tuple[Index, Real]] = [
            (start + rows, unit)
            for start, part in zip(self.starts, parts, strict=False)
            for rows, unit in part.levels
        ]

    def times(self, move: Real) -> Real:
        move = move.reshape(self.scale.shape) * self.scale
        changes = [matrix_change(derivative, move) for derivative in self.derivatives]
        fields = [each.forward(changes[each.condition]) for each in self.problem.sampled]
        return np.concatenate(
            [
                np.einsum("io,io->i", rows.weight, field[rows.polarization, :, rows.sample]).real
                for rows, field in zip(self.rows, fields, strict=True)
            ]
        )

    def transposed_times(self, vector: Real) -> Real:
        fields = [np.zeros_like(misfit.fields) for misfit in self.point.misfits]
        for rows, field, part in zip(self.rows, fields, np.split(vector, self.starts[1:-1]), strict=True):
            for output in range(2):
                np.add.at(
                    field[:, output], (rows.polarization, rows.sample), np.conj(rows.weight[:, output]) * part
                )
        total = np.zeros(self.scale.shape)
        for each, field in zip(self.problem.sampled, fields, strict=True):
            add_gradient(total, self.derivatives[each.condition], each.adjoint(field))
        return (total * self.scale).ravel()

    def release(self, vector: Real) -> Real:
        """The vector (m,), or the columns (m, k), less their parts along the levels; done in place."""
        for rows, unit in self.levels:
            vector[rows] -= np.multiply.outer(unit, unit @ vector[rows])
        return vector

    def level_columns(self) -> Iterator[Real]:
        """Jt times each level's direction: their outer products come off JtJ."""
        for rows, unit in self.levels:
            direction = np.zeros(self.shape[0])
            direction[rows] = unit
            yield self.transposed_times(direction)

    def blocks(self) -> Iterator[tuple[SampledField, Rows, Complex, slice]]:
        """Each field that has rows, with its differential contributions (Pol, N, V, C) and their span."""
        for number, (sampled, rows) in enumerate(zip(self.problem.sampled, self.rows, strict=True)):
            if len(rows.sample):
                derivative = self.derivatives[sampled.condition]
                columns = sampled.aperture.columns(derivative * self.scale[:, :, None, None])
                yield sampled, rows, columns, slice(self.starts[number], self.starts[number + 1])
