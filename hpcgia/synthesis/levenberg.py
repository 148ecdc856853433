"""Levenberg-Marquardt with bounds."""

from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import LinAlgError

from hpcgia.synthesis.jacobian import Jacobian
from hpcgia.synthesis.minimizer import Memory, Move
from hpcgia.synthesis.problem import Point, Problem
from hpcgia.synthesis.steps import FORMS, Resources, choose_form

_FRACTIONS = (1.0, 0.5, 0.2)
_ATTEMPTS = 6


@dataclass(frozen=True)
class LevenbergMarquardt:
    """`hold` is the weight that keeps samples just inside the mask where they are: the GIA's, or 0 for direct
    LM.
    """

    hold: float = 0.0
    form: str = "auto"
    resources: Resources = field(default_factory=Resources)
    round_length: int = 4

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        gradient = problem.gradient(point)
        scale = problem.movable(point.values, gradient) / np.sqrt(problem.metric(point), dtype=float)
        downhill = -(gradient * scale).ravel()
        if not downhill.any():
            return Move(point, memory)
        with problem.clock.part("normal_equations"):
            jacobian = Jacobian(problem, point, scale, self.hold)
            form = choose_form(jacobian, self.resources) if self.form == "auto" else self.form
            threaded = nullcontext if form == "matrix_free" else self.resources.threaded
            with threaded():
                step = FORMS[form](jacobian, self.resources)
            # The first damping is a fraction of the curvature along the gradient.
            damping = memory.get("damping") or 0.1 * _square(jacobian.times(downhill)) / _square(downhill)
        for _ in range(_ATTEMPTS):
            try:
                with problem.clock.part("solve"), threaded():
                    move = step.solve(damping, downhill)
            except LinAlgError:
                damping *= 10
                continue
            # A trial costs far less than a factorization, so a step that overshoots is first shortened.
            for fraction in _FRACTIONS:
                values = point.values + fraction * move.reshape(scale.shape) * scale
                trial = problem.trial(np.clip(values, problem.lower, problem.upper), point)
                if trial.cost < point.cost:
                    promised = (move @ downhill + damping * _square(move)) / 2
                    quality = float((point.cost - trial.cost) / promised)
                    change = (
                        1 / fraction if fraction < 1 else max(1 / 3, 1 - (2 * min(quality + 0.2, 1) - 1) ** 3)
                    )
                    return Move(trial, {"damping": float(damping * change), "form": form})
            damping *= 10
        return Move(point, {})


def _square(vector: np.ndarray) -> float:
    return float(vector @ vector)
