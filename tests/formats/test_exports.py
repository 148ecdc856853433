"""What is written, as other people's readers see it."""

import dataclasses
import warnings

import ezdxf
import numpy as np
import pytest

from hpcgia.errors import InputError
from hpcgia.formats import artwork
from hpcgia.formats.artwork import Board, write_dxf, write_gerber
from hpcgia.formats.feeds import read_field_samples
from hpcgia.formats.source import Source
from hpcgia.formats.ticra import write_cut, write_grd

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from gerbonara import GerberFile
    from pycra_tools.fields import cutfile, gridfile

RNG = np.random.default_rng(3)
INTERFACES = np.array([0, 2, 0, 1])
X, Y = RNG.uniform(-900, 1100, (2, 25))
RECTANGLES = RNG.uniform([-3, -3, 0.1, 0.1], [3, 3, 9, 9], (25, 4, 4))
BOARD = Board(X, Y, INTERFACES, RECTANGLES, margin_mm=4, ground=True)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(artwork, "_CHUNK", 7)


def expected_corners():
    layers = {}
    for x, y, rectangles in zip(X, Y, RECTANGLES, strict=True):
        for interface, (dx, dy, width, height) in zip(INTERFACES, rectangles, strict=True):
            signs = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
            corners = [(x + dx + i * width / 2, y + dy + j * height / 2) for i, j in signs]
            layers.setdefault(f"interface_{interface}", []).append(corners)
    points = np.concatenate(list(layers.values())).reshape(-1, 2)
    (left, bottom), (right, top) = points.min(0) - 4, points.max(0) + 4
    frame = [[(left, bottom), (right, bottom), (right, top), (left, top)]]
    return layers | {"ground": frame, "outline": frame}


def test_dxf_passes_the_audit_with_every_rectangle_in_place(tmp_path):
    write_dxf(tmp_path / "board.dxf", BOARD)
    document = ezdxf.readfile(tmp_path / "board.dxf")
    audit = document.audit()
    assert not audit.errors and not audit.fixes
    assert document.units == ezdxf.units.MM
    lines = (tmp_path / "board.dxf").read_text().partition("ENDSEC\n")[2].split("\n")
    handles = [int(v, 16) for code, v in zip(lines[::2], lines[1::2], strict=False) if code.strip() == "5"]
    assert len(set(handles)) == len(handles)
    assert max(handles) < int(document.header["$HANDSEED"], 16)
    found = document.modelspace().groupby("layer")
    assert found.keys() == expected_corners().keys()
    for name, corners in expected_corners().items():
        assert name in document.layers and all(entity.closed for entity in found[name])
        np.testing.assert_allclose([e.get_points("xy") for e in found[name]], corners, rtol=0, atol=1e-6)


def test_gerber_has_every_rectangle_in_place(tmp_path):
    files = {path.stem: GerberFile.open(path) for path in write_gerber(tmp_path / "gerber", BOARD)}
    assert [",".join(file.file_attrs[".FileFunction"]) for file in files.values()] == [
        "Copper,L1,Top",
        "Copper,L2,Inr",
        "Copper,L3,Inr",
        "Copper,L4,Bot",
        "Profile,NP",
    ]
    for name, corners in expected_corners().items():
        objects = files[name].objects
        assert all(str(item.unit) == "mm" and item.polarity_dark for item in objects)
        if name == "outline":
            found = [[(line.x1, line.y1) for line in objects]]
            assert (objects[-1].x2, objects[-1].y2) == found[0][0]
        else:
            found = [region.outline[:4] for region in objects]
        np.testing.assert_allclose(found, corners, rtol=0, atol=1e-6)


def test_the_outline_holds_the_aperture_and_overhanging_metal():
    board = Board(np.zeros(1), np.zeros(1), np.zeros(1, int), np.array([[[3, 0, 6, 1.0]]]), 1, (10, 8))
    assert board.outline.tolist() == [-6, -5, 7, 5]


def test_metal_without_a_size_is_refused():
    rectangles = RECTANGLES.copy()
    rectangles[4, 1, 3] = 0
    with pytest.raises(InputError, match="element 5"):
        dataclasses.replace(BOARD, rectangles=rectangles)


def fields(*shape):
    return np.random.default_rng(4).normal(size=(2, *shape, 2)) @ [1, 1j]


POLARIZATIONS = [("x", "linear", 1), ("y", "linear", -1), ("rhcp", "circular", 1), ("lhcp", "circular", -1)]


@pytest.mark.parametrize(("polarization", "kind", "order"), POLARIZATIONS)
def test_cuts_as_pycra_reads_them(tmp_path, polarization, kind, order):
    theta, phi, pair = np.linspace(-90, 90, 7), np.array([0.0, 45, 90]), fields(2, 3, 7)
    write_cut(tmp_path / "a.cut", theta, phi, *pair, polarization)
    data = cutfile.readcut(
        tmp_path / "a.cut", userdict={"field_type": "e_field", "freqs_Hz": np.r_[1e9, 2e9]}
    )
    assert data[data.dims[2]].attrs["polarisation"] == kind
    np.testing.assert_allclose(data[data.dims[0]], theta)
    np.testing.assert_allclose(data[data.dims[1]], phi)
    np.testing.assert_allclose(data.values.transpose(2, 3, 1, 0), pair[::order], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Calling the getitem method from a UnitRegistry")
@pytest.mark.parametrize(("polarization", "kind", "order"), POLARIZATIONS)
def test_a_grid_as_pycra_reads_it(tmp_path, polarization, kind, order):
    u, v, pair = np.linspace(-0.5, 1, 4), np.linspace(-0.2, 0.6, 3), fields(5, 4, 3)
    pair[:, :, -1, -1] = np.nan
    write_grd(tmp_path / "a.grd", u, v, [10, 11, 12, 13, 14.5], *pair, polarization)
    data = gridfile.readgrid(
        tmp_path / "a.grd", userdict={"class_name": "spherical_grid", "field_type": "e_field"}
    )
    assert data[data.dims[2]].attrs["polarisation"] == kind
    data = data.sortby(data.dims[0])
    np.testing.assert_allclose(data[data.dims[0]], v)
    np.testing.assert_allclose(data[data.dims[1]], u, atol=1e-12)
    np.testing.assert_allclose(data["freq"], np.array([10, 11, 12, 13, 14.5]) * 1e9)
    np.testing.assert_allclose(data.values.transpose(2, 3, 1, 0), np.nan_to_num(pair[::order]), rtol=1e-9)


def test_a_right_hand_beam_is_written_as_x_minus_jy(tmp_path):
    write_cut(
        tmp_path / "a.cut", np.arange(2.0), np.zeros(1), np.ones((1, 1, 2)), np.zeros((1, 1, 2)), "rhcp"
    )
    field = read_field_samples(Source.read(tmp_path / "a.cut"))[0].field
    np.testing.assert_allclose(field[0] * np.sqrt(2), [1, -1j])


def test_layers_left_by_another_board_are_pointed_out(tmp_path, caplog):
    write_gerber(tmp_path, BOARD)
    write_gerber(tmp_path, BOARD)
    assert not caplog.records
    write_gerber(tmp_path, dataclasses.replace(BOARD, interfaces=np.array([0, 1, 0, 1]), ground=False))
    assert [record.args[0].name for record in caplog.records] == ["ground.gbr", "interface_2.gbr"]


@pytest.mark.parametrize(
    ("second", "gap_mm", "places"),
    [
        ((2, 0), 0, [[1, 0]]),
        ((1.5, 1), 0, [[0.75, 0.5]]),
        ((2.1, 0), 0, None),
        ((2.1, 0), 0.1, None),
        ((2.1, 0), 0.11, [[1.05, 0]]),
        ((2.3, 2.4), 0.49, None),
        ((2.3, 2.4), 0.51, [[1.15, 1.2]]),
    ],
)
def test_metal_that_comes_too_close_is_found(second, gap_mm, places):
    x, y = np.transpose([(0, 0), second])
    found = Board(x, y, np.array([0]), np.tile([0.0, 0, 2, 2], (2, 1, 1)), ground=True).close_places(gap_mm)
    assert {name: at.round(9).tolist() for name, at in found.items()} == (
        {"interface_0": places} if places else {}
    )
