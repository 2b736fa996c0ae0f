import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dermarket.market import PRICE_RULES, ConvexCurve, PriceSearch, QuadraticCurve
from dermarket.market.clearing.merit import merit_price

ders = st.lists(
    st.tuples(
        st.sampled_from([0.0, 0.05, 0.06]) | st.floats(0.001, 0.2),
        st.sampled_from([0.0, 1e-9]) | st.floats(1e-7, 1e-2),
        st.sampled_from([0.0, 10.0]) | st.floats(0.01, 1000),
    ),
    min_size=1,
    max_size=12,
)


def search(supply, top_price, limit_kw, demand_kw, rule="adaptive", cap=100.0):
    state = PriceSearch(top_price, limit_kw, demand_kw, cap)
    prices = PRICE_RULES[rule](state)
    while state.result is None:
        assert len(state.history) < 200
        price = next(prices) if state.forced_price is None else state.forced_price
        state.hear(price, supply(price)[state.whom_to_ask(price)])
    return state.result


@given(ders, st.floats(0.001, 1.2), st.sampled_from(["adaptive", "bisection"]))
def test_the_price_is_the_lowest_that_meets_demand(ders, share, rule):
    curve = QuadraticCurve(*np.array(ders).T)
    demand_kw = share * curve.limit_kw.sum()
    price, supply_kw, _, converged = search(
        curve.supply_kw, curve.top_price, curve.limit_kw, demand_kw, rule
    )
    assert converged
    assert supply_kw.sum() == pytest.approx(min(demand_kw, curve.limit_kw.sum()), rel=1e-9)
    assert (supply_kw >= 0).all()
    assert (supply_kw <= curve.supply_kw(price)).all()
    if price > 1e-15:
        lower_kw = curve.supply_kw(price * (1 - 1e-9) - 2e-18)
        assert lower_kw.sum() < demand_kw
        assert (supply_kw >= lower_kw - 1e-9).all()


@pytest.mark.parametrize("demand_kw", [1, 10, 10.5, 15, 20])
def test_adaptive_ends_at_the_left_edge_of_a_hidden_staircase(demand_kw):
    def supply(price):
        return np.array([10.0 * (price >= 0.013) + 5.0 * (price >= 0.05) + 5.0 * (price >= 0.9)])

    result = search(supply, np.array([0.9]), np.array([20.0]), demand_kw)
    expected = 0.013 if demand_kw <= 10 else 0.05 if demand_kw <= 15 else 0.9
    assert result.price_per_kwh == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("answer", [np.nan, -1.0, 25.0])
def test_an_impossible_answer_gives_no_price(answer):
    result = search(lambda price: np.array([answer]), np.array([0.9]), np.array([20.0]), 5)
    assert (result.converged, result.status) == (False, "inconsistent_answers")


def test_a_sample_finds_the_same_merit_price_as_a_sort():
    rng = np.random.default_rng(0)
    top_price, limit_kw = rng.lognormal(0, 3, 30_000).round(3), rng.random(30_000)
    order = top_price.argsort()
    covered = limit_kw[order].cumsum()
    for demand_kw in rng.uniform(0, covered[-1], 10):
        expected = top_price[order][covered >= demand_kw][0]
        assert merit_price(top_price, limit_kw, demand_kw) == expected
    assert merit_price(top_price, limit_kw, 1e9) == top_price.max()


def test_a_convex_curve_offers_all_of_a_flat_stretch():
    curve = ConvexCurve(lambda kw: 0.0, lambda kw: max(0.05, 0.01 * kw), 10.0)
    assert [curve.supply_kw(p) for p in (0.04, 0.05, 0.07, 1)] == pytest.approx([0, 5, 7, 10])
