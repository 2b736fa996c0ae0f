"""Users' own classes and rules, and the model as Mesa's tools see it."""

import mesa
import numpy as np
import pytest
from markets import CHECK_LINES, assert_same_tables, plain_ders

from dermarket.agents import DER_CLASSES, Der, MarketModel
from dermarket.market import PRICE_RULES, STRATEGIES, ConvexCurve, QuadraticCurve, Strategy
from dermarket.runs import ScenarioModel, load_scenario, run


class CubicDer(Der):
    def cost_curve(self, available_kw, buyer):
        c = self.asset.cost_per_kwh
        return ConvexCurve(lambda kw: c * kw**3, lambda kw: 3 * c * kw**2, available_kw)


class Double(Strategy):
    def bid(self, cost, period):
        return QuadraticCurve(2 * cost.a, 2 * cost.b, cost.limit_kw)


def thirds(search):
    while True:
        yield search.low + (search.high - search.low) / 3


def test_a_cubic_cost_clears_at_its_closed_form(scenario):
    c = np.array([1e-4, 2e-4, 5e-4])
    result = run(scenario(plain_ders([50] * 3, c), 30), der_class=CubicDer)
    price = (30 / np.sum((3 * c) ** -0.5)) ** 2
    assert result.prices.price_per_kwh[0] == pytest.approx(price, rel=1e-9)
    np.testing.assert_allclose(result.dispatch.delivered_kw, np.sqrt(price / (3 * c)), rtol=1e-8)
    np.testing.assert_allclose(result.dispatch.cost, c * result.dispatch.delivered_kw**3)


def test_own_agents_trade_beside_a_fleet(scenario):
    DER_CLASSES.add("cubic")(CubicDer)
    STRATEGIES.add("double")(Double)
    ders = plain_ders(
        [50, 10, 10, 10],
        [1e-4, 0.02, 0.03, 0.2],
        agent=["cubic", "", "", ""],
        strategy=["", "", "double", ""],
    )
    single, mixed = (run(scenario(ders, 30, engine={"mode": m})) for m in ("agents", "fleet"))
    assert_same_tables(single, mixed)
    assert mixed.prices.price_per_kwh[0] == pytest.approx(0.06)
    assert list(mixed.dispatch.delivered_kw) == pytest.approx([200**0.5, 10, 20 - 200**0.5, 0])
    assert mixed.dispatch.cost[2] == pytest.approx(0.03 * (20 - 200**0.5))


def test_a_users_price_rule(scenario):
    PRICE_RULES.add("thirds")(thirds)
    result = run(scenario(lines=CHECK_LINES, market={"price_rule": "thirds"}))
    assert result.prices.price_per_kwh[0] == pytest.approx(0.06597853, abs=5e-9)


def test_one_step_is_one_round_and_idle_agents_do_nothing(scenario):
    model = MarketModel(load_scenario(scenario(messages={"trace": True})).setup)
    kinds = sorted(type(agent).__name__ for agent in model.agents)
    assert kinds == ["Aggregator", "Der", "Der", "Der", "Utility"]
    ders = model.agents_by_type[Der]
    model.step()
    assert ders.get("bids") == [[None]] * 3  # the demand has only reached the aggregator
    model.step()
    assert [bids[0].top_price for bids in ders.get("bids")] == pytest.approx([0.05, 0.055, 0.0612])
    while model.running:
        model.step()
    sent = [type(entry.letter.message).__name__ for entry in model.post.trace]
    assert list(dict.fromkeys(sent)) == [
        *("Demand", "Open", "Noted", "Announcement", "PriceCall", "Offer"),
        *("Award", "Receipt", "Bill"),
    ]
    collected = model.datacollector.get_model_vars_dataframe()
    assert len(collected) == model.post.round
    assert collected.iloc[-1][["price_per_kwh", "converged"]].tolist() == [0.055, True]


def test_batch_run(scenario):
    parameters = {"source": str(scenario()), "utilities.town.demand_kw": [10, 50, 70]}
    rows = mesa.batch_run(ScenarioModel, parameters, display_progress=False)
    assert [row["price_per_kwh"] for row in rows] == pytest.approx([0.05, 0.055, 0.0612])
