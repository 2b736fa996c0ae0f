"""Programs that use each hook that release 1's manual describes. Frozen, as its users' are."""

import mesa
import pytest
from markets import plain_ders

from dermarket.agents import DER_CLASSES, Der, MarketModel, ResponseModel
from dermarket.grid import Grid, InputError, loss_coefficients
from dermarket.market import (
    PRICE_RULES,
    SHARING_RULES,
    STRATEGIES,
    ConvexCurve,
    PriceSearch,
    QuadraticCurve,
    Stakes,
    Strategy,
)
from dermarket.runs import ScenarioModel, load_scenario, run


def test_a_der_class_sets_the_true_cost(scenario):
    seen = []

    @DER_CLASSES.add("cubic")
    class Cubic(Der):
        def cost_curve(self, available_kw, buyer):
            usual = super().cost_curve(available_kw, buyer)
            seen.append((self.name, self.period, available_kw, buyer, usual.a, usual.b))
            assert self.asset.capacity_kw == self.forecast_kw(0) == self.available_kw(0) == 30
            return ConvexCurve(lambda kw: 1e-4 * kw**3, lambda kw: 3e-4 * kw**2, usual.limit_kw)

    named = run(scenario(plain_ders([30], [0.05], agent=["cubic"]), 10))
    for result in (named, run(scenario(plain_ders([30], [0.05]), 10), der_class=Cubic)):
        assert result.prices.price_per_kwh[0] == pytest.approx(0.03)
        assert result.dispatch.cost[0] == pytest.approx(0.1)
    assert result.summary["der_class"] == "Cubic"
    assert seen[0] == ("d0", 0, 30, 0, 0.05, 0)


def test_a_der_class_sets_its_own_forecast(scenario):
    class Halved(Der):
        def forecast_kw(self, period):
            return super().forecast_kw(period) / 2

    result = run(scenario(plain_ders([30, 30], [0.05, 0.07]), 20), der_class=Halved)
    assert list(result.dispatch.delivered_kw) == pytest.approx([15, 5])


def test_a_strategy_bids_and_learns_of_its_sales_alone(scenario):
    heard = []

    @STRATEGIES.add("rising")
    class Rising(Strategy):
        markup = 0.0

        def bid(self, cost, period):
            return QuadraticCurve(cost.a + self.markup, cost.b, cost.limit_kw)

        def learn(self, period, delivered_kw, price_per_kwh):
            heard.append((period, delivered_kw, round(price_per_kwh, 8)))
            self.markup += 0.02

    ders = plain_ders([30, 30], [0.05, 0.08], strategy=["rising", ""])
    result = run(scenario(ders, [10, 10, 10]))
    assert list(result.prices.price_per_kwh) == pytest.approx([0.05, 0.07, 0.08])
    assert heard == [(0, pytest.approx(10), 0.05), (1, pytest.approx(10), 0.07)]
    assert list(result.dispatch.cost[:3:2]) == pytest.approx([0.5, 0.5])


def test_a_price_rule_reads_the_search(scenario):
    searches = []

    @PRICE_RULES.add("secant")
    def secant(search):
        searches.append(search)
        assert (search.low, search.demand_kw, search.step) == (0, 10, 0.5)
        assert search.start_price <= search.high <= search.highest_price
        yield search.high
        yield 0.06
        (first, first_kw), (second, second_kw) = search.history
        yield second + (search.demand_kw - second_kw) * (first - second) / (first_kw - second_kw)
        assert search.balanced

    ders = plain_ders([30], [0.05], quadratic_cost=[0.001])
    result = run(scenario(ders, 10, market={"price_rule": "secant", "step": 0.5}))
    assert list(result.rounds.price_per_kwh) == pytest.approx([0.11, 0.06, 0.07])
    assert result.converged
    assert isinstance(searches[0], PriceSearch)


def test_a_sharing_rule_reads_the_stakes(scenario):
    @SHARING_RULES.add("to_the_first")
    def to_the_first(stakes):
        assert isinstance(stakes, Stakes)
        for figures in (stakes.own_profit, stakes.taker_profit):
            assert list(figures) == pytest.approx([0.5, 0.4])
        assert list(stakes.supply_kw) == pytest.approx([10, 10])
        assert list(stakes.open_profit) == pytest.approx([0.5, 0.4])
        assert list(stakes.values) == pytest.approx([0, 0.5, 0.4, 0.9])
        assert stakes.value([[True, True]])[0] == pytest.approx(stakes.profit)
        assert (stakes.samples, stakes.seed, stakes.period) == (100, 0, 0)
        return stakes.scaled(stakes.supply_kw * [1, 0])

    keys = {
        "market": {"mechanism": "coalition"},
        "coalitions": {"members": ["d0", "d1"], "sharing": "to_the_first"},
    }
    result = run(scenario(plain_ders([10, 10, 50], [0.05, 0.06, 0.1]), 30, **keys))
    assert list(result.dispatch.payout) == pytest.approx([0.9, 0, 0], abs=1e-8)


def test_a_registry_is_a_mapping_that_names_the_nearest():
    assert {"adaptive", "bisection", "fixed_step"} <= set(PRICE_RULES)
    assert {"production", "gain", "shapley", "nucleolus"} <= set(SHARING_RULES)
    assert (STRATEGIES["price_taker"], DER_CLASSES["der"]) == (Strategy, Der)
    with pytest.raises(InputError, match="bisection"):
        PRICE_RULES.check("bisect")


def test_the_models_are_mesa_models():
    setup = load_scenario("rural", {"market.mechanism": "open", "periods.count": 1}).setup
    model = MarketModel(setup, Der, True)
    while model.running:
        model.step()
    assert len(model.agents_by_type[Der]) == 102
    last = model.datacollector.get_model_vars_dataframe().iloc[-1]
    assert {"period", "price_per_kwh", "supply_kw", "demand_kw", "messages"} <= set(last.index)
    assert last.converged
    assert last.supply_kw == pytest.approx(last.demand_kw)
    assert isinstance(setup.grid, Grid)
    assert loss_coefficients(setup.grid, 0).shape == (setup.grid.graph.number_of_nodes(),)

    vpp = ResponseModel(load_scenario("vpp").setup, Der)
    vpp.run_period()
    assert not vpp.running
    assert isinstance(vpp, mesa.Model)
    assert ScenarioModel("lossy", rng=3, **{"ders.count": 7}).setup.settings.seed == 3
