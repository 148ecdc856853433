"""A problem in strips against the same problem whole."""

from functools import partial

import numpy as np
import pytest

from hpcgia.antenna.aperture import SpaceFedAperture
from hpcgia.antenna.elements import lattice_elements
from hpcgia.antenna.feed import CosineFeed, Feed
from hpcgia.cell.anchored import CorrectedModel, LocalModel
from hpcgia.cell.ideal import IdealShifters
from hpcgia.cluster.residents import Residents
from hpcgia.cluster.spread import Spread
from hpcgia.cluster.team import Team
from hpcgia.goals import shapes
from hpcgia.goals.region import Region
from hpcgia.synthesis import strips
from hpcgia.synthesis.branches import BranchHopper
from hpcgia.synthesis.classical import Classical
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.levenberg import LevenbergMarquardt
from hpcgia.synthesis.strip_problem import StripProblem

NEEDS = {"min_gain_dbi": 24, "min_xpd_db": 45}
REGIONS = {
    "folded": [Region("beam", shapes.cone(15, 20, 1.5), requirements=NEEDS)],
    "wide": [Region("beam", shapes.box((-20, 40), (-25, 25)), requirements={"min_gain_dbi": 8})],
    "near and far": [
        Region("beam", shapes.cone(15, 20, 1.5), requirements=NEEDS),
        Region("zone", shapes.disc(20), (300.0,), requirements={"ripple_db": 1}),
    ],
}
ELEMENTS = lattice_elements((80, 71), (5.3, 5.1), "ellipse")


def close(found, expected, within=2e-5):
    assert np.linalg.norm(np.subtract(found, expected)) <= within * np.linalg.norm(expected)


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_ELEMENTS", 1400)


@pytest.fixture
def pair(toys):
    def pair(regions="folded", model=None, shifted=True, principle="love", polarizations=("x", "y")):
        feed = Feed(CosineFeed(9, 10), (-90, 0, 400))
        apertures = [SpaceFedAperture(ELEMENTS, feed, f, polarizations, shifted, principle) for f in (27, 29)]
        model = model or toys.Resonators()
        whole = toys.assemble(apertures, REGIONS[regions], model, np.zeros(2), np.ones(2))
        cut = StripProblem(apertures, whole.channels, whole.clock, "exact", partial(Residents, Team.alone()))
        cut.use(whole.models, whole.lower, whole.upper)
        return whole, cut, np.random.default_rng(3).uniform(0.3, 0.7, (len(ELEMENTS), 2))

    return pair


def test_strips_are_whole_rows_of_about_equal_size():
    found = strips.strips_of(ELEMENTS)
    assert np.array_equal(np.concatenate([ELEMENTS.x_mm[rows] for rows in found]), ELEMENTS.x_mm)
    assert len(found) == 3 and np.ptp([rows.stop - rows.start for rows in found]) <= 2 * 71
    assert all(ELEMENTS.x_mm[rows.start - 1] < ELEMENTS.x_mm[rows.start] for rows in found[1:])
    assert strips.strips_of(lattice_elements((40, 40), (5, 5), "rectangle")) == []


@pytest.mark.parametrize(
    ("regions", "options", "folded"),
    [
        ("folded", {}, [True]),
        ("folded", {"shifted": False, "principle": "second", "polarizations": ("rhcp",)}, [True]),
        ("wide", {}, [False]),
        ("near and far", {}, [True, False]),
    ],
)
def test_fields_derivatives_and_surveys_agree(pair, regions, options, folded):
    whole, cut, values = pair(regions, **options)
    assert [inlet._folding is not None for inlet in cut._inlets] == 2 * folded
    ours, theirs = cut.project(values), whole.project(values)
    cut.trial(values + 0.01, ours)  # the strips must not mistake a later trial for the point
    move, emphasis = np.random.default_rng(4).normal(size=values.shape), whole.first_emphasis()
    for found, expected in zip(cut.push_forward(ours, move), whole.push_forward(theirs, move), strict=True):
        close(found, expected)
    for found, expected in zip(ours.misfits, theirs.misfits, strict=True):
        close(found.fields, expected.fields)
    close(cut.gradient(ours), whole.gradient(theirs), 1e-3)
    close(cut.metric(ours), whole.metric(theirs))
    expected = np.concatenate(whole.survey_at(values, emphasis).excess_db)
    close(np.concatenate(cut.survey_at(values, emphasis).excess_db), expected)
    close(np.concatenate(cut.survey([r.matrix for r in theirs.responses], emphasis).excess_db), expected)


@pytest.mark.parametrize(
    "minimizer", [Lbfgs(), LevenbergMarquardt(0.3, "matrix_free"), LevenbergMarquardt(0.3, "rows")]
)
def test_a_minimizer_takes_the_same_step(pair, minimizer):
    whole, cut, values = pair()
    ours, theirs = (minimizer.iterate(each, each.project(values), {}).point for each in (cut, whole))
    assert theirs.cost < whole.project(values).cost
    close(ours.values - values, theirs.values - values, 0.02)


def test_the_classical_method_takes_the_same_step_with_magnitudes_of_its_own(pair):
    magnitudes = np.random.default_rng(5).uniform(0.5, 1, (len(ELEMENTS), 2))
    whole, cut, values = pair(model=IdealShifters(2, magnitudes))
    ours, theirs = (Classical(2).iterate(each, each.project(values), {}).point for each in (cut, whole))
    close(ours.values - values, theirs.values - values, 1e-3)


def test_the_same_elements_hop(pair):
    whole, cut, values = pair()
    ours, theirs = (BranchHopper().hop(each, each.project(values)).values for each in (cut, whole))
    assert np.abs(theirs - values).max() > 0.3
    assert np.mean(np.abs(ours - theirs).max(1) > 1e-6) < 0.01 * np.mean((theirs != values).any(1))


@pytest.mark.parametrize("kind", ["corrected", "local", "full wave"])
def test_models_that_belong_to_the_array_or_to_the_root(pair, toys, kind):
    whole, cut, values = pair()
    slow = type("Slow", (toys.Resonators,), {"fingerprint": lambda self: "slow"})()
    models = []
    for aperture in whole.apertures:
        angles = aperture.theta_deg, aperture.phi_deg
        truth, cheap = slow.solve(values + 0.01, *angles, True), Spread(toys.Resonators(), Team.alone())
        choices = {
            "corrected": CorrectedModel(cheap, values, truth, *angles, np.full(2, 0.1)),
            "local": LocalModel(values, truth),
            "full wave": CorrectedModel(Spread(slow, Team.alone()), values, truth, *angles, np.full(2, 0.1)),
        }
        models.append(choices[kind])
    for each in (cut, whole):
        each.use(models, values - 0.1, values + 0.1)
    assert cut._resident == (kind != "full wave")
    close(*(each.gradient(each.project(values + 0.02)) for each in (cut, whole)), 1e-3)
