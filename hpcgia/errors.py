"""The failures that a user is told about in plain words, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class HpcgiaError(Exception):
    """A failure whose message says all that the user needs (exit status 1)."""


class InputError(HpcgiaError):
    """Bad input. The message names the file, the key or line, and the likely fix (exit status 2)."""


class Stopped(HpcgiaError):
    """The run was asked to stop, and can be resumed from its checkpoint (exit status 75)."""


@contextmanager
def blaming(name: str, key: str) -> Iterator[None]:
    """Puts the job's file and a key in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {key}: {error}") from None
