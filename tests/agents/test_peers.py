"""The peer-to-peer market, against closed forms, Clarabel and the open market."""

from typing import ClassVar

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from markets import CHECK_DERS, CHECK_LINES, assert_same_tables, plain_ders, random_lines
from peer_markets import best_welfare, peer_market, welfare
from two_sided import assert_accounts, optimum, random_market

import dermarket as dm
from dermarket.agents.mechanisms.peer import partners
from dermarket.market import STRATEGIES, Strategy
from dermarket.runs import InputError, load_scenario, run

PEER = {"mechanism": "peer"}
FLEET = {"mode": "fleet"}
PLANT = plain_ders([100], [0.04], quadratic_cost=[0.0005])
TOWN = [{"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}]
TABLES = ["prices", "dispatch", "trades"]


@pytest.mark.parametrize(("fee", "kw"), [(0, 160 / 3), (0.02, 40), (0.09, 0)])
def test_a_pair_trades_until_the_fees_take_the_gain(scenario, fee, kw):
    result = run(scenario(PLANT, utilities=TOWN, market=PEER | {"fee_per_kwh": fee}))
    gain = (0.16 - 2 * fee) * kw - 0.0015 * kw**2
    assert result["trades"].kw.sum() == pytest.approx(kw)
    assert result["trades"].price_per_kwh.tolist() == pytest.approx(
        [0.04 + fee + kw / 1e3][: kw > 0]
    )
    assert (result.summary["welfare"], result.summary["fees"]) == pytest.approx(
        (gain, 2 * fee * kw)
    )
    assert assert_accounts(result).get("grid operator", 0) == pytest.approx(2 * fee * kw)


@pytest.mark.parametrize(
    ("demand_kw", "sold_kw", "status"),
    [(45, [30, 15], "cleared"), (60, [30, 30], "cleared"), (70, [30, 30], "capped")],
)
@pytest.mark.parametrize("fee", [0, 2**-7])
def test_a_fixed_demand_is_met_exactly_as_far_as_the_plants_go(
    scenario, demand_kw, sold_kw, status, fee
):
    ders = plain_ders([30, 30, 30], [0.05, 0.2 - fee, 0.21])  # one at the cap, and one above it
    market = PEER | {"price_cap": 0.2, "fee_per_kwh": fee}
    result = run(scenario(ders, demand_kw, market=market, engine=FLEET))
    row = result.prices.iloc[0]
    assert result.dispatch.delivered_kw.tolist() == pytest.approx([*sold_kw, 0], abs=1e-12)
    assert (row.status, row.price_per_kwh) == (status, pytest.approx(0.2))
    assert row.unserved_kw == pytest.approx(demand_kw - sum(sold_kw), abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"negative": True}, {"utilities": 3}, {"lines": True}])
def test_with_everyone_a_partner_and_no_fee_it_is_the_pool(scenario, options):
    rng, options = np.random.default_rng(3), dict(options)
    lines = options.pop("lines", None) and random_lines(rng, 5)
    ders, keys = random_market(rng, **options)
    keys["market"] |= PEER
    loaded = load_scenario(scenario(ders, lines=lines, voltage_kv=2, engine=FLEET, **keys))
    result, (best, prices) = run(loaded), optimum(loaded)
    assert result.summary["welfare"] == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result["trades"].price_per_kwh, prices[0], atol=1e-5)
    assert_accounts(result)


@pytest.mark.parametrize(
    ("seed", "hops", "fee", "flat", "scale"),
    [
        (0, 1, 0.0, 0.0, 1),
        (1, 2, 0.005, 1.0, 1e3),
        (2, 1, 0.005, 0.4, 1e-2),
        (3, None, 0.01, 0.4, 1),
    ],
)
def test_random_markets_reach_clarabels_welfare_within_every_limit(seed, hops, fee, flat, scale):
    graph = nx.connected_watts_strogatz_graph(16, 2 + 2 * (seed == 2), 0.3, seed=seed)
    loaded = peer_market(np.random.default_rng(seed), graph, hops, fee, flat, seed % 2, scale)
    result = run(loaded)
    assert welfare(result) == pytest.approx(best_welfare(loaded), rel=1e-6)
    assert_accounts(result)
    trades, dispatch = result["trades"], result.dispatch.set_index("der")
    sold, bought = (trades.groupby(side).kw.sum() for side in ("seller", "buyer"))
    net_kw = sold.sub(bought, fill_value=0).reindex(dispatch.index, fill_value=0)
    np.testing.assert_allclose(
        net_kw, dispatch.delivered_kw - dispatch.bought_kw, atol=1e-11 * scale
    )
    made_kw = net_kw + dispatch.load_kw
    assert made_kw.between(-1e-11 * scale, loaded.setup.ders.capacity_kw + 1e-11 * scale).all()
    buses = trades[["seller", "buyer"]].replace("upstream", "d0").map(lambda name: int(name[1:]))
    assert max(nx.shortest_path_length(graph, *pair) for pair in buses.to_numpy()) <= (hops or 16)


def chain(**keys):
    """A plant, a prosumer with nothing to spare, and a shop, each one line from the next."""
    ders = plain_ders([20, 1, 0], [0.05, 0.5, 0], load_kw=[0, 2, 8], bus=["0", "1", "2"])
    lines = pd.DataFrame({"from_bus": ["0", "1"], "to_bus": ["1", "2"], "limit_kw": [20, 5]})
    grid = {"lines": lines.assign(r_ohm=0.0), "voltage_kv": 0.4}
    market = PEER | {"partner_hops": 1, "fee_per_kwh": 0.01}
    return {"ders": pd.DataFrame(ders), "grid": grid, "market": market, "engine": FLEET} | keys


def test_a_prosumer_resells_and_the_overloaded_line_is_named():
    result = dm.run(chain(messages={"trace": True}))
    assert result["trades"].iloc[:, 1:].to_numpy().tolist() == [
        ["d0", "d1", pytest.approx(10), pytest.approx(0.06)],
        ["d1", "d2", pytest.approx(8), pytest.approx(0.08)],
    ]
    overloads = result["overloads"][["from_bus", "to_bus", "flow_kw", "limit_kw"]]
    assert overloads.to_numpy().tolist() == [["1", "2", pytest.approx(8), 5]]
    assert any("1 – 2 reaches 160%" in text for text in result.warnings)
    trace = result["messages"]
    assert set(trace.sender + trace.recipient) == {"d0d1", "d1d0", "d1d2", "d2d1"}
    assert len(trace) == result.summary["messages"]
    assert {"trades", "negotiation"} <= set(result.figures)


def test_a_reseller_recovers_its_fees_in_a_shortage():
    scenario = chain()
    scenario["ders"]["capacity_kw"] = [6, 1, 0]
    trades = dm.run(scenario)["trades"]
    assert trades.kw.tolist() == pytest.approx([6, 5])
    assert trades.price_per_kwh.tolist() == pytest.approx([1 - 2 * 0.01, 1], abs=1e-5)


def test_single_agents_and_faults_on_the_lines_change_no_trade():
    faults = {"route": "grid", "loss": 0.2, "duplicate": 0.1, "max_delay_rounds": 2}
    other = dm.run(chain(messages=faults, engine={"mode": "agents"}))
    assert_same_tables(dm.run(chain()), other, TABLES)
    assert other["traffic"].lost.min() > 0
    assert "traffic" in other.figures


@pytest.mark.parametrize(
    "messages",
    [{"offline_ders": ["d0"]}, {"route": "grid", "cut": [{"from_bus": "0", "to_bus": "1"}]}],
)
def test_peers_trade_without_those_whom_they_cannot_reach(messages):
    result = dm.run(chain(messages=messages | {"max_attempts": 2}))
    assert result.converged
    assert (result.summary["unserved_kwh"], result.summary["der_cost"]) == pytest.approx((9, 0.5))
    assert result.prices.silent_ders[0] > 0
    assert any("did not answer" in text for text in result.warnings)
    assert_accounts(result)


def test_each_side_of_a_cut_finds_its_own_price(scenario):
    ders = plain_ders([9, 0, 9, 0], [0.05, 0, 0.08, 0], load_kw=[0, 4, 0, 6], bus=list("0011"))
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0]}
    cut = {"route": "grid", "cut": [{"from_bus": "0", "to_bus": "1"}], "max_attempts": 2}
    path = scenario(ders, lines=lines, utilities=[], market=PEER, messages=cut, engine=FLEET)
    np.testing.assert_allclose(run(path)["trades"].iloc[:, 3:], [[4, 0.05], [6, 0.08]], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"market.max_rounds": 10}, "unsettled"),
        ({"messages": {"loss": 0.3, "max_attempts": 3}}, "no_answer"),
        ({"messages.offline": 1}, "no_answer"),
    ],
)
def test_a_negotiation_that_does_not_end_trades_nothing(changes, status):
    result = run(dm.load_scenario(chain(), changes))
    assert (result.prices.status[0], result.converged) == (status, False)
    assert result.dispatch.delivered_kw.sum() == 0


def test_stores_and_losses_are_those_of_the_open_market(scenario):
    ders = CHECK_DERS | {"storage_kwh": [20, 0, 0]}
    pool = load_scenario(scenario(ders, [10, 95], CHECK_LINES, voltage_kv=2, engine=FLEET))
    result = run(pool.changed({"market.mechanism": "peer"}))
    assert_same_tables(run(pool), result, ["prices", "dispatch", "storage"], ["rounds"], 1e-5)
    assert result["storage"].discharge_kw.sum() > 0


def test_a_strategy_bids_and_hears_its_sale(scenario):
    @STRATEGIES.add("half")
    class Half(Strategy):
        heard: ClassVar = []

        def bid(self, cost, period):
            return cost.up_to(cost.limit_kw / 2)

        def learn(self, period, delivered_kw, price_per_kwh):
            self.heard.extend([delivered_kw, price_per_kwh])

    run(scenario(plain_ders([30, 30], [0.05, 0.08], strategy=["half", ""]), 20, market=PEER))
    assert Half.heard == pytest.approx([15, 0.08])


def test_what_it_cannot_do_is_refused(scenario, monkeypatch):
    with pytest.raises(InputError, match=r"partner_hops: .* Add a `grid`"):
        load_scenario(scenario(PLANT, market=PEER | {"partner_hops": 2}))
    monkeypatch.setattr(partners, "MOST_PAIRS", 2)
    with pytest.raises(InputError, match=r"partner_hops: more than 2 pairs .* Lower this key"):
        dm.run(chain())


@pytest.mark.parametrize(
    ("demand_kw", "words"), [(15, None), (10, "a range of prices"), (25, "up to market.price_cap")]
)
def test_a_price_that_need_not_be_the_open_markets_comes_with_a_warning(demand_kw, words):
    ders = pd.DataFrame({"id": ["a", "b"], "capacity_kw": 10, "cost_per_kwh": [0.05, 0.1]})
    town = {"id": "town", "demand_kw": demand_kw}
    result = dm.run({"ders": ders, "utilities": [town], "market": {"mechanism": "peer"}})
    if words:
        assert any(words in text for text in result.warnings)
    else:
        assert not result.warnings
        assert result.prices.price_per_kwh[0] == pytest.approx(0.1)
