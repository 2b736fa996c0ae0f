import pytest
from combinations import PAGE, SETTINGS, cells, table
from markets import assert_same_tables

from dermarket.runs import run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}


def test_the_manual_has_the_table():
    assert table() in PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_combination_runs_alike_as_a_fleet_with_faults(setting):
    for loaded in cells(setting):
        result = run(loaded)
        assert result.converged, result.warnings
        assert result.prices.unserved_kw.sum() == 0
        assert result.der_totals.payout.sum() == pytest.approx(result.summary["der_profit"])
        other = run(loaded.changed({"engine.mode": "fleet", "messages": LOSSY}))
        assert_same_tables(result, other, ["prices", "dispatch"])
