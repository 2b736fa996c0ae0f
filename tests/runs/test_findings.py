import pytest
from markets import plain_ders

from dermarket.runs import load_result, load_scenario, run
from dermarket.runs.results.headline import changed_settings, key_chart, key_figures
from dermarket.runs.results.wording import number


@pytest.mark.parametrize(
    ("value", "text"), [(0.065134, "0.0651"), (328.4, "328"), (85238.3, "85,238"), (-1e-12, "0")]
)
def test_numbers_have_sensible_digits(value, text):
    assert number(value) == text


def test_a_price_leader_is_found_to_have_raised_the_price(scenario, tmp_path):
    ders = plain_ders([100], [0.04], quadratic_cost=[0.0005], coalition=["club"])
    town = {"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}
    path = scenario(ders, utilities=[town], market={"mechanism": "coalition"}, currency="<EUR>")
    result = run(path, out=tmp_path / "out")
    assert result.summary["findings"][:2] == [
        "Selling in coalition raised the price by 45.7% against the open market, so buyers paid "
        "1.37 <EUR> more.",
        "Buyers paid 0.136 <EUR> per kWh on average for 32 kWh.",
    ]
    assert "1.37 &lt;EUR&gt; more" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    brief = run(load_scenario(path, {"output.record": "summary"}))
    assert brief.summary["findings"] == result.summary["findings"]


def test_a_shortage_and_a_failure_come_first(scenario):
    short = run(scenario(plain_ders([10], [0.05]), [5, 15]))
    assert short.summary["findings"][0] == "5 kWh went unserved, 25% of demand."
    failed = run(short.scenario.changed({"messages": {"offline": 1, "max_attempts": 1}}))
    assert failed.summary["findings"][0].startswith("The market found no price in every period")


def test_changes_are_listed_and_silence_the_description(scenario, tmp_path):
    path = scenario(description="Nobody is short", market={"price_cap": 0.5})
    same = load_scenario(path, {"market.price_cap": "0.50", "engine.mode": "fleet"})
    assert (same.changes, same.description) == ({}, "Nobody is short")
    capped = same.changed({"market.price_cap": 0.01, "messages": {"loss": 0.1}})
    run(capped, out=tmp_path / "out")
    stored = load_result(tmp_path / "out")
    assert changed_settings(stored) == [
        ("market.price_cap", "0.01"),
        ("messages", "{loss: 0.1}"),
    ]
    assert capped.description == stored.scenario.description == ""
    assert "Nobody is short" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert capped.changed({"market.price_cap": 0.5, "messages": {}}).description


def test_a_coalition_is_headed_by_what_it_cost_buyers():
    result = run(load_scenario("rivals", {"periods.count": 2}))
    labels = ["Mean price", "Over the open price", "Buyers' extra cost", "Members at the end"]
    assert [label for label, _ in key_figures(result)] == [*labels, "Welfare lost"]
    assert key_figures(result)[0][1].endswith(" EUR per kWh")
    assert key_chart(result) == "market_power"
