"""Progress: a live line on a terminal, and plain lines in a batch log."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from hpcgia.cluster.launch import launched_rank

if TYPE_CHECKING:
    from hpcgia.run.engine import Watcher
    from hpcgia.run.stage import Status

log = logging.getLogger("hpcgia")
_LINE_SECONDS = 5.0


class _Console(logging.Handler):
    """Looks the stream up at each record, as the live display swaps it."""

    def __init__(self) -> None:
        super().__init__()
        self.hide_progress = False
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            if not (self.hide_progress and "progress" in vars(record)):
                print(text, flush=True)
        elif text not in self._warned:
            self._warned.add(text)
            print(f"Warning: {text}", file=sys.stderr, flush=True)


@contextmanager
def logging_to_console() -> Iterator[None]:
    handler, level = _Console(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def describe(kind: str, status: "Status") -> str:
    text = f"{kind}: {status.activity}" + (f", iteration {status.iteration}" if status.iteration else "")
    if math.isfinite(violation := status.violation_db):
        text += f", worst {'miss' if violation > 0 else 'margin'} {abs(violation):.2f} dB"
    return text


@contextmanager
def progress_display() -> Iterator["Watcher | None"]:
    if launched_rank() > 0:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console, began = Console(), time.monotonic()
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    live = Progress(*columns, console=console, transient=True, refresh_per_second=4)
    task, last_line = live.add_task("preparing"), -math.inf

    def watch(number: int, kind: str, status: "Status") -> None:
        nonlocal last_line
        if console.is_interactive:
            live.update(task, description=describe(kind, status))
        if (now := time.monotonic()) - last_line >= _LINE_SECONDS:
            last_line = now
            log.info("%6.0f s  %s", now - began, describe(kind, status), extra={"progress": True})

    with ExitStack() as stack:
        if console.is_interactive:
            stack.enter_context(live)
            for handler in log.handlers:
                if isinstance(handler, _Console):
                    handler.hide_progress = True
        yield watch
