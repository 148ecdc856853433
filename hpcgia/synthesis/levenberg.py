"""Levenberg-Marquardt with bounds. Ranks send their Jacobian columns, and the root solves for the step."""

from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import LinAlgError

from hpcgia.arrays import Complex, Real
from hpcgia.cluster.threads import blas_threads
from hpcgia.synthesis.jacobian import Jacobian
from hpcgia.synthesis.minimizer import Memory, Move
from hpcgia.synthesis.problem import Descent, Point, Problem
from hpcgia.synthesis.steps import FORMS, Resources, choose_form

_FRACTIONS = (1.0, 0.5, 0.2)  # a trial costs far less than a factorization, so a step is first shortened
_ATTEMPTS = 6  # each with ten times the damping


@dataclass(frozen=True)
class LevenbergMarquardt:
    """`hold` weighs what keeps samples just inside the mask in place: the GIA's, or 0 for direct LM."""

    hold: float = 0.0
    form: str = "auto"
    resources: Resources = field(default_factory=Resources)
    round_length: int = 4

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        ranks, descent = problem.ranks, problem.descent(point)
        if not ranks.any(descent and (descent.gradient * descent.free).any()):
            return Move(point, memory)
        columns = [ranks.gather(response.slopes) for response in point.radiation.responses]
        equations = descent and _NormalEquations(self, problem, point, descent, columns)
        damping = (memory.get("damping") or equations.first_damping()) if equations else 0.0
        for _ in range(_ATTEMPTS):
            whole, promised = equations.solve(damping) if equations else (None, 0.0)
            if ranks.any(whole is not None, spin=False):
                move, scale = ranks.scatter(whole, axis=1)
                for fraction in _FRACTIONS:
                    values = np.clip(point.values + fraction * move * scale, problem.lower, problem.upper)
                    if (trial := problem.trial(values, point)).cost >= point.cost:
                        continue
                    if not equations:
                        return Move(trial, {})
                    # Nielsen's update, made a little bolder since the hinges only ever help.
                    quality = min(float((point.cost - trial.cost) / promised) + 0.2, 1)
                    change = 1 / fraction if fraction < 1 else max(1 / 3, 1 - (2 * quality - 1) ** 3)
                    return Move(trial, {"damping": float(damping * change), "form": equations.form})
            damping *= 10
        return Move(point, {})


class _NormalEquations:
    """On the root, in the variables over `scale` (N, V). `columns` has each condition's (N, V, 2, 2)."""

    def __init__(
        self,
        method: LevenbergMarquardt,
        problem: Problem,
        point: Point,
        descent: Descent,
        columns: list[Complex],
    ) -> None:
        self.clock, self.scale = problem.clock, descent.free / np.sqrt(descent.damping)
        self.downhill = -(descent.gradient * self.scale).ravel()
        with self.clock.part("normal_equations"):
            self.jacobian = Jacobian(problem, point, columns, self.scale, method.hold)
            self.form = choose_form(self.jacobian, method.resources) if method.form == "auto" else method.form
            dense = self.form != "matrix_free"
            self.threads = (lambda: blas_threads(method.resources.threads)) if dense else nullcontext
            with self.threads():
                self.step = FORMS[self.form](self.jacobian, method.resources)

    def first_damping(self) -> float:
        """A tenth of the curvature along the gradient."""
        return 0.1 * _square(self.jacobian.times(self.downhill)) / _square(self.downhill)

    def solve(self, damping: float) -> tuple[Real | None, float]:
        """The move with the scale, (2, N, V), and the promised fall of cost. None if it won't factor."""
        try:
            with self.clock.part("solve"), self.threads():
                move = self.step.solve(damping, self.downhill)
        except LinAlgError:
            return None, 0.0
        promised = (move @ self.downhill + damping * _square(move)) / 2
        return np.array([move.reshape(self.scale.shape), self.scale]), float(promised)


def _square(vector: Real) -> float:
    return float(vector @ vector)
