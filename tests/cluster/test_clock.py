from itertools import count

import pytest

from hpcgia.cluster.clock import Clock


@pytest.fixture
def clock(monkeypatch):
    """Each reading is a second after the last."""
    monkeypatch.setattr("hpcgia.cluster.clock.time", type("Time", (), {"perf_counter": count().__next__}))
    return Clock()


def test_a_nested_part_counts_for_itself_alone_whenever_it_was_named(clock):
    outer, inner = clock.part("cells"), clock.part("checkpoints")
    with outer, inner:
        pass
    assert clock.seconds == {"cells": 2, "checkpoints": 1}


def test_a_part_that_raises_is_closed(clock):
    with pytest.raises(ValueError, match="cell"), clock.part("cells"):
        raise ValueError("a bad cell")
    with clock.part("solve"):
        pass
    assert clock.seconds == {"cells": 1, "solve": 1}
