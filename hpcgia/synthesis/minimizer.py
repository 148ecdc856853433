"""What a search asks of a backward projection."""

from typing import Any, NamedTuple, Protocol

from hpcgia.synthesis.problem import Point, Problem

# What a minimizer carries from one iteration to the next: plain numbers and arrays, on the root.
Memory = dict[str, Any]


def unpaired(memory: Memory) -> Memory:
    """The memory less the last point and gradient, for when the cost has changed and the next will not pair
    with them.
    """
    return {key: value for key, value in memory.items() if key not in ("values", "gradient")}


class Move(NamedTuple):
    """The point reached, which is the start itself where no descent was found."""

    point: Point
    memory: Memory


class Minimizer(Protocol):
    @property
    def round_length(self) -> int:
        """Iterations between two looks at the fine samples."""
        ...

    def iterate(self, problem: Problem, point: Point, memory: Memory) -> Move:
        """One iteration from `point`, by all ranks. It leaves `memory` alone, so a stop loses nothing."""
        ...
