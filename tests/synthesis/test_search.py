import numpy as np
import pytest

from hpcgia.antenna.farfield import FarField
from hpcgia.cell.ideal import IdealShifters
from hpcgia.goals import shapes
from hpcgia.goals.region import Region
from hpcgia.synthesis import starts
from hpcgia.synthesis.branches import change_branches
from hpcgia.synthesis.classical import Classical
from hpcgia.synthesis.correction import Correction
from hpcgia.synthesis.detuning import detune
from hpcgia.synthesis.layout import newton, scan
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.levenberg import LevenbergMarquardt
from hpcgia.synthesis.problem import SATISFIED, Assessment
from hpcgia.synthesis.search import Search
from hpcgia.synthesis.weighting import updated_weights

UNIT = IdealShifters(2, np.ones((1, 1)))


def sector(toys, model=UNIT, bounds=(-np.inf, np.inf), rule="exact", **needs):
    """A problem on 14 x 13 cells, and the phases of its first shaped start."""
    regions = [Region("beam", toys.BEAM, requirements=needs or {"gain_dbi": 14, "ripple_db": 1.5})]
    regions.append(Region("rest", toys.REST, requirements={"max_gain_dbi": 3}))
    (aperture,) = apertures = toys.reflectarray(cells=(14, 13))
    problem = toys.assemble(apertures, regions, model, *bounds, rule)
    eikonal = starts.shaped(aperture, starts.Demand([problem.sampled[0].samples], [0, 1]))[0]
    return problem, starts.phases(aperture, [eikonal] * 2)


def gains(aperture, matrix):
    """Copolar dBi over the beam, at directions that no search has seen."""
    u, v = np.sin(np.radians(np.random.default_rng(0).uniform([5, -12], [30, 12], (500, 2)))).T
    return 20 * np.log10(np.abs(FarField(aperture, u, v).forward(aperture.sources(matrix))[:, 0]))


def laid_out(toys, aperture, phases):
    def solve(sizes, derivatives):
        return toys.Resonators().solve(sizes, aperture.theta_deg, aperture.phi_deg, derivatives)

    sizes = np.full(phases.shape, 0.5)
    for port in range(2):
        sizes[:, port] = scan(solve, sizes, port, phases[:, port], np.linspace(0, 1, 24))
    return newton(solve, sizes, phases, np.zeros(2), np.ones(2), np.full(2, 0.05), 4), solve


@pytest.mark.parametrize(
    "minimizer",
    [
        Lbfgs(),
        LevenbergMarquardt(0.3, "tables"),
        LevenbergMarquardt(0, "rows"),
        LevenbergMarquardt(0, "matrix_free"),
        Classical(2),
    ],
    ids=["lbfgs", "gia", "lm by rows", "lm by transforms", "classical"],
)
def test_each_minimizer_meets_a_sector_mask(toys, minimizer):
    problem, phases = sector(toys)
    search = Search(problem, minimizer, 2000, patience=20)
    state = search.run(search.start(phases))
    found = gains(problem.apertures[0], UNIT.solve(state.best, None, None).matrix)
    assert np.abs(found - 14).max() <= 0.75


@pytest.mark.parametrize("minimizer", [Lbfgs(), LevenbergMarquardt(0.3)])
def test_bounds_hold_and_a_frozen_variable_stays(toys, minimizer):
    problem, phases = sector(toys)
    room = np.where(np.arange(len(phases))[:, None] % 3, 0.1, 0.0)
    problem.use([UNIT], phases - room, phases + room)
    search = Search(problem, minimizer, 12)
    moved = np.abs(search.run(search.start(phases)).values - phases)
    assert (moved <= room + 1e-12).all()
    assert moved.max() == pytest.approx(0.1)


def test_maximizing_goes_past_the_requirement_and_keeps_the_others(toys):
    problem, phases = sector(toys, min_gain_dbi=10)
    plain, greedy = (Search(problem, Lbfgs(), 3000, maximize) for maximize in (None, "gain"))
    best = [search.run(search.start(phases)).best for search in (plain, greedy)]
    matrices = [UNIT.solve(values, None, None).matrix for values in best]
    least = [gains(problem.apertures[0], matrix).min() for matrix in matrices]
    assert least[1] > least[0] + 3
    rows = problem.assess(matrices[1:], problem.first_weights()).rows
    assert max(row["violation_db"] for row in rows) < 0.02


def test_requirements_that_clash_settle_on_the_least_worst_miss(toys):
    """A ceiling 2 dB under a floor must be missed by 1 dB; least squares gives up the smaller region."""
    problem, phases = sector(toys)
    floor = Region("floor", toys.BEAM, requirements={"min_gain_dbi": 12})
    ceiling = Region("ceiling", shapes.cone(18, 0, 2), requirements={"max_gain_dbi": 10})
    problem = toys.assemble(problem.apertures, [floor, ceiling], UNIT)
    misses = []
    for reweigh in (True, False):
        search = Search(problem, Lbfgs(), 2000, patience=200, reweigh=reweigh)
        state, late = search.start(phases), []
        while not state.done:
            state = search.step(state)
            late += [state.violation_db] * (state.iteration > 1000)
        misses.append(min(late))  # the miss swings from round to round, and differently on each processor
    assert 1 <= misses[0] < 1.15 and misses[1] > 1.3


def test_weight_moves_to_the_worst_samples_and_not_to_all_that_miss(toys):
    problem, _ = sector(toys)
    weights = np.full_like(problem.first_weights(), 5)
    excess = np.linspace(0.5, 1, len(weights)) + np.concatenate(
        [np.full(len(bound.sample), SATISFIED * bound.inset_db) for bound in problem.bounds]
    )
    for _ in range(60):
        weights = updated_weights(
            problem, weights, Assessment([], 1.0, 1.0, 1.0, problem.split(excess)), stagnant=True
        )
    assert weights[-1] > 20 and (weights[: len(weights) // 2] == 1).all()


def test_a_pencil_start_peaks_where_it_aims_in_both_polarizations(toys):
    (aperture,) = toys.reflectarray(cells=(30, 30))
    matrix = UNIT.solve(starts.phases(aperture, [starts.pencil(0.2, -0.1)] * 2), None, None).matrix
    u, v = (grid.ravel() for grid in np.meshgrid(np.linspace(0.18, 0.22, 41), np.linspace(-0.12, -0.08, 41)))
    peaks = np.abs(FarField(aperture, u, v).forward(aperture.sources(matrix))[:, 0]).argmax(1)
    assert u[peaks] == pytest.approx(0.2, abs=2.1e-3) and v[peaks] == pytest.approx(-0.1, abs=2.1e-3)


def test_a_shaped_start_leaves_no_null_in_a_beam_many_beamwidths_wide(toys):
    (aperture,) = apertures = toys.reflectarray(cells=(60, 60))
    problem = toys.assemble(apertures, [Region("beam", toys.BEAM, requirements={"min_gain_dbi": 15})], UNIT)
    eikonal = starts.shaped(aperture, starts.Demand([problem.sampled[0].samples], [0]))[0]
    shaped, pencil = (
        gains(aperture, UNIT.solve(starts.phases(aperture, [each] * 2), None, None).matrix)
        for each in (eikonal, starts.pencil(0.3, 0))
    )
    assert np.percentile(shaped, 2) > 5 > np.percentile(pencil, 20)


def test_the_layout_matches_the_phases_on_the_middle_branch(toys):
    (aperture,) = toys.reflectarray()
    phases = np.random.default_rng(0).uniform(-30, 30, (len(aperture.elements), 2))
    sizes, solve = laid_out(toys, aperture, phases)
    assert solve(sizes, False).matrix[:, [0, 1], [0, 1]] == pytest.approx(np.exp(1j * phases), abs=1e-6)
    assert np.abs(sizes - 0.5).max() <= 0.2 + 1e-9


def test_a_change_of_branches_lowers_the_crosspolar_cost_and_keeps_the_phases(toys):
    problem, phases = sector(
        toys, toys.Resonators(), (np.zeros(2), np.ones(2)), min_gain_dbi=10, min_xpd_db=45
    )
    sizes, solve = laid_out(toys, problem.apertures[0], phases)
    point = problem.project(sizes)
    reached = change_branches(problem, point, 0)
    assert reached.cost < 0.7 * point.cost
    assert solve(reached.values, False).matrix[:, [0, 1], [0, 1]] == pytest.approx(
        np.exp(1j * phases), abs=1e-4
    )


@pytest.mark.parametrize("cheap", [True, False], ids=["corrected model", "local model"])
def test_the_correction_meets_the_mask_on_the_truth_where_the_cheap_model_errs(toys, cheap):
    class Truth:
        def solve(self, values, theta_deg, phi_deg, derivatives=False):
            return toys.Resonators().solve(
                values + 0.04 * np.sin(phi_deg)[:, None], theta_deg, phi_deg, derivatives
            )

    problem, phases = sector(toys)
    aperture = problem.apertures[0]
    sizes, _ = laid_out(toys, aperture, phases)
    search = Search(problem, Lbfgs(), 5000)
    models = (lambda: [toys.Resonators()]) if cheap else None
    correction = Correction(search, [[Truth()]], models, np.zeros(sizes.shape), np.ones(sizes.shape))
    searched, state = correction.start(search.start(sizes))
    while not state.done:
        searched, state = correction.full_wave_pass(searched, state)
        searched = correction.search_from(state).run(searched) if state.matrices is not None else searched
    before, after = (Truth().solve(x, aperture.theta_deg, aperture.phi_deg) for x in (sizes, state.best))
    assert after.matrix == pytest.approx(state.best_matrices[0])
    assert (
        np.abs(gains(aperture, after.matrix) - 14).max()
        <= 0.75
        < np.abs(gains(aperture, before.matrix) - 14).max()
    )


def test_only_cells_on_a_spike_are_moved_and_they_land_off_it():
    def spiky(values, elements=None):
        return 1 + 100 / (1 + ((values[:, 1] - 0.5) / 0.001) ** 2)

    values = np.random.default_rng(0).uniform(0.1, 0.4, (100, 2))
    values[[7, 42], 1] = 0.5, 0.501
    moved, new = detune(
        3, spiky, values, np.outer(spiky(values), [0.1, 1]), np.zeros((100, 2)), np.ones((100, 2))
    )
    assert sorted(moved) == [7, 42]
    assert (spiky(new) < 3).all() and np.abs(new - values[moved]).max() < 0.026
