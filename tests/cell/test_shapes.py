"""The solver of shapes, against other solvers, closed forms and conservation laws."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hpcgia.cell.layers import FREE_SPACE_OHM
from hpcgia.cell.mom import MomModel
from hpcgia.units import wavenumber
from tests.cell.drawn import bounded, box, cell_of, corners, slab

REFERENCE = Path(__file__).parents[1] / "reference"
GROUNDED = [slab(1.524, 3.0, 0.002)]
# A ring with a stub that grows and turns, over a bent strip: two interfaces, a hole, and no symmetry.
ODD = {
    "layers": [slab(1.2, 2.5)],
    "ground": False,
    "accuracy": "draft",
    "variables": bounded(stub=[3.3, 4.0], turn_deg=[0, 90]),
    "shapes": [
        {"radius_mm": 2.8, "inner_radius_mm": 2.2, "rotation_deg": "turn_deg"},
        {"points_mm": [[2.5, -0.3], ["stub", -0.3], ["stub", 0.3], [2.5, 0.3]], "rotation_deg": "turn_deg"},
        {"interface": 1, "points_mm": [[-3, -3], [3, -3], [3, -2.4], [-2.4, -2.4], [-2.4, 1], [-3, 1]]},
    ],
}


def solved(cell, ghz, values=(), theta=0.0, phi=0.0, accuracy="standard"):
    return MomModel(cell, ghz, accuracy).solve(np.array([values], float), theta, phi).matrix[0]


def peak(cell, low, high):
    """The frequency and the size of the greatest reflection, from a parabola through the best of a sweep."""
    ghz = np.linspace(low, high, 13)
    sizes = np.array([abs(solved(cell, each)[0, 0]) for each in ghz])
    near = slice(sizes.argmax() - 1, sizes.argmax() + 2)
    parabola = np.polynomial.Polynomial.fit(ghz[near], sizes[near], 2)
    (top,) = parabola.deriv().roots()
    return top, parabola(top)


def published_peak(name, case):
    rows = np.loadtxt(REFERENCE / f"{name}.csv", delimiter=",", skiprows=1)
    rows = rows[rows[:, 0] == case]
    return rows[rows[:, 2].argmax(), 1:]


@pytest.mark.parametrize("eps_r", [1, 2])
def test_a_cross_of_two_arms_resonates_as_published(eps_r):
    cross = cell_of(
        (10, 10), ground=False, layers=[slab(3, eps_r)], shapes=[box(6.875, 0.625), box(0.625, 6.875)]
    )
    ghz, _ = published_peak("cross_on_slab", eps_r)
    found, size = peak(cross, 0.95 * ghz, 1.05 * ghz)
    print(f"{found:.3f} GHz against {ghz}")
    assert abs(found / ghz - 1) < 0.02 and size > 0.999


UNCONVERGED = pytest.mark.xfail(strict=True, reason="the published peak is 0.023 above the converged one")


@pytest.mark.parametrize("ohm", [0, pytest.param(10, marks=UNCONVERGED), 30, 100])
def test_a_resistive_patch_peaks_as_published(ohm):
    patch = cell_of((10, 10), ground=False, sheet_ohm=ohm, rectangles=[{"size_mm": [5, 5]}])
    size, published = peak(patch, 23, 29)[1], published_peak("resistive_patch", ohm)[1]
    print(f"{size:.4f} against {published}")
    assert abs(size - published) <= 0.02


def rooftop_reflection(count, ohm, ghz, period=10.0, side=5.0, folds=4):
    """Of that patch, by `count` x `count` rooftop functions and plain Floquet sums."""
    step, size, k0 = side / count, round(period / side * count), wavenumber(ghz)
    k = 2 * np.pi / period * (np.indices((2 * folds * size,) * 2) - folds * size)
    kz, sincs = np.sqrt(k0**2 - (k**2).sum(0) + 0j).conj(), np.sinc(k * step / (2 * np.pi))
    spectra = sincs * sincs.prod(0) * np.exp(0.5j * k * step)
    places = [np.indices(shape).reshape(2, -1) for shape in ((count - 1, count), (count, count - 1))]

    def block(p, q):
        green = ((p == q) * k0**2 - k[p] * k[q]) / (2 * k0 * kz) + (p == q) * ohm / FREE_SPACE_OHM
        folded = (
            (spectra[p].conj() * green * spectra[q]).reshape(2 * folds, size, 2 * folds, size).sum((0, 2))
        )
        return np.fft.fft2(folded)[tuple(places[p][:, :, None] - places[q][:, None])]

    lit = np.repeat([1.0, 0.0], count * (count - 1))
    return abs(lit @ np.linalg.solve(np.block([[block(p, q) for q in (0, 1)] for p in (0, 1)]), lit)) / 2


def test_the_10_ohm_patch_is_what_rooftops_tend_to():
    """The published 0.754 is what 8 x 8 of them give. Their error falls as one over their number."""
    coarse, middle, fine = (rooftop_reflection(count, 10, 27.2) for count in (8, 12, 24))
    patch = cell_of((10, 10), ground=False, sheet_ohm=10, shapes=[box(5, 5)])
    assert coarse == pytest.approx(0.754, abs=0.003)
    assert abs(solved(patch, 27.2)[0, 0]) == pytest.approx(2 * fine - middle, abs=0.004)


@pytest.mark.parametrize(("width", "height"), [(7.2, 5.0), (9.0, 0.8)])
@pytest.mark.parametrize("turned", [False, True])
def test_a_rectangle_as_a_shape_agrees_with_the_rectangles_solver(width, height, turned):
    shape = box(height, width, rotation_deg=90, centre_mm=[0.5, 0]) if turned else box(width, height)
    rectangle = {"size_mm": [width, height], "centre_mm": [0, 0.5 * turned]}
    ours, theirs = (
        cell_of((12, 11), layers=GROUNDED, **k) for k in ({"shapes": [shape]}, {"rectangles": [rectangle]})
    )
    errors = [
        abs(solved(ours, ghz, (), 35, 25) - solved(theirs, ghz, (), 35, 25, "fine")).max()
        for ghz in (10, 10.5, 11)
    ]
    print(f"{max(errors):.4f}")
    assert max(errors) < 0.02


def test_a_thin_film_and_a_second_interface_agree_with_it_too():
    keys = {"layers": [slab(0.05, 3.4, 0.002), slab(1.5, 1.1), slab(0.8, 2.2)], "conductivity_s_per_m": 5.8e7}
    ours = cell_of((12, 12), shapes=[box(10, 0.8), box(1, 9, interface=2, centre_mm=[1, 0])], **keys)
    lower = {"size_mm": [1, 9], "interface": 2, "centre_mm": [1, 0]}
    theirs = cell_of((12, 12), rectangles=[{"size_mm": [10, 0.8]}, lower], **keys)
    assert abs(solved(ours, 12, (), 30, 50) - solved(theirs, 12, (), 30, 50, "fine")).max() < 0.02


def test_a_triangular_lattice_is_a_rectangular_one_of_two_elements():
    pair = [{"size_mm": [8.6, 1]}, {"size_mm": [8.6, 1], "centre_mm": [6, 7]}]
    ours, plain = (cell_of((12, 7), t, layers=GROUNDED, rectangles=pair[:1]) for t in (True, False))
    theirs = solved(cell_of((12, 14), layers=GROUNDED, rectangles=pair), 11, (), 40, 20, "fine")
    assert (
        abs(solved(ours, 11, (), 40, 20) - theirs).max()
        < 0.02
        < 0.1
        < abs(solved(plain, 11, (), 40, 20) - theirs).max()
    )


def scattering(cell, values, theta, phi):
    """R and T between TE and TM waves of unit power."""
    cosine, turn = np.cos(np.radians(theta)), np.radians(phi)
    waves = np.array([[-np.sin(turn), np.cos(turn)], [np.cos(turn), np.sin(turn)]]) * [
        [cosine**0.5],
        [cosine**-0.5],
    ]
    model = MomModel(cell, 12, "draft")
    both = (each(np.array([values]), theta, phi).matrix[0] for each in (model.solve, model.transmit))
    return [waves @ matrix @ np.linalg.inv(waves) for matrix in both]


@pytest.mark.parametrize("triangular", [False, True])
def test_power_is_conserved_and_reflection_is_reciprocal(triangular):
    cell = cell_of((10, 9), triangular, **ODD)
    r, t = scattering(cell, [3.6, 25], 35, 40)
    assert abs(r[0, 1]) > 0.01 and abs(r[0, 1] - r[1, 0]) > 1e-3
    np.testing.assert_allclose(r.conj().T @ r + t.conj().T @ t, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(scattering(cell, [3.6, 25], 35, 220)[0], r.T, atol=1e-9)


def test_derivatives_are_those_of_a_smooth_response():
    model, at = MomModel(cell_of((10, 9), **ODD), 12, "draft"), np.array([[3.6, 25.0]])
    for solve in (model.solve, model.transmit):
        slopes = solve(at, 35, 40, True).slopes[0]
        for slope, step in zip(slopes, np.diag([0.04, 2.0]), strict=True):
            # The error of a central difference falls as the square of its step.
            coarse, fine = (
                abs(
                    (solve(at + h * step, 35, 40).matrix - solve(at - h * step, 35, 40).matrix)[0]
                    / (2 * h * step.sum())
                    - slope
                ).max()
                for h in (1, 0.1)
            )
            assert fine < coarse / 50 and fine < 1e-3 * abs(slope).max()


def test_a_row_within_the_bounds_is_as_if_meshed_alone_whatever_is_beside_it():
    cell, rows = cell_of((10, 9), **ODD), np.array([[3.9, 70.0], [3.4, 10.0], [4.3, -30.0]])
    model = MomModel(cell, 12, "draft")
    together = model.solve(rows, 20, 10).matrix
    assert all(
        (model.solve(row[None], 20, 10).matrix == each).all()
        for row, each in zip(rows, together, strict=True)
    )
    alone = solved(replace(cell, lower=rows[0], upper=rows[0]), 12, rows[0], 20, 10, "draft")
    assert abs(together[0] - alone).max() < 0.01


@pytest.mark.parametrize("hand", [1, -1])
def test_turning_an_element_turns_the_circular_phase_by_twice_the_angle(hand):
    """Exactly so where the turn maps the lattice onto itself, and nearly so between."""
    keys = {
        "type": "split_ring",
        "layers": [slab(1.575, 2.2)],
        "radius_mm": 2.24,
        "width_mm": 0.5,
        "gap_deg": 30,
    }
    cell, angles = cell_of((7, 3.5 * 3**0.5), True, **keys), np.arange(-180.0, 180, 20)
    jones = np.array([1, 1j * hand]) / 2**0.5
    sent = jones @ MomModel(cell, 20).solve(angles[:, None], 0, 0).matrix @ jones
    errors = abs(sent / sent[0] - np.exp(2j * hand * np.radians(angles)))
    assert abs(sent).min() > 0.9 and errors[::3].max() < 1e-4 and errors.max() < 0.05


def test_etching_grows_every_width_and_shrinks_every_hole():
    def loop(outer, inner):
        return cell_of(
            (10, 10), layers=GROUNDED, shapes=[box(outer, outer, holes_mm=[corners(inner, inner)])]
        )

    etched, drawn, plain = (
        solved(cell, 9.5) for cell in (loop(5.5, 4.3).etched(-0.1), loop(5.4, 4.4), loop(5.5, 4.3))
    )
    assert abs(etched - drawn).max() < 0.2 * abs(etched - plain).max()


def test_a_copper_ground_absorbs_four_times_its_surface_resistance():
    cell = cell_of(
        (10, 10), layers=[slab(2, 1)], conductivity_s_per_m=5.8e7, rectangles=[{"size_mm": [0.01, 0.01]}]
    )
    resistance = np.sqrt(np.pi * 12e9 * 4e-7 * np.pi / 5.8e7)
    assert 1 - abs(solved(cell, 12)[0, 0]) ** 2 == pytest.approx(4 * resistance / FREE_SPACE_OHM, rel=1e-3)


@pytest.mark.parametrize(("width", "height", "ghz"), [(7.2, 5.0, 10.5), (9.0, 0.8, 10.0)])
def test_both_solvers_lose_the_same_in_copper(width, height, ghz):
    keys = {"layers": [slab(1.524, 3.0)], "conductivity_s_per_m": 5.8e7}
    metal = {"shapes": [box(width, height)]}, {"rectangles": [{"size_mm": [width, height]}]}
    ours, theirs = (1 - abs(solved(cell_of((12, 11), **keys, **each), ghz)[0, 0]) ** 2 for each in metal)
    assert theirs > 0.005 and ours == pytest.approx(theirs, rel=0.1)
