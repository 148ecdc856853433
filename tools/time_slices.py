"""Times commands fairly on a machine whose speed drifts: they run together, each in turn for a moment."""

import subprocess
import time
from contextlib import ExitStack, suppress

import psutil

SLICE_SECONDS = 1.0  # short against the drift, and long against refilling the processor's caches


class Command:
    """A process and all under it, which run only during `advance`. `seconds` adds up those times."""

    def __init__(self, words, env=None):
        self.words, self.env, self.seconds = words, env, 0.0
        self._process, self._suspended = None, []

    def advance(self, seconds):
        """Whether it has more to do."""
        start = time.monotonic()
        self._resume()
        self._process = self._process or subprocess.Popen(
            self.words, env=self.env, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        )
        try:
            status = self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            status = None
            self._suspend(psutil.Process(self._process.pid))
        self.seconds += time.monotonic() - start
        if status:
            raise subprocess.CalledProcessError(status, self.words)
        return status is None

    def close(self):
        self._resume()
        if self._process:
            self._process.terminate()
            self._process.wait()

    def _suspend(self, process):
        """A launcher's ranks have process groups of their own. A parent goes first, to start no more."""
        with suppress(psutil.NoSuchProcess):
            process.suspend()
            self._suspended.append(process)
            for child in process.children():
                self._suspend(child)

    def _resume(self):
        while self._suspended:
            with suppress(psutil.NoSuchProcess):
                self._suspended.pop().resume()


def seconds_in_slices(commands, slice_seconds=SLICE_SECONDS):
    """The wall time of each `Command`, without the time in which another had the machine."""
    with ExitStack() as stack:
        for command in commands:
            stack.callback(command.close)
        running = commands
        while running:
            running = [command for command in running if command.advance(slice_seconds)]
    return [command.seconds for command in commands]
