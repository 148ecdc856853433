"""Limited-memory BFGS with bounds.

SciPy's keeps its history to itself, and this one's has to go into checkpoints and outlive changes of the
weights.
"""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Real
from hpcgia.synthesis.minimizer import Memory, Move
from hpcgia.synthesis.problem import Point, Problem

_BACKTRACKS = 12
_MAX_TURN_RADIANS = 1.0


@dataclass(frozen=True)
class Lbfgs:
    depth: int = 20
    round_length: int = 30

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        gradient = problem.gradient(point)
        with problem.clock.part("solve"):
            pairs = [memory["pairs"][key] for key in sorted(memory.get("pairs", {}), key=int)]
            if "values" in memory:
                move, change = point.values - memory["values"], gradient - memory["gradient"]
                if np.vdot(move, change) > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
                    pairs = [*pairs, np.stack([move, change])][-self.depth :]
            free = problem.movable(point.values, gradient)
            direction = -_inverse_hessian(pairs, gradient * free, free / problem.metric(point)) * free
            slope = float(np.vdot(direction, gradient))
        if slope < 0:
            turn = float(np.sqrt(np.mean((direction * problem.stiffness_at(point)) ** 2)))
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
    vector, shares = gradient.copy(), []
    for move, change in reversed(pairs):
        curvature = np.vdot(move, change)
        shares.append((np.vdot(move, vector) / curvature, curvature))
        vector -= shares[-1][0] * change
    vector *= diagonal
    if pairs:
        change = pairs[-1][1]
        vector *= shares[0][1] / max(np.vdot(change, change * diagonal), 1e-300)
    for (move, change), (share, curvature) in zip(pairs, reversed(shares), strict=True):
        vector += (share - np.vdot(change, vector) / curvature) * move
    return vector
