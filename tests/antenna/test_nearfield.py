import numpy as np
import pytest

from hpcgia.antenna.convolution import Convolution
from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.nearfield import NearField, point_grid
from hpcgia.antenna.spherical_waves import DirectSum
from hpcgia.errors import InputError
from tests.antenna import cases
from tests.antenna.cases import APERTURES, K, error, noise, space_fed


def discs(aperture, spacing_mm, planes, radius_mm=60, rim=300):
    """x, y, z and the grid: on each plane, an off-centre disc of grid points and its rim."""
    step, origin = grid = point_grid(aperture.elements, spacing_mm)
    x, y = np.mgrid[-60:61, -60:61].reshape(2, -1) * step[:, None] + origin[:, None]
    inside, phi = np.hypot(x - 9, y + 4) < radius_mm, np.linspace(0, 6.2, rim)
    x, y = np.r_[x[inside], 9 + radius_mm * np.cos(phi)], np.r_[y[inside], radius_mm * np.sin(phi) - 4]
    return np.repeat(x, len(planes)), np.repeat(y, len(planes)), np.tile(planes, len(x)), grid


def direct(aperture, matrix, x, y, z):
    """Each cell's E_theta and E_phi by the second principle, turned to x and y and summed."""
    fields = []
    for pol, name in enumerate(aperture.polarizations):
        ex = ey = 0
        for place, e, _ in cases.outgoing(aperture, matrix, pol):
            offset = np.column_stack([x, y, z])[:, None] - place
            r = np.linalg.norm(offset, axis=2)
            u, v, w = offset.transpose(2, 0, 1) / r
            c, s = np.cos(np.arctan2(v, u)), np.sin(np.arctan2(v, u))
            wave = 1j * K * np.exp(-1j * K * r) / (2 * np.pi * r) * cases.cell_factor(aperture, u, v)
            e_theta, e_phi = wave * (e[:, 0] * c + e[:, 1] * s), -wave * w * (e[:, 0] * s - e[:, 1] * c)
            ex, ey = (
                ex + (e_theta * w * c - e_phi * s).sum(axis=1),
                ey + (e_theta * w * s + e_phi * c).sum(axis=1),
            )
        fields.append(cases.co_and_cross(name, ex, ey))
    return np.array(fields) * 1000 / np.sqrt(4 * np.pi)


@pytest.mark.parametrize(
    ("options", "spacing_mm", "planes", "exact", "kinds"),
    [
        ({"shifted": True}, 5, [90, 140], False, {Convolution}),
        ({"shifted": True, "polarizations": ("rhcp",)}, 2.5, [90], True, {Convolution, DirectSum}),
        ({"feed_mm": (0, 0, -60), "polarizations": ("y",)}, 6, [40], False, {Convolution}),
        ({"polarizations": ("x",)}, 12, [100], True, {Convolution, DirectSum}),
        ({"polarizations": ("x",)}, 6, [3], False, {Convolution, DirectSum}),
    ],
)
def test_planes_against_direct_sums(options, spacing_mm, planes, exact, kinds):
    aperture = space_fed(cells=(31, 28), **options)
    x, y, z, grid = discs(aperture, spacing_mm, planes)
    near_field, matrix = NearField(aperture, x, y, z, grid, exact), noise(0, len(aperture.elements), 2, 2)
    assert {type(method) for method in near_field.methods} == kinds
    some = np.random.default_rng(0).choice(len(x), 150, replace=False)
    expected = direct(aperture, matrix, x[some], y[some], z[some])
    found = near_field.forward(aperture.sources(matrix))
    assert error(found[..., some], expected) < (1e-11 if DirectSum in kinds else 1e-5)
    cases.check_adjoint(aperture, near_field)


@pytest.mark.parametrize("name", APERTURES)
def test_adjoint_and_jacobian_against_forward(name):
    aperture = APERTURES[name]()
    near_field = NearField(aperture, *discs(aperture, 4, [50, 80], rim=30), exact=True)
    cases.check_adjoint(aperture, near_field)
    cases.check_dense_rows(aperture, near_field, len(near_field.x_mm))


def test_the_adjoint_of_a_copolar_field_alone():
    aperture = space_fed()
    near_field = NearField(aperture, *discs(aperture, 4, [80]))
    field, other = noise(0, 2, 2, 2, len(near_field.x_mm))
    field[:, 1] = 0
    assert (
        error(near_field.adjoint(field), near_field.adjoint(field + other) - near_field.adjoint(other))
        < 1e-12
    )
    assert not near_field.adjoint(0 * field).any()


@pytest.mark.parametrize("name", ["second", "driven", "scattered"])
def test_far_away_it_is_the_far_field(name):
    aperture, u, metres = APERTURES[name](), np.linspace(-0.7, 0.7, 41), 1e4
    sources, w = aperture.sources(noise(0, len(aperture.elements), 2, 2)), np.sqrt(1 - u * u)
    near = NearField(aperture, 1000 * metres * u, 0, 1000 * metres * w).forward(sources)
    near[0, 0] /= w if name == "second" else 1  # in this plane Ex is E_theta cos(theta)
    far = FarField(aperture, u, 0 * u).forward(sources)
    assert error(near[0] * np.sqrt(4 * np.pi) * metres, far[0]) < 1e-4


@pytest.mark.parametrize(("spacing_mm", "step"), [(5.5, [5.5, 4.6]), (2.5, [5.5 / 3, 2.3]), (10, [5.5, 9.2])])
def test_the_grid_is_commensurate_with_the_lattice(spacing_mm, step):
    assert point_grid(space_fed().elements, spacing_mm)[0] == pytest.approx(step)


def test_points_behind_the_aperture_are_refused():
    with pytest.raises(InputError, match="z = -1 mm"):
        NearField(space_fed(), [0, 0], [0, 0], [5, -1])


@pytest.mark.parametrize("polarizations", [("x", "y"), ("rhcp",)])
def test_the_copolar_field_is_the_same_without_the_crosspolar_one(polarizations):
    aperture = space_fed(cells=(31, 28), polarizations=polarizations)
    points, sources = discs(aperture, 2.5, [90]), aperture.sources(noise(0, len(aperture.elements), 2, 2))
    both, alone = (NearField(aperture, *points, True, crosspolar) for crosspolar in (True, False))
    assert {type(method) for method in alone.methods} == {Convolution, DirectSum}
    assert error(alone.forward(sources), both.forward(sources) * [[1], [0]]) < 1e-14
    direct = sum(method.cost for method in both.methods if isinstance(method, DirectSum))
    assert alone.cost - direct == pytest.approx((both.cost - direct) / 2)
    cases.check_adjoint(aperture, alone)
