import numpy as np
import pytest
from leaders import Market, random_market, trade
from markets import assert_balances

from dermarket.market.games.clustering import form_clusters

POLICIES = ("all_together", "one_cluster", "fair_sharing")


def test_clusters_close_as_soon_as_they_cover_demand():
    top_price, limit_kw = np.array([3.0, 1, 2, 2, 5, 0, 4]), np.array([6.0, 4, 1, 6, 2, 0, 5])
    clusters = form_clusters(top_price, limit_kw, 10)
    assert [rows.tolist() for rows in clusters] == [[1, 3], [2, 0, 6], [4]]


def test_a_further_der_never_raises_the_price_of_a_cluster_that_covers_demand(tmp_path):
    """The Clustering paper's Statement 2."""
    rng, falls = np.random.default_rng(0), 0
    for _ in range(6):
        market = random_market(rng, 9)
        prices = []
        for size in range(5, 10):
            costs = (column[:size] for column in (market.a, market.b, market.limit))
            part = Market(*costs, 0.8 * market.limit[:5].sum())
            prices.append(trade(tmp_path, part, None, "all_together").prices.price_per_kwh[0])
            assert prices[-1] == pytest.approx(part.open_price())
        assert (np.diff(prices) <= 1e-10).all()
        falls += prices[-1] < prices[0]
    assert falls >= 3


def test_one_cluster_grows_one_by_one_until_it_cannot_be_undercut(tmp_path):
    rng, grew = np.random.default_rng(1), 0
    for _ in range(8):
        market = Market(rng.uniform(0.03, 0.05, 25), rng.uniform(0, 2e-3, 25), 15, 50)
        rank = (market.a + 2 * market.b * market.limit).argsort().argsort()
        size = 4
        while market.clearing_price(rank >= size, 50) < market.clearing_price(rank < size, 50):
            size += 1
        result = trade(tmp_path, market, None, "one_cluster")
        assert ((result.dispatch.coalition == "cluster 1") == (rank < size)).all()
        price = market.clearing_price(rank < size, 50)[0]
        assert result.prices.price_per_kwh[0] == pytest.approx(price)
        grew += size > 4
    assert grew >= 3


def test_fair_sharing_by_hand(tmp_path):
    # The clusters bid 0.02 and 0.06, so t = 0.4 and 0.6, and they sell 6 kW and 4 kW.
    market = Market([0.01, 0.02, 0.04], [0, 0, 0.001], [6, 6, 10], 10)
    result = trade(tmp_path, market, None, "fair_sharing")
    assert result["clusters"].weight.tolist() == pytest.approx([0.6, 0.4])
    assert result.dispatch.delivered_kw.tolist() == pytest.approx([3.6, 2.4, 4])
    assert result["clusters"].price_per_kwh.tolist() == pytest.approx([0.02, 0.048])
    assert result.summary["mean_price_per_kwh"] == pytest.approx(0.0312)
    assert result.summary["welfare_lost"] == pytest.approx(0.036 + 0.048 + 0.176 - 0.14)
    assert result.summary["hhi"] == pytest.approx(60**2 + 40**2)

    repriced = trade(tmp_path, market, None, "fair_sharing", {"cluster_price": "repriced"})
    assert repriced["clusters"].price_per_kwh.tolist() == pytest.approx([0.01, 0.048])
    assert repriced.dispatch.profit[1] == pytest.approx(-0.024)
    assert "less than their cost" in repriced.warnings[0]


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_serves_what_can_be_served_and_pays_nobody_below_cost(tmp_path, policy):
    rng = np.random.default_rng(2)
    for demand_kw in [0, 1e4, *[None] * 8]:
        market = random_market(rng, 12)
        market.demand_kw = market.demand_kw if demand_kw is None else demand_kw
        result = trade(tmp_path, market, None, policy)
        assert_balances(result)
        served_kw = min(market.demand_kw, market.supply(market.cap).sum())
        assert result.prices.supplied_kw[0] == pytest.approx(served_kw)
        assert result.dispatch.profit.min() >= -1e-9
        assert result.prices.price_per_kwh[0] <= market.cap * (1 + 1e-12)
        assert result.summary["welfare_lost"] >= -1e-9
