"""What each accuracy means on the whole array. docs/whole-array.md has the errors that they leave."""

from typing import NamedTuple

from hpcgia.cell import basis
from hpcgia.cell.basis import Accuracy, Strip


class Level(NamedTuple):
    full: str  # the periodic solver's accuracy, whose functions are used
    free: Accuracy  # those among them that are unknowns; the others are tied to these
    points: int  # nodes a period, at least
    order: int  # of the B-splines
    negligible: float  # a reaction or a table's error, beside a function's own reaction
    residual: float  # at which the iteration ends, beside the excitation
    weakest: float  # of a shape's currents that is an unknown, as in `cell.shapes.levels`


def _free(least: int, thin: Strip, wide: Strip) -> Accuracy:
    return basis.LEVELS["standard"]._replace(least=least, most=least + 8, thin=thin, wide=wide)


LEVELS = {
    "draft": Level("standard", _free(4, Strip((4,), (1,)), Strip((4, 2), (2, 1))), 4, 5, 2e-4, 1e-3, 5e-3),
    "standard": Level(
        "standard", _free(4, Strip((4, 1), (1,)), Strip((4, 3, 2), (3, 2))), 4, 6, 1e-4, 3e-4, 2e-3
    ),
    "fine": Level("fine", _free(6, Strip((7, 3), (4,)), Strip((7, 5, 3), (5, 4))), 6, 7, 2e-5, 1e-4, 3e-4),
}
