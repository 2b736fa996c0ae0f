import numpy as np
import pytest
from leaders import Market, random_market

from dermarket.market.bids import AggregateSupply, Bids, SummableBids, bend_prices
from dermarket.market.games.leader import Leader


def bids_of(market):
    top = market.a + 2 * market.b * market.limit
    kw = np.column_stack([0 * market.limit, market.limit])
    return Bids.through(np.column_stack([market.a, top]), kw)


def leader_of(market, inside):
    bids = bids_of(market)
    price = bend_prices(bids, market.cap)
    outsiders = AggregateSupply(price, SummableBids(bids.take(~inside), price).supply_kw())
    return Leader(outsiders, bids.take(inside), market.demand_kw, market.open_price(), False)


def test_the_search_is_never_beaten_by_brute_force_and_its_profit_is_real():
    rng = np.random.default_rng(0)
    for _ in range(200):
        market = random_market(rng, 30)
        inside = rng.random(30) < rng.uniform(0.1, 0.7)
        plan = leader_of(market, inside).best()
        _, profit = market.lead(inside, points=150, polish=False)
        assert plan.profit_per_hour >= profit - 1e-9
        near = plan.price_per_kwh * np.array([1, 1 - 1e-13, 1 - 1e-5, 1 + 1e-5])
        real = market.profit(inside, np.minimum(near, market.cap))
        assert real[:2].max() == pytest.approx(plan.profit_per_hour, abs=1e-7)
        assert real.max() <= plan.profit_per_hour + 1e-9
        assert market.open_price() - 1e-12 <= plan.price_per_kwh <= market.cap


def test_the_price_without_binding_capacities_is_the_corrected_closed_form():
    rng = np.random.default_rng(1)
    market = Market(rng.uniform(0.03, 0.04, 9), rng.uniform(1e-3, 2e-3, 9), 1e4, 400)
    inside = np.arange(9) < 4
    a_s, a_o = ((market.a / (2 * market.b))[rows].sum() for rows in (inside, ~inside))
    b_s, b_o = ((1 / (2 * market.b))[rows].sum() for rows in (inside, ~inside))
    price = ((400 + a_o) * (b_s + b_o) + a_s * b_o) / (b_o * (2 * b_s + b_o))
    assert leader_of(market, inside).best().price_per_kwh == pytest.approx(price, rel=1e-12)


def test_subsets_and_leavers_agree_with_solving_each_afresh():
    rng = np.random.default_rng(2)
    for count in [4, 8, 40] * 20:
        market = random_market(rng, count)
        inside = (rng.random(count) < rng.uniform(0.2, 1)) | (np.arange(count) == 0)
        members, leader = np.flatnonzero(inside), leader_of(market, inside)
        values = leader.values(~np.eye(len(members), dtype=bool))
        for member, value, price in zip(members[:8], values, leader.prices_without(), strict=False):
            plan = leader_of(market, inside & (np.arange(count) != member)).best()
            assert value == pytest.approx(plan.profit_per_hour, abs=1e-9)
            assert price == pytest.approx(plan.price_per_kwh, rel=1e-6)


def test_the_papers_search_stops_at_the_first_tooth():
    # Selling 10 kW up to 0.05 earns 0.4. A small outsider then takes 1 kW, and 9 kW earn 0.81.
    market = Market([0.01, 0.05, 0.1], 0, [20, 1, 100], 10)
    leader = leader_of(market, np.array([True, False, False]))
    assert leader.best() == pytest.approx((0.1, 9, 0.81))
    assert leader.first_peak(900) == pytest.approx((0.05, 10, 0.4), rel=3e-3)
    curve = leader.curve(20)
    assert curve.profit_per_hour.max() == pytest.approx(0.81)
    assert (curve.price_per_kwh[[0, -1]]) == pytest.approx([0.01, 0.1])


def test_a_nearly_sheer_bid_leaves_no_error_in_the_sum():
    market = Market([0.03, 0.04, 0.05], [1e-3, 1e-14, 1e-3], [100, 30, 100], 0)
    bids = bids_of(market)
    price = bend_prices(bids, 1.0)
    assert SummableBids(bids, price).supply_kw()[-1] == pytest.approx(230, abs=1e-11)
