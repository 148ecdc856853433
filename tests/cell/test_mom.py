"""The solver against laws of physics, closed forms, finite differences and a plain Floquet sum."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import jv

from hpcgia.cell.basis import LEVELS
from hpcgia.cell.catalogue import Rectangle, Variable, eight_dipoles, patch, rectangles, stacked_patches
from hpcgia.cell.discretization import Discretizer
from hpcgia.cell.geometry import Cell
from hpcgia.cell.layers import Layer, Stack
from hpcgia.cell.mom import MomModel
from hpcgia.errors import InputError
from hpcgia.units import wavelength_mm, wavenumber

STACK = Stack((Layer(1.5, 2.2, 0.002), Layer(2.4, 2.6, 0.01)))
AIR = Stack((), ground=False)
NO_VALUES = np.empty((1, 0))


def fixed_cell(period, stack, interfaces, shapes):
    base = np.array(shapes, float).reshape(-1, 4)
    none = np.empty(0)
    return Cell(period, stack, (), none, none, np.array(interfaces, int), base, np.empty((len(base), 4, 0)))


def random_lossless_cell(random, ground):
    while True:
        layers = tuple(
            Layer(random.uniform(0.6, 3), random.uniform(1, 5)) for _ in range(random.integers(ground, 4))
        )
        stack, period, count = Stack(layers, ground), random.uniform(8, 12, 2), random.integers(1, 4)
        shapes = np.c_[
            random.uniform(-6, 6, (count, 2)), period * random.uniform(0.15, 0.95, (count, 2)) ** 2
        ]
        cell = fixed_cell(tuple(period), stack, random.integers(stack.interface_count, size=count), shapes)
        if cell.least_gap_mm(NO_VALUES) > 0.3:
            return cell


def sliding_cell():
    """Every centre and size of a patch and of a strip is a variable, and a third rectangle is fixed."""
    middles = [0.5, -0.3, 6, 5, 5.5, 4.5, 0.4, 7]
    variables = [Variable(f"v{i}", middle - 0.1, middle + 0.1) for i, middle in enumerate(middles)]
    shapes = [
        Rectangle(0, ("v0", "v1"), ("v2", "v3")),
        Rectangle(1, (0.5, 2), (7, 0.4)),
        Rectangle(0, ("v4", "v5"), ("v6", "v7")),
    ]
    return rectangles((11, 12), replace(STACK, ground=False), variables, shapes, ("v2", "v3")).full


def random_rows(cell, count):
    random = np.random.default_rng(5)
    values = random.uniform(cell.lower, cell.upper, (count, len(cell.names)))
    return values, random.uniform(0, 40, count), random.uniform(-180, 180, count)


def power_waves(matrix, theta_deg, phi_deg):
    """A tangential matrix in the basis of TM and TE waves of unit power."""
    root, cos, sin = (
        np.sqrt(np.cos(np.radians(theta_deg))),
        np.cos(np.radians(phi_deg)),
        np.sin(np.radians(phi_deg)),
    )
    change = np.array([[cos / root, sin / root], [-sin * root, cos * root]])
    return change @ matrix[0] @ np.linalg.inv(change)


@pytest.mark.parametrize("ground", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_lossless_cells_conserve_power_and_are_reciprocal(seed, ground):
    random = np.random.default_rng(seed)
    model = MomModel(random_lossless_cell(random, ground), 12, ["draft", "standard"][seed % 2])
    theta, phi = random.uniform(0, 80), random.uniform(-180, 180)
    reflected = power_waves(model.solve(NO_VALUES, theta, phi).matrix, theta, phi)
    passed = power_waves(model.transmit(NO_VALUES, theta, phi).matrix, theta, phi)
    np.testing.assert_allclose(
        reflected.conj().T @ reflected + passed.conj().T @ passed, np.eye(2), atol=1e-9
    )
    backward = power_waves(model.solve(NO_VALUES, theta, phi + 180).matrix, theta, phi)
    np.testing.assert_allclose(backward, reflected.T, atol=1e-9)


@pytest.mark.parametrize("ground", [True, False])
@pytest.mark.parametrize("theta", [0, 35, 85])
@pytest.mark.parametrize("metal", [[], [0, 0, 1e-3, 1e-3]])
def test_a_bare_slab_follows_fresnel(metal, theta, ground):
    eps, cos = 3 * (1 - 0.02j), np.cos(np.radians(theta))
    inside = np.sqrt(eps - 1 + cos**2)
    surface = np.array([(inside - eps * cos) / (inside + eps * cos), (cos - inside) / (cos + inside)])
    echo = (-1 if ground else -surface) * np.exp(-2j * wavenumber(12) * inside * 2.5)
    stack = Stack((Layer(1, 3, 0.02), Layer(1.5, 3, 0.02)), ground)
    matrix = (
        MomModel(fixed_cell((9, 10), stack, [0] * bool(metal), metal), 12).solve(NO_VALUES, theta, 25).matrix
    )
    expected = np.diag((surface + echo) / (1 + surface * echo))
    np.testing.assert_allclose(power_waves(matrix, theta, 25), expected, atol=1e-8)


def test_the_levels_converge_on_random_cells():
    random, errors = np.random.default_rng(7), []
    for index in range(40):
        cell = random_lossless_cell(random, ground=bool(index % 2))
        frequency, theta, phi = random.uniform([10, 0, -180], [16, 50, 180])
        *coarser, fine = (
            MomModel(cell, frequency, level).solve(NO_VALUES, theta, phi).matrix for level in LEVELS
        )
        errors.append(np.abs(coarser - fine).max(axis=(1, 2, 3)))
    medians, worst = np.median(errors, axis=0), np.max(errors, axis=0)
    print(f"draft and standard against fine: medians {medians.round(4)}, worst {worst.round(4)}")
    assert medians[1] < medians[0] < 0.07
    assert worst[1] < 0.03


def plain_floquet_sum(cell, frequency_ghz, theta, phi, basis):
    """R for metal on both faces of one slab in air, from windowed sums extrapolated in log(M) / M."""
    k0, (layer,) = wavenumber(frequency_ghz), cell.stack.layers
    incident = -k0 * np.sin(np.radians(theta)) * np.array([np.cos(np.radians(phi)), np.sin(np.radians(phi))])
    middle = 300
    steps = np.arange(-middle, middle + 1)
    k = incident[:, None] + 2 * np.pi * steps / np.array(cell.period_mm)[:, None]
    vector = np.array(np.meshgrid(*k, indexing="ij"))
    square = (vector**2).sum(axis=0)
    air, slab = np.sqrt(square - k0**2 + 0j), np.sqrt(square - layer.permittivity * k0**2)
    half = np.tanh(slab * layer.thickness_mm / 2)
    along = vector[:, None] * vector / square
    green, admittance = 0, 0
    for outer, inner, dyad in [
        (air / (1j * k0), slab / (1j * k0), np.eye(2)[..., None, None] - along),
        (1j * k0 / air, 1j * k0 * layer.permittivity / slab, along),
    ]:
        even, odd = 1 / (outer + inner * half), 1 / (outer + inner / half)
        green = green + np.array([even + odd, even - odd])[:, None, None] / 2 * dyad
        admittance = admittance + (outer * dyad)[..., middle, middle]

    runs = []
    for face, shape, starts in zip(cell.interfaces, cell.base, basis.runs[0], strict=True):
        for d in range(2):
            orders = basis.orders[starts[d] : starts[d + 1]]
            x, y = (
                jv(orders[:, a, None], k[a] * shape[2 + a] / 2) * np.exp(1j * k[a] * shape[a]) for a in (0, 1)
            )
            runs.append((face, d, x / k[0] if d == 0 else x, y / k[1] if d == 1 else y))

    def system(limit):
        window = np.exp(-((steps / limit) ** 4))

        def block(first, second):
            x, y = (first[a].conj()[:, None] * second[a] * window for a in (2, 3))
            return (np.tensordot(x, green[abs(first[0] - second[0]), first[1], second[1]], 1) * y).sum(
                axis=-1
            )

        return np.block([[block(first, second) for second in runs] for first in runs])

    limits = np.array([80.0, 110, 150])
    shares = np.linalg.solve([np.ones(3), 1 / limits, np.log(limits) / limits], [1, 0, 0])
    matrix = sum(share * system(limit) for share, limit in zip(shares, limits, strict=True))
    specular = green[..., middle, middle]
    spectrum = np.concatenate([x[:, middle] * y[:, middle] for _, _, x, y in runs])
    links = np.concatenate([np.tile(specular[face, d], (len(x), 1)) for face, d, x, _ in runs])
    currents = np.linalg.solve(matrix, spectrum.conj()[:, None] * links @ (2 * admittance))
    return specular[0] @ (2 * admittance) - np.eye(2) - (links.T * spectrum) @ currents


def test_the_accelerated_sums_match_a_plain_floquet_sum():
    stack = Stack((Layer(1.6, 3, 0.01),), ground=False)
    cell = fixed_cell((10, 11), stack, [0, 1], [[1, -0.5, 8.2, 0.8], [-2, 1, 0.8, 8.5]])
    basis = Discretizer(cell, 12, "standard").covering(cell.extremes).basis
    expected = plain_floquet_sum(cell, 12, 33, 50, basis)
    assert np.abs(expected).min() > 0.03
    error = np.abs(MomModel(cell, 12).solve(NO_VALUES, 33, 50).matrix[0] - expected).max()
    print(f"against a plain Floquet sum: {error:.1e}")
    assert error < 5e-4


@pytest.mark.parametrize(
    ("cell", "accuracy", "method"),
    [
        (eight_dipoles((12, 12), STACK, 0.5, 2.5, (4, 11)).cell(["tx", "ty"]), "draft", "solve"),
        (eight_dipoles((12, 12), STACK, 0.5, 2.5, (4, 11)).full, "standard", "solve"),
        (stacked_patches((12, 12), STACK, (2, 11), 0.8).full, "standard", "solve"),
        (sliding_cell(), "draft", "solve"),
        (sliding_cell(), "standard", "transmit"),
        (sliding_cell(), "fine", "solve"),
    ],
)
def test_derivatives_match_finite_differences(cell, accuracy, method):
    solve = getattr(MomModel(cell, 12.5, accuracy), method)
    values, theta, phi = random_rows(cell, 2)
    values, theta[0] = 0.8 * values + 0.1 * (cell.lower + cell.upper), 0
    derivative = solve(values, theta, phi, derivatives=True).derivative

    def error(step):
        steps = step * np.eye(len(cell.names))
        differences = [
            solve(values + d, theta, phi).matrix - solve(values - d, theta, phi).matrix for d in steps
        ]
        return np.abs(np.stack(differences, axis=1) / (2 * step) - derivative).max()

    assert error(1e-5) < 2e-6 * np.abs(derivative).max()
    assert error(0.02) / error(0.01) == pytest.approx(4, rel=0.1)


def test_a_row_does_not_depend_on_its_batch():
    cell = eight_dipoles((12, 12), STACK, 0.5, 2.5, (4, 11)).cell(["tx", "ty"])
    model, (values, theta, phi) = MomModel(cell, 12.5), random_rows(cell, 6)
    values[1], values[4] = (11.9, 5), (0.3, 2)
    together = model.solve(values, theta, phi, derivatives=True)
    assert np.array_equal(model.solve(values, theta, phi).matrix, together.matrix)
    for row in reversed(range(6)):
        alone = pickle.loads(pickle.dumps(model)).solve(
            values[[row]], theta[[row]], phi[[row]], derivatives=True
        )
        assert np.array_equal(alone.matrix[0], together.matrix[row])
        assert np.array_equal(alone.derivative[0], together.derivative[row])
    assert model.solve(values[:0], theta[:0], phi[:0], derivatives=True).derivative.shape == (0, 2, 2, 2)


def test_moving_or_repeating_the_lattice_changes_nothing():
    def matrix(period, *shapes):
        return (
            MomModel(fixed_cell(period, STACK, [1] * len(shapes), shapes), 12).solve(NO_VALUES, 25, 40).matrix
        )

    expected = matrix((10, 10), [0, 0, 7, 6])
    np.testing.assert_allclose(matrix((10, 10), [3, -24, 7, 6]), expected, atol=1e-10)
    np.testing.assert_allclose(matrix((20, 10), [0, 0, 7, 6], [10, 0, 7, 6]), expected, atol=5e-4)


@pytest.mark.parametrize("stack", [AIR, Stack((Layer(2, 1),)), STACK])
def test_normal_and_grazing_modes_give_the_limit_of_their_neighbours(stack):
    period = wavelength_mm(12)
    model = MomModel(patch((period, period / 1.5), stack, (8, 10)).full, 12)
    values, theta, phi = np.full((3, 2), 9.0), np.array([0, 30, 90]), np.array([0, 90, 0])
    exact, near = model.solve(values, theta, phi, True), model.solve(values, theta - 1e-7, phi, True)
    np.testing.assert_allclose(exact.matrix, near.matrix, atol=1e-3, equal_nan=False)
    assert np.isfinite(exact.derivative).all()


def test_bad_input_is_refused_and_unresolved_gaps_are_reported(caplog):
    cell = patch((7, 7), STACK, (2, 5)).full
    with pytest.raises(InputError, match="draft, standard, fine"):
        MomModel(cell, 12, "best")
    model = MomModel(cell, 12, "draft")
    with pytest.raises(InputError, match="row 1"):
        model.solve([[3, -1]], [0], [0])
    with pytest.raises(InputError, match="overlap"):
        model.solve([[3, 7.5]], [0], [0])
    with pytest.raises(InputError, match="angles"):
        model.solve([[3, 3]], [np.nan], [0])
    model.solve([[6.9, 3]], [0], [0])
    assert not caplog.text
    model.solve([[6.999, 3]], [0], [0])
    assert "gap under 0.014 mm" in caplog.text


def test_fingerprints_tell_models_apart():
    cell = patch((7, 7), STACK, (2, 5)).full
    models = [MomModel(cell, 12), MomModel(cell, 12.0), MomModel(cell, 13), MomModel(cell, 12, "fine")]
    assert len({model.fingerprint() for model in models}) == 3
