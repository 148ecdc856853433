"""Where the time goes."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

# All ranks work on these at once, so their waits and messages count as their own time.
_INCLUSIVE = ("whole_array",)


def _carry_on() -> None:
    """The tick of a clock that never stops anything."""


class Clock:
    """Seconds by kind of work. Time in a nested part counts for that part alone.

    `tick` is called as each part begins. It may raise, to stop a run in the middle of an iteration.
    """

    def __init__(self, tick: Callable[[], None] = _carry_on) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.tick = tick
        self._open: list[str] = []
        self._since = 0.0

    def part(self, name: str, interruptible: bool = True) -> "_Part":
        """For a `with` statement."""
        if interruptible:
            self.tick()
        return _Part(self, name)

    def begin(self, name: str) -> None:
        self._charge()
        self._open.append(name)

    def end(self) -> None:
        self._charge()
        self._open.pop()

    def reassign(self, name: str, since: float) -> None:
        """Count the time from `since` on as another kind than the open part's."""
        if self._open and self._open[-1] in _INCLUSIVE:
            return
        seconds = time.perf_counter() - since
        self.seconds[name] += seconds
        self._since += seconds

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            self.seconds[self._open[-1]] += now - self._since
        self._since = now


@dataclass(slots=True)
class _Part:
    """A class, since a generator's context manager is slow beside an iteration of a small array."""

    clock: Clock
    name: str

    def __enter__(self) -> None:
        self.clock.begin(self.name)

    def __exit__(self, *_: object) -> None:
        self.clock.end()
