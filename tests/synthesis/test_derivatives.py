"""Gradients, Jacobians and the three forms of the step, against finite differences and dense algebra."""

import numpy as np
import pytest

from hpcgia.cell.corrected import CorrectedModel, LocalModel
from hpcgia.cell.model import Response
from hpcgia.synthesis.jacobian import Jacobian
from hpcgia.synthesis.steps import FORMS, MatrixFreeStep, Resources, choose_form


def jacobian_at(problem, point, scale, hold=0.0):
    return Jacobian(problem, point, [each.slopes for each in point.radiation.responses], scale, hold)


def direction(shape):
    return np.random.default_rng(2).normal(size=shape)


def test_the_gradient_matches_finite_differences_whose_error_falls_as_the_square(case):
    problem, values = case
    move = direction(values.shape)
    slope = np.vdot(problem.gradient(problem.project(values)), move)
    errors = [
        abs(
            (problem.project(values + h * move).cost - problem.project(values - h * move).cost)
            / (2 * h)
            / slope
            - 1
        )
        for h in (1e-5, 1e-6)
    ]
    assert errors[1] < 1e-5
    assert errors[1] < max(errors[0] / 20, 1e-8)


def test_the_jacobian_is_the_change_of_the_residuals_with_the_levels_released(case):
    problem, values = case
    if (
        problem.project(values).radiation.power_gradients[0] is not None
    ):  # the step leaves out the change of radiated power
        problem.apertures[0].power = lambda matrix: (1.0, 0 * matrix)
        values = values.copy()
    point, move = problem.project(values), direction(values.shape)
    jacobian = jacobian_at(problem, point, np.ones(values.shape))
    residual = np.concatenate([misfit.linearize().residual for misfit in point.misfits])
    assert residual @ residual / 2 == pytest.approx(point.cost)
    assert jacobian.transposed_times(residual) == pytest.approx(
        problem.gradient(point).ravel(), rel=1e-7, abs=1e-7
    )
    assert jacobian.release(residual.copy()) == pytest.approx(residual, abs=1e-7 * residual.max())
    other = direction(jacobian.shape[0])
    assert other @ jacobian.times(move.ravel()) == pytest.approx(
        jacobian.transposed_times(other) @ move.ravel()
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_step_of_the_dense_normal_equations(case, form, monkeypatch):
    monkeypatch.setattr(MatrixFreeStep, "TOLERANCE", 1e-10)
    monkeypatch.setattr(MatrixFreeStep, "MAX_PRODUCTS", 1000)
    problem, values = case
    scale = np.random.default_rng(3).uniform(0.5, 1, values.shape) * (direction(values.shape) < 1)
    jacobian = jacobian_at(problem, problem.project(values), scale, hold=0.3)
    dense = jacobian.release(np.column_stack([jacobian.times(unit) for unit in np.eye(values.size)]))
    gram, gradient = dense.T @ dense, direction(values.size)
    damping = 1e-3 * np.linalg.norm(gram, 2)
    expected = np.linalg.solve(gram + damping * np.eye(values.size), gradient)
    step = FORMS[form](jacobian, Resources(threads=2)).solve(damping, gradient)
    # The near field's dense rows are exact, and its transform is good to 1e-5 off the grid.
    tolerance = 1e-3 if any(each.samples.near for each in problem.sampled) else 1e-7
    assert np.linalg.norm(step - expected) < tolerance * np.linalg.norm(expected)


def test_a_form_whose_matrices_do_not_fit_is_not_chosen(case):
    problem, values = case
    jacobian = jacobian_at(problem, problem.project(values), np.ones(values.shape))
    assert choose_form(jacobian, Resources(memory_bytes=1e3)) == "matrix_free"


@pytest.mark.parametrize("kind", ["local", "corrected"])
def test_corrected_models_equal_the_truth_at_the_centre_and_have_exact_derivatives(kind, toys):
    random = np.random.default_rng(4)
    centre, angles = random.uniform(0, 1, (30, 2)), (random.uniform(0, 40, 30), random.uniform(-180, 180, 30))
    truth = toys.Resonators().solve(centre + 0.01, *angles, True)
    model = LocalModel(centre, truth)
    if kind == "corrected":
        model = CorrectedModel(toys.Resonators(), centre, truth, *angles, np.array([0.04, 0.05]))
    for found, expected in zip(model.solve(centre, *angles, True), truth, strict=True):
        assert found == pytest.approx(expected)
    at, move = centre + 0.02 * direction(centre.shape), random.normal(size=centre.shape)
    change = (
        model.solve(at + 1e-6 * move, *angles).matrix - model.solve(at - 1e-6 * move, *angles).matrix
    ) / 2e-6
    assert np.einsum("nvij,nv->nij", model.solve(at, *angles, True).derivative, move) == pytest.approx(
        change, abs=1e-6
    )


def test_the_local_model_keeps_a_lossless_cell_lossless():
    random = np.random.default_rng(5)
    start = np.linalg.qr(random.normal(size=(20, 2, 2)) + 1j * random.normal(size=(20, 2, 2)))[0]
    turn = random.normal(size=(20, 3, 2, 2)) + 1j * random.normal(size=(20, 3, 2, 2))
    slope = start[:, None] @ (turn - turn.conj().swapaxes(2, 3))
    matrix = (
        LocalModel(np.zeros((20, 3)), Response(start, slope))
        .solve(random.normal(size=(20, 3)), None, None)
        .matrix
    )
    assert matrix @ matrix.conj().swapaxes(1, 2) == pytest.approx(np.tile(np.eye(2), (20, 1, 1)))
