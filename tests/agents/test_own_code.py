"""What users' own classes, and Mesa's tools, may and may not do to a market."""

import pytest
from markets import plain_ders

from dermarket.agents import Der
from dermarket.market import STRATEGIES, QuadraticCurve, Strategy
from dermarket.runs import InputError, ScenarioModel, load_result, run


@pytest.mark.parametrize(
    ("a", "limit_kw", "words"), [(0.02, 75, "bids 75 kW, but"), (-0.03, 50, "bids from -0.03")]
)
def test_an_impossible_bid_names_its_der(scenario, a, limit_kw, words):
    @STRATEGIES.add("odd")
    class Odd(Strategy):
        def bid(self, cost, period):
            return QuadraticCurve(a, 0.0, limit_kw)

    with pytest.raises(InputError, match=f"DER 'd0' {words}"):
        run(scenario(plain_ders([50], [0.02], strategy=["odd"])))


def test_a_removed_der_does_not_go_on_trading(scenario):
    model = ScenarioModel(scenario())
    model.agents_by_type[Der][0].remove()
    with pytest.raises(InputError, match="'a' was removed"):
        model.run_model()


def test_the_collector_ends_with_the_totals_of_all_utilities(scenario):
    utilities = [{"id": "town", "demand_kw": 60}, {"id": "farm", "demand_kw": 15}]
    ders, market = plain_ders([15, 60], [0.04, 0.06]), {"supply": "indivisible"}
    model = ScenarioModel(scenario(ders, utilities=utilities, market=market))
    model.run_model()
    last = model.datacollector.get_model_vars_dataframe().iloc[-1]
    assert (last.demand_kw, last.supply_kw, last.price_per_kwh) == pytest.approx((75, 75, 0.056))


def test_a_saved_result_names_the_class_that_its_scenario_lacks(scenario, tmp_path):
    class Mine(Der):
        pass

    run(scenario(), der_class=Mine, out=tmp_path / "out")
    saved = load_result(tmp_path / "out")
    assert saved.summary["der_class"] == "Mine"
    assert "class Mine" in saved.warnings[-1]
