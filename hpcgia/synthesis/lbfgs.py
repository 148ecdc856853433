"""Limited-memory BFGS with bounds.

SciPy's keeps its history to itself, and this one's has to go into checkpoints and outlive changes of the
weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from hpcgia.arrays import Real
from hpcgia.synthesis.minimizer import Memory, Move
from hpcgia.synthesis.problem import Point, Problem

_BACKTRACKS = 12
_MAX_TURN_RADIANS = 1.0


@dataclass(frozen=True)
class Lbfgs:
    """It works in the gradient's precision, which is single on a large array. There it also keeps only half
    the pairs, since reading and saving them is much of what is left to the root.
    """

    depth: int = 20
    round_length: int = 30

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        gradient = problem.gradient(point)
        with problem.clock.part("solve"):
            precision, kept = gradient.dtype, memory.get("pairs", {})
            depth = self.depth // 2 if precision == np.float32 else self.depth
            pairs = [np.asarray(kept[key], precision) for key in sorted(kept, key=int)]
            if "values" in memory:
                move, change = pair = np.empty((2, *gradient.shape), precision)
                np.subtract(point.values, memory["values"], out=move)
                np.subtract(gradient, memory["gradient"], out=change)
                if np.vdot(move, change) > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
                    pairs = [*pairs, pair][-depth:]
            free = problem.movable(point.values, gradient)
            direction = _inverse_hessian(pairs, -gradient * free, free / problem.metric(point)) * free
            slope = float(np.vdot(direction, gradient))
        if slope < 0:
            turn = float(np.linalg.norm(direction * problem.stiffness_at(point))) / np.sqrt(direction.size)
            length = min(1.0 if pairs else point.cost / -slope, _MAX_TURN_RADIANS / turn)
            for _ in range(_BACKTRACKS):
                trial = problem.trial(
                    np.clip(point.values + length * direction, problem.lower, problem.upper), point
                )
                if trial.cost < point.cost:
                    kept = {str(number): pair for number, pair in enumerate(pairs)}
                    return Move(trial, {"pairs": kept, "values": point.values, "gradient": gradient})
                rise = trial.cost - point.cost - slope * length
                length *= np.clip(-slope * length / (2 * rise), 0.1, 0.5)
        return self.iterate(problem, point, {}) if pairs else Move(point, {})


def _inverse_hessian(pairs: list[Real], gradient: Real, diagonal: Real) -> Real:
    """The two-loop recursion, on pairs of a move and the change of gradient that came with it."""
    if not pairs:
        return gradient * diagonal
    vector, shares = gradient.flatten(), []
    add = get_blas_funcs("axpy", (vector,))  # in place
    flat = [pair.reshape(2, -1) for pair in pairs]
    for move, change in reversed(flat):
        curvature = move @ change
        shares.append((move @ vector / curvature, curvature))
        add(change, vector, a=-shares[-1][0])
    change, diagonal = flat[-1][1], diagonal.ravel()
    vector *= diagonal * (shares[0][1] / max(change @ (change * diagonal), np.finfo(vector.dtype).tiny))
    for (move, change), (share, curvature) in zip(flat, reversed(shares), strict=True):
        add(move, vector, a=share - change @ vector / curvature)
    return vector.reshape(gradient.shape)
