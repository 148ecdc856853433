"""Whatever is done to a file, its reader returns finite numbers or raises InputError."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
import shapely

from hpcgia.errors import InputError
from hpcgia.formats.feeds import read_feed
from hpcgia.formats.layouts import read_layout
from hpcgia.formats.masks import read_mask
from hpcgia.formats.outlines import read_outline
from hpcgia.formats.sweeps import read_sweep
from tests.formats import made_files as made

ROUNDS = 250
HORN = made.horn(q=(1, 2))
OUTER, HOLE = made.box(-9.5, 36.125, 3.25, 43), made.box(-4, 39, -3, 41)
KML = made.kml(a=made.kml_polygon(OUTER, HOLE), b=made.kml_path("LineString", made.box(9, 9, 10, 10)))
WORDS = ["", "0", "-1", "2", "0.5", "1e9", "1e29", "1e-200", "1e999", "9" * 30, "nan", "x", '"', "[]", "null"]


def feed(file):
    return np.ravel(read_feed(file).field(10, "y", np.array([0, 0.2]), np.array([0, 1.0])))


def case(name):
    return (Path(__file__).with_name("cases") / name).read_text()


def sweep(file):
    return read_sweep(file).matrix


def two_sweeps(file):
    return read_sweep(file, None, made.source(case("sweep-x-and-y-in-two-files/sweep_y.csv"))).matrix


def outline(file):
    result = read_outline(file)
    assert result.is_valid
    return shapely.get_coordinates(result)


FILES = {
    "cut": (feed, made.cut(HORN, planes=(0, 90), theta=(0, 180, 10))),
    "grd": (feed, made.grd(HORN, count=7)),
    "grd with limits": (feed, made.grd(HORN, 1, count=13, limited=True)),
    "ffd": (feed, made.ffd({9: HORN, 11: HORN}, 30)),
    "ffs": (feed, made.ffs(HORN, 30)),
    "ffe": (feed, made.ffe(HORN, 30)),
    "cst": (feed, made.cst_export(HORN, 30)),
    "geojson": (outline, made.geojson(a=[OUTER, HOLE])),
    "kml": (outline, KML),
    "kmz": (outline, made.zipped({"doc.kml": KML})),
    "gxt": (outline, made.gxt(a=[(-2, HOLE), (-4, OUTER)])),
    "vertices": (outline, "part,lon,lat\n" + "".join(f"a,{x},{y}\n" for x, y in OUTER)),
    "hemispheres": (outline, "lat,lat_min,NS,lon\n37,5,N,9°30'W\n37,0,N,3W\n43,0,N,3 W\n43,0,S,9W\n"),
    "gaps": (outline, case("footprint-parts-joined/country.csv").replace("\nEast", "\n\nEast", 1)),
    "report": (feed, case("feed-hfss-report-csv/with_gain.csv").replace("\n28,", "\n10,")),
    "report by curve": (feed, case("feed-hfss-report-csv/gain_only.csv")),
    "ellipse": (feed, case("cst-circular-field/horn.txt")),
    "radial part": (feed, case("cut-three-components/horn.cut")),
    "bare sweep": (sweep, case("sweep-no-header/sweep.csv")),
    "labelled curves": (sweep, case("cst-curve-labels/sweep.txt")),
    "passes": (sweep, case("cst-mesh-pass/varies.txt").replace("; h", "pF; h")),
    "two files": (two_sweeps, case("sweep-x-and-y-in-two-files/sweep_x.csv")),
    "layout": (lambda f: read_layout(f, ["tx"])["tx"], 'Title\nx_mm;y [um];"tx"\n1,5;2;3\n4;5,25;6\n'),
    "mask": (lambda f: read_mask(f)["u"], "theta_deg,phi_deg,min_gain_dbi,max_gain_dbi\n1,2,3,4\n5,6,,8\n"),
}
COUNTED = list(FILES)[: list(FILES).index("vertices")]


def damaged(data, rng):
    lines = data.split(b"\n")
    # Headers are a small part of a file, and hold most of what can go wrong.
    line = rng.randrange(min(len(lines), rng.choice([4, 25, len(lines)])))
    at = rng.randrange(len(data))
    match rng.randrange(8):
        case 0:
            return data[:at] + rng.randbytes(rng.randint(1, 3)) + data[at + 1 :]
        case 1:
            return data[:at] + data[at + rng.randint(1, 40) :]
        case 2:
            return data[: at + 1]
        case 3:
            del lines[line]
        case 4:
            lines.insert(line, rng.choice(lines))
        case _ if words := list(re.finditer(rb"[-+\w.]+", lines[line])):
            start, end = rng.choice(words).span()
            lines[line] = lines[line][:start] + rng.choice(WORDS).encode() + lines[line][end:]
    return b"\n".join(lines)


def attempt(read, data):
    """What the reader gives, or None if it refuses."""
    try:
        return read(made.source(data, "damaged"))
    except InputError as error:
        assert str(error).startswith("damaged")
        return None


@pytest.mark.parametrize("kind", FILES)
def test_damage_raises_only_our_own_error(kind):
    read, text = FILES[kind]
    rng, data = random.Random(kind), made.source(text).data
    rounds = ROUNDS // 3 if kind.startswith(("report", "two")) else ROUNDS
    results = [attempt(read, damaged(data, rng)) for _ in range(rounds)]
    assert all(np.isfinite(result).all() for result in results if result is not None)
    assert sum(result is None for result in results) > rounds / 5


@pytest.mark.parametrize("kind", COUNTED)
def test_a_truncated_file_is_refused_or_has_lost_nothing(kind, caplog):
    read, text = FILES[kind]
    data = made.source(text).data
    whole = read(made.source(data))
    line_ends = [match.end() for match in re.finditer(b"\n", data)]
    anywhere = random.Random(kind).sample(range(len(data)), 100)
    for end in {*line_ends, *anywhere, *range(len(data) - 20, len(data))}:
        caplog.clear()
        result = attempt(read, data[:end])
        if result is not None and kind == "cst" and end in line_ends:
            # CST's export has no counts, and a symmetric model's may rightly stop at a principal plane.
            assert "part of phi" in caplog.text or end == len(data)
        elif result is not None:
            np.testing.assert_array_equal(result, whole)
            assert not data[end:].strip()
