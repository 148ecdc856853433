"""Where the time goes."""

import time
from collections import defaultdict
from collections.abc import Callable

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
        self._since, self._next = 0.0, ""

    def part(self, name: str, interruptible: bool = True) -> "Clock":
        """For a `with` statement. The clock is its own context manager, as a generator's takes longer."""
        if interruptible:
            self.tick()
        self._next = name
        return self

    def __enter__(self) -> None:
        self._charge()
        self._open.append(self._next)

    def __exit__(self, *_: object) -> None:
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
