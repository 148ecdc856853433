import numpy as np
import pytest

from hpcgia.cell.basis import LEVELS, Surroundings, choose_functions, edge_function

ROOMY = Surroundings(wavelength=16, gap=2, beside=2, height=2)


def count(size, around):
    return sum(map(len, choose_functions(LEVELS["standard"], np.array(size), around)))


@pytest.mark.parametrize("accuracy", LEVELS)
@pytest.mark.parametrize("size", [(10, 0.3), (2, 10), (8, 9), (40, 0.3), (30, 7)])
def test_every_function_has_all_the_orders_down_to_its_edge_function(size, accuracy):
    """Derivatives are exact only then."""
    for direction, functions in enumerate(choose_functions(LEVELS[accuracy], np.array(size), ROOMY)):
        for n, m in functions:
            (lowest_n, _), _ = edge_function((n, m), direction, 0)
            (_, lowest_m), _ = edge_function((n, m), direction, 1)
            assert {(i, m) for i in range(lowest_n, n)} | {(n, j) for j in range(lowest_m, m)} <= set(
                functions
            )


@pytest.mark.parametrize("size", [(10, 0.5), (9, 9)])
@pytest.mark.parametrize("tight", [{"wavelength": 5}, {"gap": 0.05}, {"height": 0.2}])
def test_tighter_surroundings_get_more_functions(size, tight):
    assert count(size, ROOMY._replace(**tight)) > count(size, ROOMY)
