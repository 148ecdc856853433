"""Objects that stay on the ranks between calls, so that only small arguments and answers travel."""

from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, TypeVar

from hpcgia.cluster.team import Shelf, Team

T = TypeVar("T")


class Residents:
    """The objects are dealt out over the fewest ranks that give the shortest wait. Only the root calls."""

    def __init__(self, team: Team, objects: Sequence[Any]) -> None:
        self._team, self._shelf = team, Shelf()
        self.ranks = ceil(len(objects) / ceil(len(objects) / team.working_size))
        self._deal(_put, None, list(enumerate(objects)))

    def call(
        self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], slow: bool = False
    ) -> list[T]:
        """`function(object, *arguments[n])` of each object n. A `slow` call ticks after each rank's turn."""
        calls, turn = list(enumerate(arguments)), self.ranks if slow else len(arguments)
        results: list[T] = []
        for start in range(0, len(calls), turn):
            results += self._deal(_apply, function, calls[start : start + turn])
            if slow:
                self._team.tick()
        return results

    def _deal(self, work: Callable[..., list[Any]], function: Any, calls: list[tuple[int, Any]]) -> list[Any]:
        hands = [slice(rank, None, self.ranks) for rank in range(min(self.ranks, len(calls)))]
        answers, _ = self._team.share(
            work, self._shelf, [(function, calls[hand]) for hand in hands], "strips"
        )
        results = [None] * len(calls)
        for hand, answer in zip(hands, answers, strict=True):
            results[hand] = answer
        return results


def _put(shelf: Shelf, _: None, objects: list[tuple[int, Any]]) -> list[None]:
    shelf.update(objects)
    return [None] * len(objects)


def _apply(shelf: Shelf, function: Callable[..., T], calls: list[tuple[int, tuple[Any, ...]]]) -> list[T]:
    return [function(shelf[number], *arguments) for number, arguments in calls]
