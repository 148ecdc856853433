import pickle
from dataclasses import replace

import numpy as np
import pytest

from hpcgia.cell.sweep import Sweep, SweepModel
from hpcgia.errors import InputError
from hpcgia.units import wavenumber


def cell(frequency, theta, phi, a, b):
    """Mirror-symmetric, with over a turn of phase; b sets the X phase and a the Y phase."""
    u, v = (np.sin(np.radians(theta)) * f(np.radians(phi)) for f in (np.cos, np.sin))
    xx = (1 - 0.01 * b) * np.exp(-1j * (0.25 * frequency * b + 0.1 * a + u**2))
    yy = 0.97 * np.exp(-1j * (0.25 * frequency * a + 0.5 * np.sin(a) + v**2))
    cross = 0.4 * u * v * np.exp(-0.3j * (a + b))
    return np.stack([xx, cross, 2 * cross, yy], axis=-1).reshape(*xx.shape, 2, 2)


def swept(frequencies=(9, 10, 11), theta=(0, 10, 20, 30, 40), phi=range(0, 360, 20), above_mm=0.0):
    axes = [np.array(axis, float) for axis in (frequencies, theta, phi, *[np.linspace(1, 4, 7)] * 2)]
    grid = np.meshgrid(*axes, indexing="ij")
    delay = np.exp(-2j * wavenumber(grid[0]) * above_mm * np.cos(np.radians(grid[1])))
    return Sweep("s.csv", ("a", "b"), tuple(axes[3:]), *axes[:3], cell(*grid) * delay[..., None, None], True)


def rows(phi=(-180, 180)):
    random = np.random.default_rng(0)
    return random.uniform(1, 4, (200, 2)), random.uniform(0, 40, 200), random.uniform(*phi, 200)


def error(model, frequency, values, theta, phi):
    return np.abs(model.solve(values, theta, phi).matrix - cell(frequency, theta, phi, *values.T)).max()


@pytest.mark.parametrize("phi", [range(0, 360, 20), range(0, 91, 15), range(0, 181, 15), range(180, 271, 15)])
def test_interpolates_in_size_angle_and_frequency(phi):
    model = SweepModel(swept(phi=phi), 10.4)
    assert error(model, 10.4, *rows()) < 2e-3
    assert model.steering == ("b", "a") and model.has_angles and model.has_frequencies
    assert any("mirror" in sentence for sentence in model.limitations()) == (len(phi) != 18)


def test_an_arc_of_phi_may_pass_through_zero():
    model = SweepModel(swept(phi=(0, 20, 40, 320, 340)), 10)
    assert error(model, 10, *rows(phi=(-40, 40))) < 5e-3
    with pytest.raises(InputError, match=r"phi = 50 degrees.*covers -40 to 40"):
        model.solve([[2, 2]], [10], [50])


def test_an_unsymmetric_quadrant_is_not_mirrored():
    sweep = swept(phi=(0, 45, 90))
    with pytest.raises(InputError, match="phi = 120"):
        SweepModel(replace(sweep, matrix=sweep.matrix + 0.1), 10).solve([[2, 2]], [10], [120])


def test_reference_shift_brings_the_phase_to_the_surface():
    assert error(SweepModel(swept(above_mm=60), 9.5, reference_shift_mm=60), 9.5, *rows()) < 2e-3


def test_a_phase_that_does_not_unwrap_is_interpolated_in_the_complex_plane():
    sweep = swept(frequencies=[10], theta=[0], phi=[0])
    vortex = (sweep.sizes_mm[0][:, None] - 2.2 + 1j * (sweep.sizes_mm[1] - 2.7)) / 3
    model = SweepModel(replace(sweep, matrix=vortex[None, None, None, ..., None, None] * np.eye(2)), 10)
    values, theta, phi = rows()
    assert model.solve(values, theta, phi).matrix[:, 0, 0] == pytest.approx(
        (values - [2.2, 2.7]) @ [1, 1j] / 3
    )


def test_derivatives_match_finite_differences():
    model = pickle.loads(pickle.dumps(SweepModel(swept(), 10)))
    values, *angles = rows()
    derivative = model.solve(values, *angles, derivatives=True).derivative
    for variable, step in enumerate(1e-5 * np.eye(2)):
        change = model.solve(values + step, *angles).matrix - model.solve(values - step, *angles).matrix
        assert derivative[:, variable] == pytest.approx(change / 2e-5, abs=1e-7)


def test_what_lies_outside_the_sweep_is_refused():
    with pytest.raises(InputError, match=r"s\.csv.*12 GHz.*9 to 11"):
        SweepModel(swept(), 12)
    with pytest.raises(InputError, match="only at 10 GHz"):
        SweepModel(swept(frequencies=[10]), 10.1)
    with pytest.raises(InputError, match="give its unit"):
        SweepModel(replace(swept(), frequencies_ghz=np.array([900, 1000, 1100])), 1000)
    model = SweepModel(swept(), 10)
    with pytest.raises(InputError, match="theta = 41 degrees"):
        model.solve([[2, 2]], [41], [0])
    with pytest.raises(InputError, match=r"b = 4\.5 mm"):
        model.solve([[2, 4.5]], [10], [0])


def test_one_angle_serves_all_and_says_so():
    model = SweepModel(swept(theta=[0], phi=[0]), 10)
    assert model.solve([[2, 3]], [35], [70]).matrix[0] == pytest.approx(cell(10, 0, 0, np.array(2), 3))
    assert "single angle of incidence" in model.limitations()[0]


@pytest.mark.parametrize("angles", [{"theta": [20]}, {"phi": [30]}, {"phi": [0, 90]}])
def test_too_few_angles_cannot_predict_crosspolar_figures(angles):
    model = SweepModel(swept(**angles), 10)
    assert not model.has_angles and "XPD" in model.limitations()[0]


def test_a_full_sweep_has_no_limitations_until_it_is_coarse():
    assert SweepModel(swept(), 10).limitations() == []
    assert "phase steps by" in SweepModel(swept(frequencies=[20]), 20).limitations()[0]


def test_frequencies_too_far_apart_to_interpolate_are_noted():
    sweep = swept(frequencies=[8, 12])
    assert SweepModel(sweep, 8).limitations() == []
    between = SweepModel(sweep, 10)
    assert error(between, 10, *rows()) > 0.5
    assert "frequencies around 10 GHz" in between.limitations()[0]
