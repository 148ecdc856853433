"""`hpcgia export` of a real result, read back by other people's readers."""

import warnings
from dataclasses import replace

import ezdxf
import numpy as np
import pytest

import hpcgia
from tests.fixtures.jobs import FILE, PATCHES, TINY, run, stages, tiny

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from gerbonara import GerberFile
    from pycra_tools.fields import cutfile, gridfile


@pytest.mark.parametrize("source", ["exported", "shuffled", "result.h5"])
def test_analyze_gives_a_layout_the_figures_of_its_run(finished, tmp_path, command, source):
    layout = finished.folder / source if source == "result.h5" else tmp_path / "layout.csv"
    if source != "result.h5":
        command("export", finished.folder, "--format", "csv", "--out", layout)
    if source == "shuffled":
        header, *rows = layout.read_text().replace(",", ";").replace(".", ",").splitlines()
        layout.write_text("\r\n".join([header, *reversed(rows)]), encoding="utf-16")
    (tmp_path / "report.html").write_text("of an earlier analysis")
    done = command("analyze", FILE, "--layout", layout, "--out", tmp_path, "--no-report")
    assert "All requirements are met" in done.stdout and not (tmp_path / "report.html").exists()
    for row, original in zip(hpcgia.open_result(tmp_path).figures, finished.figures, strict=True):
        assert row | {"checks": None} == pytest.approx(original | {"checks": None}, abs=1e-6)


def check_against_the_figures(result, polarization, u, v, components):
    """`components` (2, ...) are the Ludwig-3 x and y fields in the directions u, v."""
    order = 1 if polarization == "x" else -1
    copolar, crosspolar = 20 * np.log10(np.abs(components[::order]) + 1e-30)
    rows = {row["region"]: row for row in result.figures if row["polarization"] == polarization}
    elevation, azimuth = np.degrees(np.arcsin([u, v]))
    sector = copolar[(np.abs(elevation - 16) <= 6) & (np.abs(azimuth) <= 15)]
    assert sector.min() > rows["sector"]["min_gain_dbi"] - 0.03
    assert sector.max() == pytest.approx(rows["sector"]["max_gain_dbi"], abs=0.15)
    assert crosspolar.max() == pytest.approx(rows["everywhere"]["max_crosspolar_dbi"], abs=0.3)
    expected = np.nan_to_num(result.far_field(u, v)[0, "xy".index(polarization)])
    np.testing.assert_allclose(components[::order], expected, atol=1e-4)


def test_cuts_agree_with_the_figures(finished, tmp_path, command):
    command("export", finished.folder, "--format", "cut", "--out", tmp_path / "beam.cut")
    for name in "xy":
        known = {"field_type": "e_field", "freqs_Hz": np.r_[28e9]}
        data = cutfile.readcut(tmp_path / f"beam_{name}.cut", userdict=known)
        theta, phi = np.radians(np.meshgrid(*(data[dim] for dim in data.dims[:2]), indexing="ij"))
        u, v = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)
        check_against_the_figures(finished, name, u, v, np.moveaxis(data.values[..., 0], 2, 0))


@pytest.mark.filterwarnings("ignore:Calling the getitem method from a UnitRegistry")
def test_grids_agree_with_the_figures(finished, tmp_path, command):
    command("export", finished.folder, "--format", "grd", "--out", tmp_path / "beam.grd")
    for name in "xy":
        known = {"class_name": "spherical_grid", "field_type": "e_field"}
        data = gridfile.readgrid(tmp_path / f"beam_{name}.grd", userdict=known)
        v, u = np.meshgrid(*(data[dim] for dim in data.dims[:2]), indexing="ij")
        check_against_the_figures(finished, name, u, v, np.moveaxis(data.values[..., 0], 2, 0))


def artwork(command, result, format, folder):
    """For each interface, the centre and size (n, 4) of its rectangles."""
    command("export", result.folder, "--format", format, "--out", folder / "board")
    if format == "dxf":
        layers = ezdxf.readfile(folder / "board").modelspace().groupby("layer")
        corners = [[list(line.vertices()) for line in layers[f"interface_{i}"]] for i in (0, 1)]
    else:
        files = [GerberFile.open(folder / f"board/interface_{i}.gbr") for i in (0, 1)]
        corners = [[region.outline[:4] for region in file.objects] for file in files]
    return [np.hstack([np.mean(layer, axis=1), np.ptp(layer, axis=1)]) for layer in corners]


def assert_drawn(drawn, *columns):
    wanted = np.column_stack(np.broadcast_arrays(*columns))
    assert np.abs(wanted[:, None] - drawn).max(2).min(1).max() < 1e-3


@pytest.mark.parametrize("format", ["dxf", "gerber"])
def test_artwork_has_each_patch_of_the_layout(tmp_path, command, format):
    result = run(tiny(cell=PATCHES, stage=stages(2)), tmp_path)
    for drawn, name in zip(artwork(command, result, format, tmp_path), ("top", "bottom"), strict=True):
        assert len(drawn) == 80
        assert_drawn(drawn, result.x_mm, result.y_mm, result.layout[f"{name}_x"], result.layout[f"{name}_y"])


def test_artwork_has_the_dipoles_for_y_about_each_cells_corner(finished, tmp_path, command):
    drawn = np.vstack(artwork(command, finished, "dxf", tmp_path))
    assert len(drawn) == 8 * 80
    assert_drawn(drawn, finished.x_mm, finished.y_mm, finished.layout["tx"], 0.3)
    assert_drawn(drawn, finished.x_mm + 2.68, finished.y_mm + 2.68, 0.3, finished.layout["ty"])


def laid_out(finished, cell, **layout):
    """The result as if it were of this cell, with these sizes."""
    sizes = {name: np.broadcast_to(size, finished.x_mm.shape) for name, size in layout.items()}
    job = finished.job.model_copy(update={"cell": type(finished.job.cell).model_validate(cell)})
    result = replace(finished, job=job, layout=sizes)
    vars(result)["antenna"] = finished.antenna
    return result


def own_cell(names, **rectangle):
    variables = [{"name": name} for name in names]
    return {
        "type": "rectangles",
        "layers": TINY["cell"]["layers"],
        "variables": variables,
        "rectangles": [rectangle],
    }


def test_neighbours_that_overlap_on_the_board_are_pointed_out(finished, tmp_path, caplog):
    cell = own_cell(["shift", "ly"], centre_mm=["shift", 0], size_mm=[4, "ly"])
    hpcgia.export(laid_out(finished, cell, shift=1.0, ly=3.0), "gerber", tmp_path)
    hpcgia.export(finished, "dxf", tmp_path / "board.dxf")
    assert not caplog.records
    hpcgia.export(laid_out(finished, cell, shift=-np.sign(finished.x_mm), ly=3.0), "gerber", tmp_path)
    assert "on interface_0, metal touches or overlaps in 10 places, as at x = " in caplog.text


@pytest.mark.parametrize(
    ("geometry", "layout", "message"),
    [
        (
            own_cell(["lx", "ly", "w"], size_mm=["lx - 0.1 * w", "ly"]),
            {"lx": 3.0, "ly": 3.0},
            "the size of w",
        ),
        (PATCHES, {"top_x": 3.0}, "but the sweep has top_x"),
    ],
)
def test_a_sweeps_artwork_never_guesses_a_size(finished, tmp_path, geometry, layout, message):
    result = laid_out(finished, {"type": "sweep", "geometry": geometry}, **layout)
    with pytest.raises(hpcgia.InputError, match=message):
        hpcgia.export(result, "dxf", tmp_path / "board.dxf")


def test_a_variable_never_takes_the_column_of_a_position(finished, tmp_path):
    result = laid_out(finished, own_cell(["x_mm", "ly"], size_mm=["x_mm", "ly"]), x_mm=3.0, ly=3.0)
    with pytest.raises(hpcgia.InputError, match="x_mm is the column of a position"):
        hpcgia.export(result, "csv", tmp_path / "layout.csv")
