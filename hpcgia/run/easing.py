"""What to ask for in place of a mask that is out of reach.

A search that ends far outside its mask has been pulled out of shape by what it cannot have. The requirements
that it misses most are eased to a little beyond what it reached, and the others are held. Further searches
tighten the eased ones while all are met, or back off until the others are.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from hpcgia.goals.best_gain import FIRST_BACK_OFF_DB
from hpcgia.goals.region import BEST_GAIN, GAIN_FLOORS

# By region and requirement, in dB. A negative miss is a margin.
Misses = dict[tuple[str, str], float]

_OUT_OF_REACH_DB = 1.0  # a search that stalls further out than this will not get there
_SIDE_EFFECT = 0.4  # a miss under this share of the worst comes of straining for that one
_STEP_DB = 1.0  # by which the worst of the eased requirements lies beyond what has been reached
_HELD_DB = 0.2  # a smaller miss is left to the later stages, or to the verdict
_MOST_BACK_OFFS = 3  # each costs another search
_BEST_GAIN_GIVEN_DB = 1.5  # of a direction's gain, to requirements that cannot be met anyway


@dataclass(frozen=True)
class Easing:
    """`eased` is as in a `Design`."""

    eased: list[list[Any]] = field(default_factory=list)
    back_offs: int = 0

    def after(self, misses: Misses, headroom_db: float) -> "Easing | None":
        """For the search that follows one with these misses of this easing; None if there is to be none."""
        if not self.eased:
            return _first(misses, headroom_db)
        reached = self.reached(misses, headroom_db)
        given_up = {(region, key) for region, key, _ in self.eased if key != BEST_GAIN}
        held = max((miss for key, miss in misses.items() if key not in given_up), default=0.0)
        if held > _HELD_DB and self.back_offs < _MOST_BACK_OFFS:
            return Easing(reached._changed(1.0, _STEP_DB + held).eased, self.back_offs + 1)
        stepped = max(misses[key] + _spare(key[1], headroom_db) for key in given_up) < _STEP_DB / 2
        remains = any(miss > 0 for _, _, miss in self.eased)
        return reached._tightened() if stepped and remains and not self.back_offs else None

    def reached(self, misses: Misses, headroom_db: float) -> "Easing":
        """The easing that a point with these misses of this one just meets."""
        eased = [
            [
                region,
                key,
                by if key == BEST_GAIN else max(by + misses[region, key] + _spare(key, headroom_db), 0.0),
            ]
            for region, key, by in self.eased
        ]
        return replace(self, eased=eased)

    def _tightened(self) -> "Easing":
        """A step towards the job's own levels, in proportion to the misses."""
        worst = max(_STEP_DB, *(by for _, _, by in self.eased))
        return self._changed(1 - _STEP_DB / worst, 0.0)

    def _changed(self, share: float, more_db: float) -> "Easing":
        eased = [[r, key, by if key == BEST_GAIN else share * by + more_db] for r, key, by in self.eased]
        return replace(self, eased=eased)


def _first(misses: Misses, headroom_db: float) -> Easing | None:
    worst = max((miss for (_, key), miss in misses.items() if key != BEST_GAIN), default=0.0)
    if worst <= _OUT_OF_REACH_DB:
        return None
    eased = [
        [region, key, _BEST_GAIN_GIVEN_DB - FIRST_BACK_OFF_DB if key == BEST_GAIN else 0.0]
        for (region, key), miss in misses.items()
        if key == BEST_GAIN or miss > _SIDE_EFFECT * worst
    ]
    return Easing(eased).reached(misses, headroom_db)._tightened()


def _spare(requirement: str, headroom_db: float) -> float:
    return headroom_db if requirement in GAIN_FLOORS else 0.0
