import numpy as np
import pytest

from hpcgia.errors import InputError
from hpcgia.job.hardware import CellTable
from hpcgia.run.building import (
    build_cell_type,
    build_elements,
    build_feed,
    build_outline,
    build_satellite,
    check_free,
)
from hpcgia.run.cells import free_variables

PHASED = {"cell": None, "stage": None, "feed": None, "polarizations": None, "region": [{"visible": True}]}
SATELLITE = {"longitude_deg": 170, "aim_lonlat": [175, 0]}
LAYERS = [{"thickness_mm": 1, "eps_r": 2}] * 2
SAFE_WHILE_TIED = {
    "type": "rectangles",
    "layers": LAYERS,
    "variables": [
        {"name": "a", "bounds_mm": [1, 4]},
        {"name": "b", "bounds_mm": [1, 4]},
        {"name": "c", "bounds_mm": [1, 6], "tie": "a"},
    ],
    "rectangles": [{"size_mm": ["c", "b"]}],
}


def cell_type_of(job):
    return build_cell_type(job.cell, job.array.period_mm, job.name)


def outline_of(edited, **keys):
    job = edited({"satellite": SATELLITE, "region": [{"name": "zone", **keys}]})
    return build_outline(job, job.regions[0])


def test_elements_of_each_kind(edited, tmp_path):
    assert len(build_elements(edited({"array.cells": [34, 34]}))) == 912
    taper = {"type": "phased_array", "cells": [4, 2], "density_taper": {"length_mm": [40, 8], "pedestal": 1}}
    even = build_elements(edited({**PHASED, "array": taper}))
    assert np.unique(even.x_mm.round(6)) == pytest.approx([-15, -5, 5, 15])
    (tmp_path / "at.csv").write_text("x_mm,y_mm\n-4,1\n4,-1\n0,7\n")
    scattered = {**PHASED, "array": {"type": "phased_array", "positions_file": "at.csv"}}
    assert build_elements(edited(scattered)).y_mm == pytest.approx([1, -1, 7])
    (tmp_path / "at.csv").write_text("x_mm,y_mm\n-4,one\n")
    with pytest.raises(InputError, match=r"job: array\.positions_file: .*at\.csv"):
        build_elements(edited(scattered))


def test_feed_exponents(edited):
    rows = [{"frequency_ghz": 30, "q": [14, 18]}, {"frequency_ghz": 26, "q": 10}]
    for changes in ({"feed.q": [12, 14]}, {"feed.q": None, "feed.q_by_frequency": rows}):
        pattern = build_feed(edited(changes)).pattern
        e_theta, e_phi = pattern.field(28, "x", np.radians([0, 30, 30]), np.radians([0, 0, 90]))
        planes = np.abs([e_theta[1], e_phi[2]]) / abs(e_theta[0])
        assert planes == pytest.approx(np.cos(np.radians(30)) ** np.array([12, 14]))
    assert build_feed(edited({**PHASED, "array.type": "phased_array"})) is None


def test_feed_file_is_read_at_its_stated_frequency(edited, tmp_path):
    field = np.cos(np.radians(np.arange(181))).clip(0) ** 10
    cuts = [f"cut\n0 1 181 {phi} 3 1 2\n" + "".join(f"{e:.9e} 0 0 0\n" for e in field) for phi in (0, 45, 90)]
    (tmp_path / "horn.cut").write_text("".join(cuts))
    horn = {"feed.q": None, "feed.file": "horn.cut", "feed.file_frequency_ghz": 28}
    on_axis = build_feed(edited(horn)).pattern.field(28, "x", np.zeros(1), np.zeros(1))
    assert np.sum(np.abs(on_axis) ** 2) == pytest.approx(2 * (2 * 10 + 1), rel=0.01)
    with pytest.raises(InputError, match=r"job: feed\.file: "):
        build_feed(edited({**horn, "feed.file_frequency_ghz": 20}))


@pytest.mark.parametrize("changes", [{"cell.length_mm": [1.5, 5.4]}, {"cell.min_gap_mm": 0.6}])
def test_metal_that_could_come_too_close_is_refused(edited, changes):
    job = edited(changes)
    with pytest.raises(InputError, match=r"job: cell\.length_mm: .*upper bound of t"):
        cell_type_of(job)
    assert build_cell_type(job.cell, job.array.period_mm, job.name, check=False).default == ("tx", "ty")


@pytest.mark.parametrize(
    ("keys", "values", "sizes"),
    [
        ({"type": "patch"}, [3, 4], [[3, 4]]),
        ({"type": "stacked_patches"}, [1, 2, 3, 4], [[1, 2], [3, 4]]),
        (
            {
                "type": "rectangles",
                "variables": [{"name": "a"}, {"name": "b"}, {"name": "c", "tie": "a + b"}, {"name": "d"}],
                "rectangles": [{"size_mm": ["c", "d / 2"]}],
            },
            [1, 2, 5],
            [[3, 2.5]],
        ),
    ],
)
def test_cells_without_bounds_alone_or_as_a_sweeps_geometry(keys, values, sizes):
    table = CellTable(layers=LAYERS, **keys)
    for cell in (table, CellTable(type="sweep", file="sweep.csv", geometry=table)):
        cell_type = build_cell_type(cell, (6, 6), "job")
        assert cell_type.cell(cell_type.default).rectangles([values])[0, :, 2:].tolist() == sizes


def test_sweep_without_geometry_has_no_metal():
    with pytest.raises(InputError, match=r"job: cell\.geometry: is missing"):
        build_cell_type(CellTable(type="sweep", file="sweep.csv"), (6, 6), "job")


@pytest.mark.parametrize(("free", "count"), [(None, 2), (["ty_top"], 3), ("all", 8)])
def test_steering_variables_are_always_free(edited, free, count):
    job = edited({"stage.2.free": free})
    check_free(job, cell_type_of(job))
    names = free_variables(job.stages[2], cell_type_of(job))
    assert (names[:2], len(names)) == (("tx", "ty"), count)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stage.2.free": ["tx_tp"]}, r'stage\[3\]\.free: .*did you mean "tx_top"'),
        ({"stage.2.free": "all", "cell": SAFE_WHILE_TIED}, r"stage\[3\]\.free: .*upper bound of c"),
        ({"stage.2.offsets": [{}, {"etch_mm": -0.3}]}, r"stage\[3\]\.offsets\[2\]\.etch_mm: .*positive"),
    ],
)
def test_stages_that_could_spoil_the_metal(edited, changes, message):
    job = edited(changes)
    cell_type = cell_type_of(job)
    with pytest.raises(InputError, match=message):
        check_free(job, cell_type)


def test_satellite(edited):
    assert build_satellite(edited({})) is None
    errors = {"roll": 0.1, "pitch": 0.2, "yaw": 0.3}
    satellite = build_satellite(edited({"satellite": {**SATELLITE, "pointing_error_deg": errors}}))
    assert (satellite.roll_deg, satellite.pitch_deg, satellite.yaw_deg) == (0.1, 0.2, 0.3)
    with pytest.raises(InputError, match=r"job: satellite\.aim_lonlat: .*horizon"):
        build_satellite(edited({"satellite": {**SATELLITE, "aim_lonlat": [0, 0]}}))


def test_outline_with_a_hole_over_the_date_line(edited):
    zone = [[170, 0], [-170, 0], [-170, 10], [170, 10]]
    assert outline_of(edited, lonlat=zone, holes=[[[179, 2], [182, 2], [182, 4], [179, 4]]]).area == 194
    with pytest.raises(InputError, match=r'region\["zone"\]\.holes\[1\]: lies outside'):
        outline_of(edited, lonlat=zone, holes=[[[0, 0], [1, 0], [1, 1]]])
    with pytest.raises(InputError, match="leave nothing"):
        outline_of(edited, lonlat=zone, holes=[zone])


def test_outline_from_a_file(edited, tmp_path):
    feature = (
        '{"type": "Feature", "properties": {"id": %d}, "geometry": {"type": "Polygon", "coordinates": %s}}'
    )
    features = ",".join(feature % (n, [[[0, 0], [n, 0], [n, n], [0, 0]]]) for n in (2, 4))
    (tmp_path / "zones.geojson").write_text(f'{{"type": "FeatureCollection", "features": [{features}]}}')
    assert outline_of(edited, file="zones.geojson", select={"id": 2}).area == 2
    with pytest.raises(InputError, match=r'job: region\["zone"\]\.file: '):
        outline_of(edited, file="zones.geojson", select={"id": 3})
