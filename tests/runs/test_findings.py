import pytest
from markets import plain_ders

from dermarket.runs import load_scenario, run
from dermarket.runs.results.findings import number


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
