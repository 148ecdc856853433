import pickle
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from hpcgia import caches
from hpcgia.cell.catalogue import patch, stacked_patches
from hpcgia.cell.layers import Layer, Stack
from hpcgia.cell.model import Response
from hpcgia.cell.mom import MomModel
from hpcgia.cell.separable import SurrogateError, direction_sines
from hpcgia.cell.surrogates import build_surrogate
from hpcgia.cell.svr import GaussianAxis, Training, train
from hpcgia.cluster.ranks import Ranks
from hpcgia.errors import InputError

LAYER = Layer(3.0, 2.2, 0.001)
PATCH = patch((12, 12), Stack((LAYER,)), (4, 11)).full
SQUARE = replace(
    PATCH,
    names=("side",),
    lower=PATCH.lower[:1],
    upper=PATCH.upper[:1],
    slope=PATCH.slope.sum(axis=2, keepdims=True),
)
# An off-centre patch has no mirror plane through the cell's centre.
LOPSIDED = replace(PATCH, base=PATCH.base + np.array([0.3, 0.2, 0, 0]))


@dataclass
class Resonator:
    """A resonance in each polarization, in place of the MoM. `skew` breaks the mirror symmetries."""

    skew: float = 0.0
    calls: list = field(default_factory=list)

    def solve(self, values, theta_deg, phi_deg, derivatives=False):
        self.calls.append((theta_deg, phi_deg))
        (u, v), a, b = direction_sines(theta_deg, phi_deg).T, values[:, 0], values[:, -1]
        xx = np.exp(-2j * np.arctan((a + 0.1 * b - 8 + u**2 + self.skew * u) / 1.5))
        yy = np.exp(-2j * np.arctan((b - 7 + v**2 + self.skew * v) / 1.5))
        cross = (u * v + 0.1 * self.skew) * (xx - 0.5 * yy)
        return Response(np.stack([xx, cross, 0.5 * cross, yy], axis=1).reshape(-1, 2, 2))


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache for surrogates alone: compiled kernels stay where they are."""
    usual = caches.cache_folder
    monkeypatch.setattr(
        caches, "cache_folder", lambda name: tmp_path if name == "surrogates" else usual(name)
    )
    return tmp_path


def rows(cell=PATCH, count=200, theta=(0, 30), phi=(-180, 180)):
    random = np.random.default_rng(5)
    values = random.uniform(cell.lower, cell.upper, (count, len(cell.names)))
    return values, random.uniform(*theta, count), random.uniform(*phi, count)


def build(kind, cell, points, model=None, frequency_ghz=10.0, **options):
    model = model or Resonator()
    return build_surrogate(kind, cell, frequency_ghz, "draft", *points[1:], lambda _: model, **options)


def error(surrogate, model, points):
    return SurrogateError.between(surrogate.solve(*points).matrix, model.solve(*points).matrix)


@pytest.mark.parametrize(("kind", "median_db"), [("table", -45), ("svr", -33)])
def test_error_against_the_mom_is_small_and_truly_reported(kind, median_db):
    points = rows()
    surrogate = build_surrogate(kind, PATCH, 10.0, "draft", *points[1:])
    measured = error(surrogate, MomModel(PATCH, 10.0, "draft"), points)
    assert measured.median_db < median_db
    assert surrogate.error == pytest.approx(measured, abs=4)
    assert not hasattr(surrogate, "fingerprint")


@pytest.mark.parametrize("kind", ["table", "svr"])
@pytest.mark.parametrize("cell", [PATCH, SQUARE], ids=["two variables", "one variable"])
def test_derivatives_symmetry_and_batches(kind, cell):
    values, theta, phi = points = rows(cell)
    surrogate = pickle.loads(pickle.dumps(build(kind, cell, points)))
    assert error(surrogate, Resonator(), points).median_db < -38
    matrix, derivative = surrogate.solve(*points, derivatives=True)

    for variable, step in enumerate(1e-4 * np.eye(len(cell.names))):
        ahead, behind = (surrogate.solve(values + sign * step, theta, phi).matrix for sign in (1, -1))
        assert derivative[:, variable] == pytest.approx((ahead - behind) / 2e-4, abs=1e-6)
    for image in (-phi, 180 - phi):
        assert surrogate.solve(values, theta, image).matrix == pytest.approx(
            matrix * [[1, -1], [-1, 1]], abs=1e-4
        )
    for chosen in (np.arange(0), np.array([7]), np.arange(5000)[::-1] % 199):
        part = surrogate.solve(values[chosen], theta[chosen], phi[chosen], derivatives=True)
        assert np.array_equal(part.matrix, matrix[chosen]) and np.array_equal(
            part.derivative, derivative[chosen]
        )
    assert np.array_equal(surrogate.solve(*points).matrix, matrix)


def test_a_symmetric_cell_is_solved_in_one_quadrant_and_a_few_calls():
    model = Resonator()
    build("table", PATCH, rows(count=3000), model)
    _, grid, _ = model.calls
    assert 0.85 * 9000 < len(grid[0]) <= 9000
    assert grid[1].min() > 0 and grid[1].max() < 90


@pytest.mark.parametrize(
    ("cell", "skew", "theta", "phi"),
    [
        (LOPSIDED, 0.5, (0, 30), (-180, 180)),
        (PATCH, 0, (0, 89), (-180, 180)),
        (PATCH, 0, (70, 80), (35, 55)),
        (PATCH, 0, (25, 35), (170, 185)),
        (PATCH, 0, (0, 40), (0, 0)),
        (PATCH, 0, (20, 20), (30, 30)),
        (SQUARE, 0, (0, 0), (0, 360)),
    ],
    ids=["no symmetry", "to grazing", "a far corner", "offset", "one plane", "one angle", "broadside"],
)
def test_table_covers_any_spread_of_angles(cell, skew, theta, phi):
    points, model = rows(cell, 400, theta, phi), Resonator(skew)
    surrogate = build("table", cell, points, model)
    assert max(angles[0].max() for angles in model.calls) < 90
    assert error(surrogate, model, points).p90_db < -40


def test_our_prediction_is_scikit_learns():
    from sklearn.svm import SVR

    nodes, x = np.arange(20.0), np.linspace(0, 19, 50)
    fit = train(Training(nodes[:, None], np.sin(nodes / 2)[:, None] + 0.3, 3.0, 0.2))[:, 0]
    theirs = SVR(C=3.0, gamma=0.2, epsilon=4e-3, tol=4e-3).fit(nodes[:, None], np.sin(nodes / 2) + 0.3)
    assert GaussianAxis(nodes, 0.2).weights(x)[1][:, 0] @ fit == pytest.approx(theirs.predict(x[:, None]))


def test_regressions_are_shared_by_the_ranks():
    sizes = []

    class Counting(Ranks):
        def map(self, function, items):
            sizes.append(len(items))
            return super().map(function, items)

    build("svr", SQUARE, rows(SQUARE), ranks=Counting())
    assert len(sizes) == 2 and min(sizes) > 1


def test_what_it_was_not_built_for_is_refused():
    surrogate = build("table", PATCH, rows())
    for values, theta in (([[5, 13]], 10), ([[5, np.nan]], 10), ([[5, 5]], 50)):
        with pytest.raises(ValueError, match="not built for"):
            surrogate.solve(values, [theta], [0])
    with pytest.raises(InputError, match='model = "mom"'):
        build("table", stacked_patches((12, 12), Stack((LAYER, LAYER)), (4, 11), 0.8).full, rows())


@pytest.mark.parametrize("kind", ["table", "svr"])
def test_ties_that_leave_a_variable_no_range_are_refused(kind):
    tied = stacked_patches((12, 12), Stack((LAYER, LAYER)), (8, 10), 0.8)
    with pytest.raises(InputError, match="hold bottom_x at 10 mm"):
        build(kind, tied.cell(tied.steering), rows())


@pytest.mark.parametrize("kind", ["table", "svr"])
def test_a_cached_surrogate_is_the_same_to_the_bit(kind):
    points, unused = rows(SQUARE), Resonator()
    fresh, cached = build(kind, SQUARE, points), build(kind, SQUARE, points, unused)
    assert not unused.calls and cached.error == fresh.error
    assert np.array_equal(cached.solve(*points, True).derivative, fresh.solve(*points, True).derivative)


def test_the_cache_tells_builds_apart(cache):
    build("table", SQUARE, rows(SQUARE))
    build("svr", SQUARE, rows(SQUARE))
    build("table", SQUARE.etched(0.01), rows(SQUARE))
    build("table", SQUARE, rows(SQUARE, theta=(0, 31)))
    build("table", SQUARE, rows(SQUARE), frequency_ghz=10.01)
    assert len(list(cache.iterdir())) == 5


@pytest.mark.parametrize("harm", ["empty", "truncate", "flip", "block"])
def test_a_damaged_or_unwritable_entry_is_built_again(cache, harm):
    points = rows()
    expected = build("table", PATCH, points).solve(*points).matrix
    (entry,) = cache.iterdir()
    data = bytearray(entry.read_bytes())
    data[5000] ^= 1
    entry.write_bytes({"empty": b"", "truncate": data[:4000]}.get(harm, data))
    if harm == "block":
        entry.unlink()
        entry.mkdir()
    model = Resonator()
    assert np.array_equal(build("table", PATCH, points, model).solve(*points).matrix, expected)
    assert model.calls and list(cache.iterdir()) == [entry]
