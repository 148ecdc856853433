"""Dataclasses whose fields lie on the ranks, and their passage to and from the root.

A field is the same on all ranks unless `owned` or `on_root` marks it. A dataclass may hold others.
"""

from collections.abc import Callable
from dataclasses import MISSING, field, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from hpcgia.cluster.ranks import Array, Ranks

T = TypeVar("T")


def owned(default: Any = MISSING, axis: int = 0) -> Any:
    """A field of which each rank has its own elements, along `axis`."""
    return field(default=default, metadata={"axis": axis})


def on_root(empty: Callable[[], Any]) -> Any:
    """A field that is `empty()` on the other ranks."""
    return field(default_factory=empty, metadata={"empty": empty})


def gather_record(ranks: Ranks, record: T) -> T:
    """On the root, the record of the whole array."""
    return _changed(record, ranks.gather)


def scatter_record(ranks: Ranks, record: T) -> T:
    """This rank's part of the root's record."""
    outline = ranks.from_root(lambda: _changed(record, lambda array, axis: np.empty((0, 0)), emptied=True))
    return _changed(record if ranks.is_root else outline, ranks.scatter)


def _changed(record: Any, change: Callable[[Array, int], Array], emptied: bool = False) -> Any:
    if not is_dataclass(record) or isinstance(record, type):
        return record
    values = {}
    for each in fields(record):
        value = getattr(record, each.name)
        if "axis" in each.metadata and value is not None:
            values[each.name] = change(value, each.metadata["axis"])
        elif "empty" in each.metadata and emptied:
            values[each.name] = each.metadata["empty"]()
        else:
            values[each.name] = _changed(value, change, emptied)
    return replace(record, **values)
