"""Runs of jobs that name files: a cell's sweep, a feed, a footprint and a mask."""

import csv
import io
import shutil

import numpy as np
import pytest

import hpcgia
from tests.fixtures.jobs import TINY, assert_same_layout, run, stop_in, write_job
from tests.formats import made_files

PATCH = {"type": "patch", "layers": [{"thickness_mm": 0.762, "eps_r": 3.0}], "side_mm": [1.0, 4.0]}
BEAM = {"name": "beam", "cone_deg": {"theta": 15, "half_angle": 4}, "min_gain_dbi": 19}


def test_a_design_on_our_own_sweep_holds_on_the_full_wave_cell(tmp_path, command, mpich):
    cell, regions = PATCH | {"accuracy": "draft"}, [BEAM | {"min_xpd_db": 20}]
    solved = write_job(tmp_path / "solved.toml", cell=cell, region=regions)
    grid = ("side_x=1:4:21", "side_y=1:4:21", "theta_deg=0,18,36", "phi_deg=0:90:4")
    (tmp_path / "cell.csv").write_text(command("cell", solved, "--sweep", *grid).stdout)
    swept = {"type": "sweep", "file": "cell.csv", "geometry": PATCH}
    result = run(write_job(tmp_path / "swept.toml", cell=swept, region=regions), tmp_path / "out")
    assert result.met and result.summary["verified_by"] == "sweep"
    truth = hpcgia.analyze_layout(solved, tmp_path / "out/result.h5", tmp_path / "truth", report=False)
    for row, true_row in zip(result.figures, truth.figures, strict=True):
        assert row["min_gain_dbi"] == pytest.approx(true_row["min_gain_dbi"], abs=0.1)
        assert row["max_crosspolar_dbi"] == pytest.approx(true_row["max_crosspolar_dbi"], abs=2)
    assert hpcgia.export(result, "dxf", tmp_path / "board.dxf")[0].stat().st_size
    done = mpich.run(2, "-m", "hpcgia", "run", "swept.toml", "--out", "two", "--no-report", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_same_layout(hpcgia.open_result(tmp_path / "two"), result, 1e-4)


@pytest.mark.parametrize("crosspolar", [{}, {"min_xpd_db": 3}])
def test_a_sweep_without_cross_terms_never_meets_a_crosspolar_requirement(tmp_path, command, crosspolar):
    solved = write_job(tmp_path / "solved.toml", cell=PATCH)
    with (tmp_path / "cell.csv").open("w") as file:
        rows = csv.DictReader(io.StringIO(command("cell", solved, "--sweep").stdout))
        writer = csv.DictWriter(file, ["side_x", "rxx_re", "rxx_im"], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    job = write_job(
        tmp_path / "job.toml", cell={"type": "sweep", "file": "cell.csv"}, region=[BEAM | crosspolar]
    )
    done, result = command("run", job, "--out", tmp_path, "--no-report"), hpcgia.open_result(tmp_path)
    assert result.met == (not crosspolar) and "has no cross terms" in done.stdout
    assert ('min_xpd_db in "beam" cannot be predicted' in done.stdout) == bool(crosspolar)
    assert all(row["min_gain_dbi"] > 18.9 and row["min_xpd_db"] is None for row in result.figures)
    assert "geometry" in command("export", tmp_path, "--format=dxf", "--out", tmp_path / "a", status=2).stderr


def test_a_feed_file_of_the_same_horn_gives_the_same_figures(finished, tmp_path):
    (tmp_path / "horn.cut").write_text(made_files.cut(made_files.horn(q=(12, 12))))
    job = write_job(tmp_path / "job.toml", feed=TINY["feed"] | {"q": None, "file": "horn.cut"})
    result = hpcgia.analyze_layout(job, finished.folder / "result.h5", tmp_path / "out", report=False)
    for row, original in zip(result.figures, finished.figures, strict=True):
        for figure in ("max_gain_dbi", "max_crosspolar_dbi"):
            assert row[figure] == pytest.approx(original[figure], abs=0.05)


def test_a_run_outlives_its_feed_footprint_and_mask_files(tmp_path):
    folder = tmp_path / "job"
    folder.mkdir()
    (folder / "horn.cut").write_text(made_files.cut(made_files.horn(q=(12, 12))))
    zones = {"Here": [made_files.box(-10, -10, 30, 10)], "There": [made_files.box(-60, 40, -50, 50)]}
    (folder / "zones.geojson").write_text(made_files.geojson(**zones))
    (folder / "mask.csv").write_text("u,v,min_gain_dbi,max_gain_dbi\n-0.3,0.1,8,\n0.25,0.3,,-15\n")
    job = write_job(
        folder / "job.toml",
        feed=TINY["feed"] | {"q": None, "file": "horn.cut"},
        satellite={"longitude_deg": 10, "aim_lonlat": [10, 0], "boresight_deg": 15},
        region=[
            {"name": "zone", "file": "zones.geojson", "select": {"Name": ["Here"]}, "min_gain_dbi": 19},
            {"name": "mask", "mask_file": "mask.csv"},
        ],
    )
    with pytest.raises(hpcgia.Stopped):
        run(job, tmp_path / "out", watcher=stop_in("layout"))
    shutil.rmtree(folder)
    result = hpcgia.resume_run(tmp_path / "out", report=False)
    assert result.met
    gain = 20 * np.log10(
        np.abs(result.far_field([np.sin(np.radians(15)), -0.3, 0.25], [0, 0.1, 0.3])[0, :, 0])
    )
    assert (gain[:, :2] > [18.9, 7.9]).all() and (gain[:, 2] < -14.9).all()


def test_check_warns_of_coastlines_that_the_report_could_not_read(tmp_path):
    (tmp_path / "coast.geojson").write_text('{"type": "FeatureCollection", "features": [')
    job = write_job(tmp_path / "job.toml", report={"coastlines_file": "coast.geojson"})
    (warning,) = hpcgia.check_job(hpcgia.load_job(job))["warnings"]
    assert "report.coastlines_file" in warning and "coast.geojson" in warning
