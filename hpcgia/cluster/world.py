"""The ranks that were launched together, for the length of one command or Python call."""

import atexit
import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from hpcgia.cluster.launch import Dismissed, connect, exit_status
from hpcgia.cluster.ranks import Ranks
from hpcgia.cluster.threads import blas_threads

_in_use = False


@contextmanager
def all_ranks() -> Iterator[Ranks]:
    """Whatever fails, on any rank, is raised on the root, and the others raise `Dismissed`.

    Only the root logs. A call from inside another, as by a watcher, has one rank to itself.
    """
    global _in_use
    nested, ranks = _in_use, Ranks() if _in_use else _world()
    ranks.clock.seconds.clear()
    _in_use = True
    try:
        # Small products gain nothing from threads, and run ten times slower on them when the cores are busy.
        with ranks.together(), _root_speaks(ranks), blas_threads(1):
            yield ranks
    except BaseException as error:
        if ranks.is_root:
            raise
        raise Dismissed(exit_status(error)) from None
    finally:
        _in_use = nested


@contextmanager
def _root_speaks(ranks: Ranks) -> Iterator[None]:
    """Drop the other ranks' log records. They run the same program, so the root says the same."""

    def passes(_: logging.LogRecord) -> bool:
        return ranks.is_root

    log = logging.getLogger("hpcgia")
    log.addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)


@functools.cache
def _world() -> Ranks:
    ranks = Ranks(connect())
    if ranks.size > 1:
        atexit.register(ranks.leave)
    return ranks
