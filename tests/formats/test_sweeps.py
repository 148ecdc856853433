from itertools import product
from pathlib import Path

import numpy as np
import pytest

from hpcgia.cell.sweep import SweepModel
from hpcgia.errors import InputError
from hpcgia.formats.source import Source
from hpcgia.formats.sweeps import read_sweep

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
PLAIN = "side [mm],magnitude,phase [deg]\n3,0.8,170\n1,1,-60\n2,0.9,-130\n4,0.95,100\n"
PLAIN_VALUES = np.array([1, 0.9, 0.8, 0.95]) * np.exp(1j * np.radians([-60, -130, 170, 100]))
PLAIN_ROWS = list(zip((1, 2, 3, 4), PLAIN_VALUES, strict=True))
S11 = "S(FloquetPort1:1,FloquetPort1:1)"


def read(text, columns=None):
    return read_sweep(Source("cell.csv", text if isinstance(text, bytes) else text.encode()), columns)


def table(titles, rows):
    return "\n".join([",".join(f'"{title}"' for title in titles), *(",".join(map(str, row)) for row in rows)])


def cst(parts=("Magnitude", "Phase")):
    """Each part in blocks of its own, with the magnitude in dB under a title that does not say so."""
    lines = []
    for part, (side, r) in product(parts, PLAIN_ROWS):
        value = {"Magnitude": 20 * np.log10(abs(r)), "Phase": np.angle(r, deg=True)}[part]
        lines += [
            f"#Parameters = {{h=1.5; side={side}; theta=0; phi=0; metal=PEC}}",
            f'#"Frequency / MHz"\t"SZmax(1),Zmax(1) ({side}) [{part}]"',
            "#" + "-" * 30,
            *(f"{frequency}\t{value}" for frequency in (9000, 10000)),
        ]
    return "\n".join(lines)


def hfss_wide():
    cases = list(product((np.real, np.imag), PLAIN_ROWS))
    titles = [f"{part.__name__[:2]}({S11}) [] - h='2mm' side='{1000 * side}um'" for part, (side, _) in cases]
    return table(["Freq [GHz]", *titles], [[f, *(part(r) for part, (_, r) in cases)] for f in (9, 10)])


def sample(name):
    if not (SAMPLES / name).exists():
        pytest.skip("the sample files are not here")
    return read_sweep(Source.read(SAMPLES / name))


def test_real_hfss_report():
    sweep = sample("hfss_wobproj_cp_sparams.csv")
    assert sweep.names == ("d",) and sweep.frequencies_ghz.tolist() == [5.8]
    assert len(sweep.sizes_mm[0]) == 101
    matrix = SweepModel(sweep, 5.8).solve([[10.1]], [20], [30]).matrix[0]
    assert matrix == pytest.approx(0.996825981 * np.exp(-1j * np.radians(131.1390681)) * np.eye(2))


def test_real_phase_table():
    model = SweepModel(sample("table_Phase_dim_PG_45.csv"), 140)
    assert (model.lower[0], model.upper[0]) == pytest.approx((0.02, 0.27))
    matrix = model.solve(np.linspace(0.02, 0.27, 251)[:, None], np.zeros(251), np.zeros(251)).matrix
    assert np.angle(matrix[160, 1, 1], deg=True) == pytest.approx(-150.0577208)
    assert np.all(np.diff(np.unwrap(np.angle(matrix[:, 0, 0]))) < 0)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        "My cell\r\n\r\n" + PLAIN.upper().replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        PLAIN + "3,0.8,-190\n",
        table(
            ["Side (m)", "Reflection phase [rad]", "Magnitude [dB]", "note"],
            [(side / 1e3, np.angle(r), 20 * np.log10(abs(r)), "ok") for side, r in PLAIN_ROWS],
        ),
        table(
            ["$side [mil]", f"dB({S11}) []", f"cang_rad({S11}) []", f"1-mag({S11}) []"],
            [(side / 0.0254, 20 * np.log10(abs(r)), np.angle(r), 1 - abs(r)) for side, r in PLAIN_ROWS],
        ),
        cst(),
        hfss_wide(),
    ],
    ids=["plain", "utf16", "spreadsheet", "repeated row", "units", "hfss", "cst", "hfss by curve"],
)
def test_every_form_gives_the_same_cell(text):
    sweep = read(text)
    assert sweep.names == ("side",)
    assert sweep.sizes_mm[0] == pytest.approx([1, 2, 3, 4])
    assert sweep.matrix[-1, 0, 0] == pytest.approx(PLAIN_VALUES[:, None, None] * np.eye(2))
    assert sweep.frequencies_ghz is None or sweep.frequencies_ghz.tolist() == [9, 10]


def test_columns_name_what_the_titles_do_not():
    rows = [(n, side / 1e3, 0.8 * side, abs(r), np.angle(r)) for n, (side, r) in enumerate(PLAIN_ROWS)]
    columns = {"L": "a [m]", "magnitude": "out1", "phase": "out2 [rad]"}
    sweep = read(table(["run", "a", "b", "out1", "out2"], rows), columns)
    assert sweep.names == ("L",) and sweep.sizes_mm[0] == pytest.approx([1, 2, 3, 4])
    assert sweep.matrix[0, 0, 0, :, 0, 0] == pytest.approx(PLAIN_VALUES)
    columns = {"magnitude": "SZmax(1),Zmax(1) [Magnitude]", "phase": "SZmax(1),Zmax(1) [phase]"}
    assert read(cst(), columns).matrix[0, 0, 0, :, 0, 0] == pytest.approx(PLAIN_VALUES)


def test_our_own_table_keeps_every_term_in_its_place():
    random = np.random.default_rng(0)
    points = np.array(list(product((1, 2, 3), (4, 5), (10, 20), (30, 60))))
    parts = random.uniform(-0.5, 0.5, (len(points), 8))
    terms = [f"r{pair}_{part}" for pair in ("xx", "xy", "yx", "yy") for part in ("re", "im")]
    sweep = read(
        table(["tx", "ty", "theta_deg", "phi_deg", *terms], random.permutation(np.c_[points, parts]))
    )
    assert sweep.has_cross_terms and sweep.frequencies_ghz is None
    matrix = SweepModel(sweep, 10).solve(points[:, :2], points[:, 2], points[:, 3]).matrix
    assert matrix == pytest.approx(parts.view(complex).reshape(-1, 2, 2))


@pytest.mark.parametrize("polarity", [1, -1])
def test_floquet_modes_of_an_impedance_surface(polarity):
    """For a surface admittance that is diagonal in x and y, R and S each follow from matching fields."""
    rows, expected = [], []
    points = np.array(list(product((1.0, 2.0), (1.0, 3.0), (0, 20, 40), (0, 30, 60, 90))))
    for a, b, theta, phi in points:
        surface = np.diag([1 / (0.4j * a), 1 / (-0.5j * b)])
        t, p = np.radians([theta, phi])
        k = np.sin(t) * np.array([np.cos(p), np.sin(p)])
        air = (np.cos(t) ** 2 * np.eye(2) + np.outer(k, k)) / np.cos(t)
        expected.append(np.linalg.solve(air + surface, air - surface))
        modes = np.array([[-polarity * np.sin(p), np.cos(p)], [polarity * np.cos(p), np.sin(p)]])
        root = np.diag([np.cos(t) ** -0.5, np.cos(t) ** 0.5])
        load = root @ modes.T @ surface @ modes @ root
        s = np.linalg.solve(np.eye(2) + load, np.eye(2) - load)
        assert s @ s.conj().T == pytest.approx(np.eye(2))
        rows.append([a, b, theta, phi, *s.view(float).ravel()])
    terms = [f"{part}(S(P:{i},P:{j})) []" for i in (1, 2) for j in (1, 2) for part in ("re", "im")]
    sweep = read(table(["a [mm]", "b [mm]", "theta_scan [deg]", "phi_scan [deg]", *terms], rows))
    matrix = SweepModel(sweep, 10).solve(points[:, :2], points[:, 2], points[:, 3]).matrix
    assert matrix == pytest.approx(np.array(expected), abs=1e-9)


def test_negative_theta_is_the_opposite_phi():
    sweep = read(table(["a", "theta", "phase"], [(a, t, 20 * a + t) for a in (1, 2) for t in (-30, 0, 30)]))
    assert sweep.phi_deg.tolist() == [0, 180]
    assert np.angle(sweep.matrix[0, :, :, 0, 0, 0], deg=True) == pytest.approx(
        np.array([[20, 20], [50, -10]])
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "2,0.9,-100\n", "line 6: .*another value .* line 4"),
        (PLAIN.replace("0.9,", "-0.9,"), "line 4: .*negative"),
        (PLAIN.replace("0.9,", "90,"), "line 4: .*far above 1"),
        (PLAIN.replace("170", "n/a"), "line 2: .*needs a number"),
        (PLAIN.replace("[mm]", "[dB]"), "line 1: .*neither a variable"),
        (PLAIN.replace("side [mm]", "r_in"), "inches or an inner size"),
        ("a,phase\n1,-3\n2,3\n", "radians or degrees"),
        ("a,magnitude\n1,1\n2,1\n", "needs its phase"),
        ("a,b\n1,1\n2,1\n", "no phase or S-parameter"),
        ("freq,phase\n1,100\n2,50\n", "no size is swept"),
        ("a,theta,phase\n1,0,100\n2,90,50\n", "line 3: theta"),
        ("a,b,phase\n1,1,100\n2,1,50\n1,2,90\n2,2,40\n", "only one polarization"),
        ("a,b,phase_x,phase_y\n1,1,100,90\n2,1,50,90\n1,2,90,0\n", "lacks 1 .* a = 2, b = 2"),
        ("a,b,phase_x,phase_y\n1,1,100,90\n2,2,50,90\n3,3,90,0\n", "only follow others"),
        ("a,b,phi,phase_te,phase_tm\n1,1,45,100,90\n2,2,45,50,90\n", "line 2: .*export all four"),
        ('a,"ang_deg(S(1,1))","ang_deg(S(2,2))"\n1,1,1\n2,2,2\n', "several pairs of ports"),
        ("a,phase,phase_x\n1,100,100\n2,50,50\n", "mix"),
        (cst().rsplit("\n", 1)[0], "line 20: no curve gives te_phase"),
        (cst().rsplit("\n", 2)[0], "line 36: no rows follow"),
    ],
    ids=lambda value: value[:24],
)
def test_ambiguity_is_refused(text, message):
    with pytest.raises(InputError, match=f"cell.csv.*{message}"):
        read(text)


def test_a_title_that_is_not_there_is_refused():
    with pytest.raises(InputError, match=r"columns\.a asks for 'length'"):
        read(PLAIN, {"a": "length"})


@pytest.mark.parametrize("text", [PLAIN, cst(), hfss_wide()], ids=["plain", "cst", "hfss"])
def test_damage_gives_a_finite_cell_or_our_own_error(text):
    random = np.random.default_rng(1)
    scraps = ["", ",", ";", '"', "'", "\n", "#", "-", "=", "}", "e99", "e-300", "nan", "(", "[", "\t", "0"]
    refused = 0
    for _ in range(300):
        at = random.integers(len(text))
        rest = text[at + random.integers(6) :] if random.random() < 0.8 else ""
        try:
            model = SweepModel(read(text[:at] + random.choice(scraps) + rest), 10)
            assert np.isfinite(model.solve([model.lower], [0], [0], True).derivative).all()
        except InputError as error:
            assert str(error).startswith("cell.csv")
            refused += 1
    assert 50 < refused < 300
