"""Sensitivity, the `what_if` block that it varies, and the study of remedies."""

import json

import numpy as np
import pandas as pd
import pytest
from markets import plain_ders
from matplotlib.figure import Figure
from typer.testing import CliRunner

import dermarket as dm
from dermarket.runs.cli import app
from dermarket.runs.studies import remedies

TOWN = {"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}
MONOPOLY = {
    "ders": pd.DataFrame(plain_ders([100], [0.04], coalition="alone")),
    "utilities": [TOWN],
    "market": {"mechanism": "coalition"},
}


@pytest.fixture
def unrendered(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: path.touch())


def test_the_ranges_are_those_of_the_monopoly_price_in_closed_form():
    found = dm.sensitivity(MONOPOLY, "mean_price_per_kwh", draws=2)  # (v + γ) / 2
    table = found.table.set_index("assumption")
    assert found.base == pytest.approx(0.12)
    assert list(table.index[:3]) == [
        "The buyers' response",
        "The level of costs",
        "Each DER's cost",
    ]
    np.testing.assert_allclose(table.iloc[:2, :2], [[0.1, 0.14], [0.116, 0.124]])
    assert table.lowest_case.iloc[0] == "value -20%"
    assert table["range"]["The price cap"] == pytest.approx(0, abs=1e-9)
    case = found.cases.iloc[0]
    again = dm.run(dm.load_scenario(MONOPOLY, json.loads(case.changes)))
    assert again.summary["mean_price_per_kwh"] == case.value != pytest.approx(0.12)


def test_a_case_that_cannot_run_is_left_out_with_a_warning():
    upstream = {"import_price_per_kwh": [0.1], "export_price_per_kwh": 0.09}
    found = dm.sensitivity(MONOPOLY | {"upstream": upstream}, "mean_price_per_kwh", draws=1)
    row = found.table.set_index("assumption").loc["The import price"]
    assert (row.highest, row.runs, row.left_out) == (pytest.approx(0.12), 1, 1)
    assert any("above the import price" in text for text in found.warnings)


def test_costs_are_drawn_within_their_kind():
    ders = {"id": ["pv1", "pv 2", "gas1", "gas2", "mill"], "capacity_kw": 5}
    ders = pd.DataFrame(ders | {"cost_per_kwh": [0.01, 0.02, 0.2, 0.3, 0.1]})
    keys = {"ders": ders, "utilities": [TOWN]}
    drawn = np.array(
        [
            dm.load_scenario(keys, {"what_if.cost_draw": n}).setup.ders.cost_per_kwh
            for n in (1, 2, 3)
        ]
    )
    assert ((drawn > [0.01, 0.01, 0.2, 0.2, 0.08]) & (drawn < [0.02, 0.02, 0.3, 0.3, 0.12])).all()
    assert len(np.unique(drawn)) == drawn.size


def test_the_command_names_those_who_would_leave(scenario, tmp_path, unrendered):
    # Of eight alike, five earn 0.256 each at 0.041. One that left would earn 0.278, at 0.033.
    ders = plain_ders([500] * 8, [0.0] * 8, quadratic_cost=0.001, coalition=["c"] * 5 + [""] * 3)
    file = scenario(ders, 100, market={"mechanism": "coalition"})
    out = tmp_path / "out"
    done = CliRunner().invoke(app, ["sensitivity", str(file), "--draws", "1", "--out", str(out)])
    assert "Of the 5 members, 5 would earn more" in done.output
    assert pd.read_csv(out / "sensitivity.csv").assumption[0] == "Who is a member"
    for option, words in (("--measure=mark_up", "'markup'"), ("--change=20", "0.2")):
        done = CliRunner().invoke(app, ["sensitivity", str(file), option, "--out", str(out)])
        assert (done.exit_code, words in done.output) == (2, True)


def test_the_study_of_remedies_judges_the_link(tmp_path, monkeypatch, unrendered):
    monkeypatch.setattr(remedies, "_TRIALS", ())
    monkeypatch.setattr(remedies, "_FIGURES", {"markup": remedies._FIGURES["markup"]})
    done = CliRunner().invoke(app, ["study", "remedies", "--set=repeats=1", f"--out={tmp_path}/s"])
    assert done.exit_code == 0, done.exception
    assert pd.read_csv(tmp_path / "s" / "claims.csv").verdict[:2].tolist() == ["holds", "differs"]
    runs = pd.read_csv(tmp_path / "s" / "runs.csv", index_col="case")
    prices = runs.mean_price_per_kwh[["monopoly", "monopoly with a link"]]
    np.testing.assert_allclose(prices, [0.3, 0.099], rtol=1e-6)  # the cap, and the import price


def test_the_markup_of_a_remedy_with_stores_is_over_a_whole_open_day():
    scenario = dm.load_scenario(remedies.MARKET, {"ders.storage_kwh": 60, "engine.mode": "fleet"})
    led, opened = dm.run(scenario), dm.run(scenario.changed({"market.mechanism": "open"}))
    over = led.summary["buyer_cost"] / opened.summary["buyer_cost"] - 1
    assert remedies.measure(led)["markup"] == pytest.approx(100 * over)
    assert led.summary["markup"] != pytest.approx(over, 0.01)
    assert any("as this run left them" in text for text in led.warnings)
    assert abs(over - led.summary["markup"]) > 0.005
