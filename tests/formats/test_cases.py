"""Files as their owners have them: the jobs in cases/, and other spellings of each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcgia
from hpcgia.errors import InputError
from hpcgia.formats.feeds import read_feed
from hpcgia.formats.outlines import read_outline
from hpcgia.formats.sweeps import read_sweep
from hpcgia.run.building import build_feed, build_outline, build_sweep
from hpcgia.units import wavenumber
from tests.formats import made_files as made
from tests.formats.made_files import SAVED, source

CASES = Path(__file__).with_name("cases")
SIZES = [1, 1.5, 2, 2.25, 2.5, 2.75, 3, 3.5, 4]
PHASES = np.loadtxt(CASES / "sweep-no-header/sweep.csv", delimiter=",")[:, 1]


def job(name):
    return hpcgia.load_job(CASES / (f"{name}.toml" if "/" in name else f"{name}/job.toml"))


def text(name):
    return (CASES / name).read_text()


def lines(form, head=""):
    return head + "".join(form.format(*row) + "\n" for row in zip(SIZES, PHASES, strict=True))


# Feeds

X, Y = np.meshgrid(np.linspace(-50, 50, 7), np.linspace(-50, 50, 7))


def incident(feed, frequency_ghz=28):
    fields = [feed.field(frequency_ghz, weights, X.ravel(), Y.ravel()) for weights in ((1, 0), (0, 1))]
    return np.array(fields) / np.exp(1j * np.angle(fields[0][24, 0]))


def placed(tmp_path, content, position, **keys):
    (tmp_path / "horn").write_text(content)
    feed = {"position_mm": position, "file": "horn"}
    return build_feed(
        hpcgia.job_from_dict(job("cut-three-components").to_dict() | keys | {"feed": feed}, tmp_path)
    )


def test_the_phase_centre_is_found_and_printed(command):
    off, same = (build_feed(job(f"feed-origin-off-phase-centre/{name}")) for name in ("job", "same_antenna"))
    np.testing.assert_allclose(incident(off), incident(same), atol=1e-7)
    assert off.position_mm == pytest.approx((0, 0, 100), abs=0.01)
    printed = command("check", CASES / "feed-origin-off-phase-centre/job.toml").stdout
    assert "phase centre found at x = 0.0, y = 0.0, z = 50.0 mm" in printed


@pytest.mark.parametrize("centre", [(0, 0, -40), (12, -7, 30), (0, 0, 300)], ids=["behind", "aside", "far"])
def test_any_origin_gives_the_same_antenna(tmp_path, centre):
    def horn(offset):
        return made.cut(made.horn(offset=offset), planes=range(0, 360, 10), theta=(0, 180, 61))

    origin = [0, 0, 100 + centre[2]]
    feed = placed(tmp_path, horn(wavenumber(28) * np.array(centre)), origin)
    wanted = placed(tmp_path, horn((0, 0, 0)), list(feed.position_mm))
    np.testing.assert_allclose(incident(feed), incident(replace(wanted, aim_mm=feed.aim_mm)), atol=1e-4)
    # The feed faces -z, so its y runs against the aperture's.
    assert feed.position_mm == pytest.approx((centre[0], -centre[1], 100), abs=0.05)


def test_each_frequency_has_its_own_phase_centre(tmp_path):
    horns = {f: made.horn(offset=(0, 0, wavenumber(f) * z)) for f, z in ((26, 10), (30, 40))}
    feed = placed(tmp_path, made.ffd(horns), [0, 0, 150], frequency_ghz=[26, 30])
    for frequency, height in ((26, 140), (30, 110)):
        wanted = placed(tmp_path, made.cut(made.horn()), [0, 0, height])
        np.testing.assert_allclose(incident(feed, frequency), incident(wanted, frequency), atol=1e-4)


def test_a_phase_centre_beyond_the_aperture_is_refused(tmp_path):
    with pytest.raises(InputError, match="beyond the aperture"):
        placed(tmp_path, text("feed-origin-off-phase-centre/horn.cut"), [0, 0, 40])


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("feed-hfss-report-csv", 16.07),
        ("feed-hfss-report-csv/with_gain", 16.07),
        ("feed-hfss-report-csv/gain_only", 16.07),
        ("cut-three-components", 16.07),
        ("cst-circular-field", 10 * np.log10(42)),  # cos^10
    ],
)
def test_the_feeds_gain(name, gain, caplog):
    field = build_feed(job(name)).pattern.field(28, "x", np.zeros(1), np.zeros(1))
    assert 10 * np.log10(np.sum(np.abs(field) ** 2)) == pytest.approx(gain, abs=0.01)
    assert ("point phase centre" in caplog.text) == name.endswith("gain_only")


THETA, PHI = (angles.ravel() for angles in np.meshgrid(np.arange(0, 181.0, 5), np.arange(0, 360.0, 45)))


def report(titles, *columns):
    return (
        ",".join(f'"{title}"' for title in titles.split("|"))
        + "\n"
        + re.sub(r"(?<=\d) +", ",", made.rows(*columns))
    )


def db(field):
    return 20 * np.log10(np.abs(field) + 1e-12)


def polar_report(horn):
    a, b = horn(THETA, PHI)
    titles = (
        "Theta [deg]|Phi [deg]|mag(rETheta) [mV]|ang_deg(rETheta) [deg]|dB(rEPhi) []|ang_rad(rEPhi) [rad]"
    )
    return report(titles, THETA, PHI, 1e3 * abs(a), np.angle(a, deg=True), db(b), np.angle(b))


def report_by_curve(horn):
    theta, parts = THETA[:37], [(f"{p}(rE{c})", c, p) for c in ("Theta", "Phi") for p in ("re", "im")]
    curves = {
        f"{title} [V] - Freq='28GHz' Phi='{phi}deg'": getattr(
            horn(theta, phi)[c == "Phi"], p + {"re": "al", "im": "ag"}[p]
        )
        for title, c, p in parts
        for phi in (0, 90, 180, 270)
    }
    return report("|".join(["Theta [deg]", *curves]), theta, *curves.values())


def circular_report(horn):
    titles = "phi_deg|theta_deg|re(rERHCP)|im(rERHCP)|re(rELHCP)|im(rELHCP)"
    return report(titles, PHI, THETA, *made.components(horn, THETA, PHI, 2))


def gain_report(horn):
    a, b = horn(THETA, PHI)
    return report("Phi[deg]|Theta[deg]|GainTheta|dB(RealizedGainPhi)", PHI, THETA, abs(a) ** 2, db(b))


def cst_field(horn, unit="V/m", titles=("Theta", "Phi"), icomp=1):
    a, b = made.components(horn, THETA, PHI, icomp)
    right, left = made.components(horn, THETA, PHI, 2)
    level = np.abs if unit == "V/m" else db
    head = "".join(f"Abs({title})[{unit}] Phase({title})[deg.] " for title in titles)
    columns = [level(9 * (abs(right) + abs(left)) / 2**0.5)]
    columns += [part for each in (a, b) for part in (level(9 * each), np.angle(each, deg=True))]
    head = f"Theta [deg.] Phi [deg.] Abs(E   )[{unit}] {head}Ax.Ratio[dB]\n---------\n"
    return head + made.rows(THETA, PHI, *columns, 0 * THETA)


def with_radial_part(content, level="0 0"):
    content = re.sub(r"(?m)^( *\S+E\S+(?: +\S+E\S+){3})$", rf"\1 {level}", content)
    return re.sub(r"(?m)^(1 3) 2 7$", r"\1 3 7", re.sub(r"(?m)( 3 1) 2$", r"\1 3", content))


FEEDS = {
    "report in polar form": ("x", polar_report),
    "report by curve": ("y", report_by_curve),
    "report of circular parts": ("rhcp", circular_report),
    "report of two gains": ("y", gain_report),
    "ellipse in dB": ("lhcp", lambda horn: cst_field(horn, "dB(V/m)")),
    "ellipse from right and left": ("rhcp", lambda horn: cst_field(horn, "V/m", ("Right", "Left"), 2)),
    "cut with a radial part": ("x", lambda horn: with_radial_part(made.cut(horn), "1.0E-09 -2.0E-10")),
    "grid with a radial part": ("x", lambda horn: with_radial_part(made.grd(horn, header=""))),
}


def sampled(content):
    return np.array(read_feed(source(content)).field(28, "y", np.array([0, 0.2, 0.5]), np.array([0, 1, 4.0])))


@pytest.mark.parametrize("kind", FEEDS)
def test_other_spellings_of_a_feed(kind):
    polarization, write = FEEDS[kind]
    horn = made.horn(polarization, (7, 7), (0, 0, 0 if "gains" in kind else 3))
    np.testing.assert_allclose(
        sampled(write(horn)), sampled(made.cut(horn, planes=range(0, 360, 45))), atol=5e-3
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_radial_part(made.cut(made.horn()), "0.3 0"), "near field"),
        (with_radial_part(made.grd(made.horn()), "0.3 0"), "near field"),
        ("theta,phi,L [mm],gain [dB]\n0,0,1,10\n0,0,2,11\n", "two values.*one value of 'L"),
        ("theta,phi,re(rETheta),im(rETheta)\n0,0,1,0\n", "incomplete"),
    ],
    ids=["cut", "grd", "variations", "one component"],
)
def test_doubtful_feeds_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_feed(source(content))


# Footprints


def shape(outline):
    return len(getattr(outline, "geoms", [outline])), outline.area, outline.bounds


TWO, WESTERN = (2, 32, (-4, 40, 10, 44)), (1, 36, (-9, 37, -3, 43))


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("footprint-parts-joined", TWO),
        ("footprint-parts-joined/country", TWO),
        ("footprint-hemisphere-column", WESTERN),
        ("footprint-label-whitespace", (2, 96, (-4, 30, 4, 46))),
        ("footprint-shapefile", (1, 48, (-4, 40, 4, 46))),
        ("footprint-shapefile/zip", (1, 48, (-4, 40, 4, 46))),
    ],
)
def test_the_footprints(name, wanted):
    loaded = job(name)
    assert shape(build_outline(loaded, loaded.regions[0])) == wanted


GAPPED, NAMED = text("footprint-parts-joined/blank_line.csv"), text("footprint-parts-joined/country.csv")
CORNERS = ((37, 9), (37, 3), (43, 3), (43, 9))


def corners(head, form):
    return head + "\n" + "".join(form.format(*corner) + "\n" for corner in CORNERS)


def numbered(title, labels):
    rows = GAPPED.split()[1:]
    return f"lon,lat,{title}\n" + "".join(f"{row},{label}\n" for row, label in zip(rows, labels, strict=True))


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        *((GAPPED.replace("\n\n", f"\n{gap}\n"), TWO) for gap in (",", "NaN,NaN", "# second", "lon,lat")),
        (NAMED.replace("country", "Service"), TWO),
        (GAPPED.replace("-4,44\n", "-4,44\n\n"), TWO),
        (numbered("fid", "77778888"), TWO),
        (numbered("vertex", "12341234"), TWO),
        (numbered("label", ["a", "", "", "", "b", "", "", ""]), TWO),
        (numbered("name", ["a b", "a\u202fb", "A  b", "a b\u200b", *"cccc"]), TWO),
        (numbered("part", ["1", "1.0", "01", "1", *"2222"]), TWO),
        (corners("lat,lon,Hemisphere", "{},{},West"), WESTERN),
        (corners("lat,lon,q", "{},{},nw"), WESTERN),
        (corners("lat,a,lon,b", "{},N,-{},W"), WESTERN),
        (corners("Lat (N),Lon (deg W)", "{},{}"), WESTERN),
        (corners("latitude_north,longitude_west", "{},{}"), WESTERN),
        (corners("lat,lon", "{}°N,W {}"), WESTERN),
        (corners("lat,lon", "{}°30'S,{}°15'00''W"), (1, 36, (-9.25, -43.5, -3.25, -37.5))),
        (corners("lat_deg,lat_min,lon_deg,lon_min", "{},30,-{},15"), (1, 36, (-9.25, 37.5, -3.25, 43.5))),
        ("lon,lat\n0,0\n4,0\n\n4,4\n0,4\n", (1, 16, (0, 0, 4, 4))),
        ("lon,lat,country\n0,0,a\n2,0,a\n4,0,a\n\n4,4,b\n0,4,b\n0,0,b\n", (1, 16, (0, 0, 4, 4))),
    ],
)
def test_other_spellings_of_a_footprint(content, wanted):
    assert shape(read_outline(source(content))) == wanted


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (corners("lat,lon,EW", "{},-{},E"), "disagree"),
        (corners("lat,lon,EW", "{},{},W").replace("3,W", "3,O"), "no hemisphere"),
        (corners("side,lat,lon", "West,{},{}"), "areas or hemispheres"),
        (corners("lat,lon", "{}W,{}N"), "no value for"),
        (numbered("hole", "00001111"), "holes"),
        (GAPPED.replace("\n\n", "\n\n3,3\n\n"), "under three points"),
        (NAMED.replace("West", "Wset", 1), "'wset' has under three points"),
        (corners("lat,lon,x", "{},{},O"), "no hemisphere"),
    ],
)
def test_doubtful_footprints_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_outline(source(content))


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("lon,lat,order\n0,0,2\n4,0,1\n4,4,3\n0,4,4\n", "'order'"),
        (corners("lat,lon,datum", "{},{},Paris"), "'datum'"),
        (corners("# longitudes in degrees west\nlat,lon", "{},{}"), "degrees west"),
    ],
)
def test_what_may_change_the_meaning_is_named(caplog, content, named):
    read_outline(source(content))
    assert named in caplog.text


# Sweeps


def assert_the_curve(sweep, name, unit=None):
    assert (sweep.names, sweep.units.get(name)) == ((name,), unit)
    assert sweep.sizes_mm[0] == pytest.approx(SIZES)
    phases = np.angle(sweep.matrix[len(sweep.matrix) // 2, 0, 0, :, 0, 0], deg=True)
    assert phases == pytest.approx(PHASES)


@pytest.mark.parametrize(
    ("case", "name", "unit"),
    [
        ("sweep-title-with-spaces", "patch_length", None),
        ("sweep-title-with-spaces/tabs", "l", None),
        ("sweep-no-header", "size", None),
        ("cst-curve-labels", "l", None),
        ("cst-mesh-pass", "side", None),
        ("cst-mesh-pass/varies", "l", None),
        ("sweep-not-a-length", "c_pf", "pF"),
        ("sweep-not-a-length/volts", "bias_v", "V"),
    ],
)
def test_the_sweeps(case, name, unit):
    sweep = build_sweep(job(case))
    assert_the_curve(sweep, name, unit)
    assert any("no titles" in note for note in sweep.notes) == (case == "sweep-no-header")


def cst(parameters, title="S1,1 [Phase]", value="{1}"):
    return lines(f'#Parameters = {{{{{parameters}}}}}\n#"Frequency / GHz"\t"{title}"\n#-----\n28\t{value}')


SWEEPS = {
    "words and semicolons": (
        lines("{};{}", "Arm size (mm);Phase of the reflected wave (degrees)\n"),
        "arm_size",
    ),
    "words and blanks": (lines("{} {}", "Arm size (mm) S11 phase (deg)\n"), "arm_size"),
    "bare with blanks": (lines("  {}   {}"), "size"),
    "bare with a magnitude": (lines("{};0.9;{}", "My cell\n").replace(".", ","), "size"),
    "two in a label": (cst("L={0}; h=1", "S1,1 (h=1, L={0}) [Phase]"), "l"),
    "label alone": (lines("Frequency / GHz     S1,1 (L={})/arg,degrees\n----------\n28   {}\n"), "l"),
    "labels side by side": (
        "Freq [GHz],"
        + ",".join(f"phase (L={size})" for size in SIZES)
        + "\n28,"
        + ",".join(map(str, PHASES)),
        "l",
    ),
    "earlier passes": (cst("L={0}; Mesh Pass=2", value="77") + cst("L={0}; Mesh Pass=10"), "l"),
    "run numbers": (cst("L={0}; 3D Run ID={1}"), "l"),
    "a column of passes": (lines("{0},{1},{0}", "L,phase,Pass\n"), "l"),
    "beside a transmission": (lines("{},{},50", "L,S11 phase,S21 phase\n"), "l"),
    "volts in brackets": (lines("{},{}", "Bias voltage (V),phase\n"), "bias_voltage_v", "V"),
    "farads in the cells": (cst("C={0}pF").replace("1.5pF", "1500fF"), "c_pf", "pF"),
    "a row of units": (lines("{},{}", "C,phase\npF,deg\n"), "c_pf", "pf"),
    "a frequency in the title": (lines("{},{}", "L (mm),Co-pol phase at 28 GHz (deg)\n"), "l"),
    "bare under a comment": (lines("{},{},-0.3", "# my patch, second try\n"), "size"),
    "a turn": (lines("{},{}", "rotation [deg],phase\n"), "rotation_deg", "deg"),
}


@pytest.mark.parametrize("kind", SWEEPS)
def test_other_spellings_of_a_sweep(kind):
    content, *wanted = SWEEPS[kind]
    assert_the_curve(read_sweep(source(content)), *wanted)


@pytest.mark.parametrize(
    ("title", "columns"),
    [
        ("ang_deg(S(FloquetPort2:1,FloquetPort1:1)) [deg]", None),
        ("SZmin(1),Zmax(1) [Phase]", None),
        ("Transmission phase (deg)", None),
        ("phase S_12", None),
        ("txx_phase", None),
        ("S21 phase", {"phase": "S21 phase"}),
    ],
)
def test_a_transmission_is_refused(title, columns):
    with pytest.raises(InputError, match="is a transmission"):
        read_sweep(source(lines("{},{}", f'L [mm],"{title}"\n')), columns)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("sweep-transmission-as-reflection", "is a transmission"),
        ("sweep-touchstone", "one for each size"),
        ("sweep-x-and-y-in-two-files", "file_y"),
    ],
)
def test_jobs_that_must_change_are_told_how(case, message, command):
    assert message in command("check", CASES / case / "job.toml", status=2).stderr


@pytest.mark.parametrize("remark", ["Transmission coefficient", "# time convention exp(-i w t)"])
def test_a_remark_that_may_change_the_meaning_is_named(remark):
    assert remark in "".join(read_sweep(source(lines("{},{}", f"{remark}\nL,phase\n"))).notes)


def assert_both_polarizations(sweep):
    phases = np.angle(sweep.matrix[0, 0, 0], deg=True)
    assert sweep.names == ("a", "b")
    assert phases[:, 3, 0, 0] == pytest.approx(PHASES) and phases[3, :, 1, 1] == pytest.approx(PHASES)


def test_x_and_y_in_two_files():
    keys = job("sweep-x-and-y-in-two-files").to_dict()
    keys["cell"]["file_y"] = "sweep_y.csv"
    assert_both_polarizations(build_sweep(hpcgia.job_from_dict(keys, CASES / "sweep-x-and-y-in-two-files")))


def test_other_spellings_of_two_files():
    x, y = (text(f"sweep-x-and-y-in-two-files/sweep_{name}.csv") for name in "xy")
    head, *rows = y.replace("phase", "phase_y").replace(",", ";").split("\n")
    reordered = source("\n".join([head, *rows[::-1]]))
    assert_both_polarizations(read_sweep(source(x), None, reordered))
    own = [source(lines("{},{}", f"{name},phase\n")) for name in "ab"]
    assert_both_polarizations(read_sweep(own[0], None, own[1]))
    with pytest.raises(InputError, match="is for x"):
        read_sweep(reordered, None, source(x))
    with pytest.raises(InputError, match="only one of them has a = 4, b = 4"):
        read_sweep(source(x), None, source(y.rstrip().rpartition("\n")[0]))


@pytest.mark.parametrize("saved", SAVED)
def test_the_way_of_saving_does_not_matter(saved):
    def save(name):
        return SAVED[saved](text(name))

    for name in ("sweep-no-header/sweep.csv", "cst-curve-labels/sweep.txt", "sweep-not-a-length/volts.csv"):
        assert read_sweep(source(save(name))).matrix == pytest.approx(read_sweep(source(text(name))).matrix)
    for name in ("feed-hfss-report-csv/with_gain.csv", "feed-hfss-report-csv/gain_only.csv"):
        assert sampled(save(name)) == pytest.approx(sampled(text(name)))
    assert shape(read_outline(source(save("footprint-parts-joined/blank_line.csv")))) == TWO
    assert shape(read_outline(source(save("footprint-hemisphere-column/zone.csv")))) == WESTERN
