from hpcgia.report.tables import HEADINGS, figures_table


def test_a_wide_phase_ripple_is_shown_and_a_level_of_no_field_is_not():
    labels = {"region": "zone", "frequency_ghz": 28.0, "polarization": "x"}
    row = dict.fromkeys(HEADINGS) | labels | {"phase_ripple_deg": 310.0, "min_xpd_db": 310.0}
    table = figures_table([row])
    assert table.columns[3:] == ("Phase ripple, °",) and table.rows == [("zone", "28", "x", "310.00")]
