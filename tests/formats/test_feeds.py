import numpy as np
import pytest

from hpcgia.errors import InputError
from hpcgia.formats import feeds
from hpcgia.formats.feeds import read_feed
from tests.formats.made_files import SAVED, cst_export, cut, ffd, ffe, ffs, grd, horn, rows, source

THETA, PHI = np.random.default_rng(0).uniform([0, -180], [55, 360], (300, 2)).T
THETA[0] = 0
OFF_AXIS = (1.5, -2.0, 4.0)
THROUGH_AXIS = np.meshgrid(np.arange(-180, 180.0, 3), np.arange(-90, 90.0, 10))


def error(feed, expected, polarization="x"):
    """The largest error of the complex field, relative to the peak."""
    field = feed.field(10, polarization, np.radians(THETA), np.radians(PHI))
    exact = np.array(expected(THETA, PHI))
    return np.abs(field - exact).max() / np.abs(exact).max()


def folded(field):
    """Negative theta given in the unit vectors of (-theta, phi + 180)."""
    return lambda theta, phi: tuple(np.where(theta < 0, -part, part) for part in field(theta, phi))


WRITERS = {
    "cut, spherical": lambda f: cut(f, planes=range(0, 180, 15), theta=(-180, 180, 121), icomp=1),
    "cut, circular": lambda f: cut(f, planes=range(-175, 186, 10), icomp=2, title=""),
    "cut, no sample on axis": lambda f: cut(f, planes=range(0, 180, 15), theta=(-179, 179, 180)),
    "cut, uneven planes": lambda f: cut(f, planes=[*range(0, 180, 10), *range(180, 360, 15)]),
    "cut, numbers as title": lambda f: cut(f, planes=range(0, 360, 15), title="1 2 3 4 5 6 7"),
    "grd, theta and phi": lambda f: grd(f, 7, icomp=1),
    "grd, uv": lambda f: grd(f, 1, icomp=1),
    "grd, uv with limits": lambda f: grd(f, 1, icomp=2, limited=True),
    "grd, azimuth and elevation": lambda f: grd(f, 5, header="WAVELENGTHS [m]:\n0.0299792458NEXT: 1"),
    "ffd": lambda f: ffd({10: f}),
    "ffd, commas": lambda f: ffd({10: f}).replace("  ", ", ").replace("\n,", "\n"),
    "ffs": ffs,
    "ffe": ffe,
    "cst": cst_export,
    "cst, decimal commas": lambda f: cst_export(f).replace(".", ","),
    "cst, no header": lambda f: cst_export(f, unit="V/m").split("\n", 2)[2],
    "cst, power": lambda f: cst_export(f, unit=""),
    "cst, Ludwig 3": lambda f: cst_export(f, titles=("Cross", "Copol"), icomp=3),
    "cst, circular": lambda f: cst_export(f, titles=("Left ", "Right"), icomp=2),
    "cst, negative theta": lambda f: cst_export(f, angles=THROUGH_AXIS),
    "cst, negative theta folded": lambda f: cst_export(folded(f), angles=THROUGH_AXIS),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_field_back_at_unit_power(kind):
    text = WRITERS[kind](horn(offset=OFF_AXIS, factor=0.3 * np.exp(2j)))
    assert error(read_feed(source(text)), horn(offset=OFF_AXIS)) < 3e-4


@pytest.mark.parametrize("saved", SAVED)
def test_the_way_of_saving_changes_nothing(saved):
    for text in (cut(horn()), grd(horn(), count=13), ffd({10: horn()}, 10), ffs(horn(), 10), ffe(horn(), 10)):
        assert error(read_feed(source(SAVED[saved](text))), horn()) == error(read_feed(source(text)), horn())


@pytest.mark.parametrize("polarization", ["x", "y", "rhcp", "lhcp"])
@pytest.mark.parametrize(
    ("planes", "first_theta"),
    [((0, 90), 0), ((0, 45, 90), 0), ((0, 90), -180), ((0, 45, 90), -180), (range(0, 181, 15), 0)],
)
def test_symmetry_completes_a_horn_and_gives_both_polarizations(polarization, planes, first_theta):
    field = horn(polarization, offset=(0, 0, -9), factor=2j)
    feed = read_feed(source(cut(field, planes=planes, theta=(first_theta, 180, 121))))
    for wanted in "xy":
        assert error(feed, horn(wanted, offset=(0, 0, -9)), wanted) < 1e-4


@pytest.mark.parametrize("fixed_on_axis", [False, True])
def test_conical_cuts(fixed_on_axis):
    field, phi, text = horn(offset=OFF_AXIS), np.arange(0, 361, 10.0), ""
    for theta in range(0, 91, 2):
        basis = phi * (theta > 0) if fixed_on_axis else phi
        text += f"cone\n0 10 37 {theta} 1 2 2\n" + rows(*field(theta, basis))
    assert error(read_feed(source(text)), field) < 1e-4


def test_the_second_polarization_is_the_horn_turned_about_its_own_phase_centre():
    feed = read_feed(source(ffs(horn(offset=(2, 1, 0)))))
    assert error(feed, horn("y", offset=(2, 1, 0)), "y") < 1e-4


@pytest.mark.parametrize("order", [1, -1])
def test_two_files_are_put_in_phase_on_the_axis(order):
    first, second = [source(cut(horn("x", factor=1j))), source(ffe(horn("y", (4, 5), factor=-3)))][::order]
    feed = read_feed(first, y_source=second)
    assert error(feed, horn("x")) < 1e-4
    assert error(feed, horn("y", (4, 5)), "y") < 1e-4


def test_a_circular_feed_comes_back_as_its_own_hand():
    field = horn("lhcp", offset=OFF_AXIS)
    feed = read_feed(source(ffs(field)))
    x, y = (np.array(feed.field(10, p, np.radians(THETA), np.radians(PHI))) for p in "xy")
    np.testing.assert_allclose((x + 1j * y) / np.sqrt(2), field(THETA, PHI), atol=1e-3)


def test_part_of_the_sphere_keeps_the_gain_that_the_file_gives(caplog):
    feed = read_feed(source(cut(horn(q=(1, 1)), theta=(0, 60, 31))))
    assert error(feed, horn(q=(1, 1))) < 1e-4
    assert "file's own gain" in caplog.text


@pytest.mark.parametrize("last_theta", [90, 180])
def test_an_even_half_space_has_a_gain_of_two(caplog, last_theta):
    def level(theta, phi):
        return (theta <= 90) * np.array([np.cos(np.radians(phi)), -np.sin(np.radians(phi))], complex)

    e_theta, _ = read_feed(source(ffd({10: level}, last_theta=last_theta))).field(10, "x", 0.0, 0.0)
    assert abs(e_theta) ** 2 == pytest.approx(2, rel=1e-4)
    assert ("no power is counted beyond" in caplog.text) == (last_theta == 90)


def sideways(theta, phi):
    return np.sin(np.radians(theta)) + 0j, 0j * theta


def without_phase(theta, phi):
    return tuple(np.abs(part) + 0j for part in horn()(theta, phi))


REFUSED = {
    "not recognized": "angle,level\n0,10\n",
    "planes at 0 and 90": cut(horn(), planes=[0], theta=(-180, 180, 91)),
    "from phi = 0 to 200": cut(horn(), planes=range(0, 201, 20)),
    "neither along x or y": cut(horn((0.7, 0.7))),
    "beam points to theta = 90": ffs(sideways, 10),
    "cuts disagree": ffs(without_phase, 10),
    "finer steps": cut(horn(q=(99, 99)), theta=(0, 180, 13)),
    "zero everywhere": cut(horn(factor=0)),
    "theta starts at 10": cut(horn(), theta=(10, 90, 41)),
    "power is unknown": cut(horn(factor=0.1), theta=(0, 20, 21)),
    "needs file_frequency_ghz": cut(horn(), horn()),
    "same cuts": cut(horn()) + cut(horn(), planes=(0, 45)),
    "line 2: .*ICOMP = 4": cut(horn()).replace(" 3 1 2\n", " 4 1 2\n"),
    "near field": "t\n0 1 2 0 1 1 3\n1 0 0 0 0.1 0\n1 0 0 0 0.1 0\n",
    "line 5: expected a row": cut(horn()).replace("\n  ", "\nx ", 3).replace("\nx ", "\n  ", 2),
    "IGRID = 4": grd(horn(), count=5).replace(" 2 7\n", " 2 4\n"),
    "2 frequencies for 1 sets": grd(horn(), count=5, header="FREQUENCIES [GHz]: 10 11"),
    "polarization changes": ffd({9: horn("x"), 10: horn("y")}, 10),
    "must be positive and differ": ffe(horn(), 10) * 2,
    "do not give the electric field": cst_export(horn(), 10, titles=("Alpha", "Epsil")),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(cause):
    with pytest.raises(InputError, match=f"^horn.txt.*{cause}"):
        read_feed(source(REFUSED[cause], "horn.txt"))


def test_the_job_must_agree_with_the_files():
    with pytest.raises(InputError, match="must be y"):
        read_feed(source(cut(horn())), y_source=source(cut(horn())))
    with pytest.raises(InputError, match="its own frequencies"):
        read_feed(source(ffs(horn(), 10)), [12.0])


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(feeds, "MAX_FEED_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        read_feed(source(cut(horn())))
