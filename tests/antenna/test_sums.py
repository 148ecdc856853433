import numpy as np
import pytest

from hpcgia.antenna.elements import lattice_elements, tapered_elements
from hpcgia.antenna.fourier_sums import GridSum, NonUniformSum
from hpcgia.antenna.low_rank_sum import LowRankSum
from hpcgia.antenna.sums import PlaneWaveSum, plane_wave_sum
from tests.antenna.cases import K, error, noise, scattered

OFFSETS = np.array([[0, 0], [3, 3.5]])
LATTICE = lattice_elements((12, 9), (6, 7), "ellipse")
STEP = 2 * np.pi / np.array([6 * 30, 7 * 25])
ARRAYS = {
    "lattice": LATTICE,
    "tapered": tapered_elements((12, 9), (60, 50), 0.5, "ellipse"),
    "scattered": scattered(),
}


def on_grid(x, y, step=STEP):
    return np.mgrid[x, y].reshape(2, -1) * step[:, None]


WHOLE = on_grid(slice(-19, 20), slice(-18, 15))  # more than one turn of the FFT
SCATTERED = np.random.default_rng(0).uniform(-K, K, (2, 300))
SAMPLES = {
    "grid and scattered": np.hstack([SCATTERED, WHOLE, WHOLE[:, :9]]),
    "window": np.hstack([on_grid(slice(5, 14), slice(-3, 4)), 0.2 + SCATTERED / 20]),
    "cut": np.array([SCATTERED[0], np.full(300, 0.1)]),
    "point": SCATTERED[:, :1],
}


def check(elements, samples, methods, tolerance=1e-11):
    waves = PlaneWaveSum(methods, 2, len(elements), samples.shape[1])
    places = np.column_stack([elements.x_mm, elements.y_mm]) + OFFSETS[:, None]
    matrix = np.exp(1j * (places @ samples))
    sources, spectra = noise(1, 2, 3, len(elements)), noise(2, 3, samples.shape[1])
    first, back = waves.forward(sources), waves.adjoint(spectra)
    assert error(first, (sources @ matrix).sum(axis=0)) < tolerance
    assert error(back, spectra @ matrix.conj().transpose(0, 2, 1)) < tolerance
    assert np.vdot(spectra, first) == pytest.approx(np.vdot(back, sources), rel=1e-12)
    assert np.array_equal(waves.forward(sources), first)
    assert np.array_equal(waves.adjoint(spectra), back)


@pytest.mark.parametrize("kind", [LowRankSum, NonUniformSum])
@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("name", SAMPLES)
def test_any_samples_against_the_direct_sum(kind, array, name):
    samples = SAMPLES[name]
    check(ARRAYS[array], samples, [kind(ARRAYS[array], OFFSETS, *samples, np.arange(samples.shape[1]))])


def test_the_fft_with_a_rim_against_the_direct_sum():
    samples = SAMPLES["grid and scattered"]
    rim, grid = np.split(np.arange(samples.shape[1]), [300])
    methods = [
        GridSum(LATTICE.lattice, OFFSETS, *samples, grid, (30, 25)),
        NonUniformSum(LATTICE, OFFSETS, *samples, rim),
    ]
    check(LATTICE, samples, methods)


@pytest.mark.parametrize("step", [STEP, STEP * 1.01, STEP * 5])
def test_whatever_is_chosen_serves_every_sample(step):
    samples = np.hstack([on_grid(slice(-19, 20), slice(-18, 15), step), SCATTERED])
    check(LATTICE, samples, plane_wave_sum(LATTICE, OFFSETS, *samples, step, once=True).methods)


def test_the_choice_follows_the_samples():
    elements, step = lattice_elements((200, 200), (5, 5), "ellipse"), np.full(2, 2 * np.pi / (5 * 400))

    def chosen(samples):
        return [type(method) for method in plane_wave_sum(elements, OFFSETS, *samples, step).methods]

    footprint = np.hstack([on_grid(slice(10, 50), slice(-20, 20), step), [[0.1], [0]] + SCATTERED / 10])
    assert chosen(footprint) == [LowRankSum]
    assert chosen(np.hstack([on_grid(slice(-200, 200), slice(-200, 200), step), SCATTERED])) == [
        GridSum,
        NonUniformSum,
    ]
    check(
        elements,
        footprint[:, 1520:1620],
        [LowRankSum(elements, OFFSETS, *footprint[:, 1520:1620], np.arange(100))],
    )
