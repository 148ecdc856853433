"""Each projection lands in its set, and a second one changes nothing."""

import numpy as np
import pytest

from hpcgia.cell.ideal import IdealShifters
from hpcgia.goals import shapes
from hpcgia.goals.region import Region
from hpcgia.synthesis.classical import Classical, clipping, project_aperture


def random_fields(seed, shape):
    random = np.random.default_rng(seed)
    return 3 * (random.normal(size=shape) + 1j * random.normal(size=shape))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", ["fixed", "exact", "norm_2", "norm_inf", "norm_1", "maxima"])
def test_the_forward_projection_lands_in_the_mask(toys, rule, seed):
    beam = {"ripple_db": 2, **({"gain_dbi": 10, "max_crosspolar_dbi": 0} if rule == "fixed" else {})}
    rest = {"max_gain_dbi": 2} if rule in ("fixed", "exact") else {"max_relative_db": -12}
    regions = [
        Region("beam", toys.BEAM, requirements=beam),
        Region("rest", toys.REST, requirements=rest, reference=("beam",)),
    ]
    rule = "exact" if rule == "fixed" else rule
    (sampled,) = toys.assemble(toys.reflectarray(), regions, IdealShifters(), rule=rule).sampled
    fields = random_fields(seed, (2, 2, len(sampled.subset)))
    misfit = sampled.misfit(fields, rule, None)
    projected = fields + clipping(misfit)

    assert np.angle(projected / fields) == pytest.approx(0, abs=1e-9)
    level = 20 * np.log10(np.abs(projected))
    inside = np.isin(sampled.subset, sampled.samples.members["beam"])
    for copolar, crosspolar in level:
        assert np.ptp(copolar[inside]) <= 2
        assert copolar[~inside].max() <= rest.get("max_gain_dbi", copolar[inside].max() - 12)
        if "gain_dbi" in beam:
            assert np.abs(copolar[inside] - 10).max() <= 1 and crosspolar[inside].max() <= 0
    again = sampled.misfit(projected, "held" if rule == "maxima" else rule, misfit.levels)
    assert np.abs(clipping(again)).max() < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_onto_a_phase_mask_lands_in_it(toys, seed):
    region = Region("zone", shapes.disc(12), (60.0,), requirements={"phase_ripple_deg": 20})
    (sampled,) = toys.assemble(toys.reflectarray(["x"]), [region], IdealShifters()).sampled
    fields = np.exp(1j * np.random.default_rng(seed).uniform(2.5, 3.5, (1, 2, len(sampled.subset))))
    projected = fields + clipping(sampled.misfit(fields, "exact", None))
    assert np.degrees(np.ptp(np.angle(projected[0, 0] * np.exp(-3j)))) <= 20
    assert np.abs(projected) == pytest.approx(1)
    assert np.abs(clipping(sampled.misfit(projected, "exact", None))).max() < 1e-9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("least, free_scale", [(None, False), (0.7, False), (0.7, True), (0.0, True)])
@pytest.mark.parametrize("change", [np.inf, 0.5])
def test_the_aperture_projection_keeps_the_range_and_the_phase_limit(seed, least, free_scale, change):
    origin = np.random.default_rng(seed).uniform(-20, 20, (50, 2))
    near, lower, upper = origin, origin - change, origin + change
    if least is not None:
        ones = np.ones((50, 2))
        near, lower, upper = (
            np.hstack([near, ones]),
            np.hstack([lower, least * ones]),
            np.hstack([upper, ones]),
        )
    wanted = random_fields(seed, (50, 2)) / 4

    def excitation(values):
        return np.exp(1j * values[:, :2]) * (1 if least is None else values[:, 2:])

    values = project_aperture(wanted, near, lower, upper, free_scale)
    assert ((lower <= values) & (values <= upper)).all()
    turned = np.abs(np.angle(wanted * np.exp(-1j * origin)))
    assert np.abs(np.angle(excitation(values) / wanted)) == pytest.approx(
        np.maximum(turned - change, 0), abs=1e-9
    )
    assert project_aperture(excitation(values), values, lower, upper, free_scale) == pytest.approx(values)


@pytest.mark.parametrize("needs", [{}, {"min_xpd_db": 30}])
def test_a_search_finds_the_crosspolar_near_field_only_where_it_is_bounded(toys, needs):
    regions = [Region("zone", shapes.disc(12), (60.0,), requirements={"ripple_db": 1} | needs)]
    (sampled,) = toys.assemble(toys.reflectarray(), regions, IdealShifters()).sampled
    matrix = random_fields(0, (len(sampled.aperture.elements), 2, 2))
    fine = sampled.fine_fields(matrix)[:, :, sampled.subset]
    assert fine.all()
    assert sampled.forward(matrix) == pytest.approx(fine * [[1], [bool(needs)]], abs=1e-4 * abs(fine).max())


def test_the_classical_method_follows_a_change_of_variables_or_bounds(toys):
    regions = [Region("beam", toys.BEAM, requirements={"ripple_db": 1})]
    problem = toys.assemble(toys.reflectarray(["x"]), regions, IdealShifters(2))
    kept, values = Classical(2), np.ones((len(problem.illumination), 4))
    for change in ("none", "none", "variables", "bounds", "none"):
        if change == "variables":
            values = values + np.array([2 * np.pi, 0, 0, 0])
        if change == "bounds":
            problem.use(problem.operator.models, np.array([-1, -1, 0.5, 0.5]), np.ones(4))
        point = problem.project(values)
        fresh, values = (each.iterate(problem, point, {})[0].values for each in (Classical(2), kept))
        assert np.array_equal(values, fresh)
