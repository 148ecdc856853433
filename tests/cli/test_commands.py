"""Each command as a user types it."""

import io
import json
import shutil

import numpy as np
import pytest

import hpcgia
from tests.fixtures.jobs import FILE, TINY, write_job


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def test_init_writes_a_valid_job_and_never_over_another(tmp_path, command):
    command("init", tmp_path / "mine")
    checked = command("check", tmp_path / "mine.toml", "--ranks=4").stdout
    assert "is valid" in checked and "for each other rank" in checked and "Warning" not in checked
    (tmp_path / "mine.toml").write_text("edited")
    command("init", tmp_path / "mine.toml", status=2)
    assert (tmp_path / "mine.toml").read_text() == "edited"


def test_check_counts_and_warns_of_grating_lobes(tmp_path, command):
    assert "Elements: 80; variables: 160" in command("check", FILE).stdout
    wide = write_job(tmp_path / "wide.toml", array=TINY["array"] | {"period_mm": [9, 9]})
    assert "grating lobe" in command("check", wide).stdout


def test_a_batch_log_has_plain_lines_and_a_closing_table(tmp_path, command):
    lines = command("run", FILE, "--out", tmp_path, "--no-report").stdout
    assert "\x1b" not in lines and "\r" not in lines
    parts = (
        "Stage 1 of 3",
        "s  phase_only",
        "Stage 3 of 3",
        "Margin dB",
        "sidelobes",
        "requirements are met",
    )
    places = [lines.index(part) for part in parts]
    assert places == sorted(places)
    assert command("status", tmp_path).stdout.endswith(lines[lines.index("Region") :])


def test_a_terminal_gets_a_live_line_in_place_of_them(stopped, command, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    shown = command("resume", stopped, "--no-report").stdout
    assert "\x1b[?25l" in shown and "\x1b[?25h" in shown  # the cursor is hidden, and given back
    assert "direct: " in shown and " s  direct" not in shown


def test_tolerance_and_then_the_report(finished, tmp_path, command):
    out = shutil.copytree(finished.folder, tmp_path / "out")
    assert "--etch-mm" in command("tolerance", out, status=2).stderr
    assert "etch_mm" in command("tolerance", out, "--etch-mm=-1", status=2).stderr
    assert hpcgia.study_tolerance(out, etch_mm=1e-5, draws=2)["yield"] == 1
    assert "Yield: 0% of 3 draws" in command("tolerance", out, "--eps-r=0.5", "--draws=3").stdout
    assert json.loads((out / "tolerance.json").read_text())["eps_r"] == 0.5
    command("report", out)
    page = (out / "report.html").read_text()
    assert "Tiny sector beam" in page and "All requirements are met" in page
    assert any("yield" in path.name for path in (out / "figures").iterdir())


def test_tolerance_prints_a_row_for_each_requirement(finished, tmp_path, command):
    out = shutil.copytree(finished.folder, tmp_path / "out")
    printed = command("tolerance", out, "--etch-mm=0.02", "--draws=3").stdout
    rows = [line.split() for line in printed.splitlines() if line.endswith(" of 3") and "Draw" not in line]
    wanted = [["sector", "gain_dbi"], ["sidelobes", "max_gain_dbi"], ["everywhere", "max_crosspolar_dbi"]]
    assert [row[:2] for row in rows] == wanted and "xpi_db" not in printed
    study = json.loads((out / "tolerance.json").read_text())
    peaks = [
        r["most"] for r in study["figures"] if (r["region"], r["figure"]) == ("sidelobes", "max_gain_dbi")
    ]
    assert rows[1][4] == f"{-1 - max(peaks):+.2f}"
    missed = [row["missed_draws"] for row in study["requirements"]]
    assert 0 < max(missed) <= round(3 * (1 - study["yield"])) <= sum(missed)


def test_cell_points_keep_their_order_and_may_lie_outside_the_bounds(tmp_path, command):
    (tmp_path / "in.csv").write_text("note,phi_deg,theta_deg,ty,tx\na,30,40,2,4\nb,0,0,3,1.2\n")
    rows = table(command("cell", FILE, "--points", tmp_path / "in.csv").stdout)
    entries = [f"r{pair}_{part}" for pair in ("xx", "xy", "yx", "yy") for part in ("re", "im")]
    assert list(rows.dtype.names) == ["tx", "ty", "theta_deg", "phi_deg", *entries]
    matrices = hpcgia.solve_cell(
        FILE, {"tx": [4, 1.2], "ty": [2, 3], "theta_deg": [40, 0], "phi_deg": [30, 0]}
    )
    np.testing.assert_array_equal(
        np.column_stack([rows[e] for e in entries]), matrices.view(float).reshape(2, 8)
    )


def test_a_cell_sweep_is_a_grid_and_can_be_plotted(tmp_path, command):
    rows = table(command("cell", FILE, "--sweep", "tx=2:4:3", "frequency_ghz=27,29").stdout)
    assert rows["tx"].tolist() == rows["ty"].tolist() == [2, 2, 3, 3, 4, 4]
    assert rows["frequency_ghz"].tolist() == [27, 29] * 3
    command("cell", FILE, "--sweep", "tx=2:4:3", "--plot", tmp_path / "cell.png")
    assert (tmp_path / "cell.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ty", [[2, 3, 4], "wide"])
def test_points_that_form_no_table_are_bad_input(ty):
    with pytest.raises(hpcgia.InputError, match="must be numbers whose shapes broadcast"):
        hpcgia.solve_cell(FILE, {"tx": [2, 3], "ty": ty, "theta_deg": 0, "phi_deg": 0})
