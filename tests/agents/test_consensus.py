"""Buses that talk only to their neighbours find the open market's price."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables, plain_ders, random_lines
from two_sided import assert_accounts, optimum, random_market

import dermarket as dm
from dermarket.agents.mechanisms.consensus.waves import Settled
from dermarket.agents.runtime.post import Post
from dermarket.market.curves import ConvexCurve

LOSSY = {"loss": 0.2, "duplicate": 0.2, "max_delay_rounds": 3}
PROTOCOLS = pytest.mark.parametrize("protocol", ["gossip", "tree"])
OPEN = {"market.mechanism": "open"}
CUT = {"from_bus": "1", "to_bus": "2", "from_period": 1}


def market(protocol, ders, lines=None, **keys):
    keys["market"] = keys.get("market", {}) | {"mechanism": "consensus", "consensus": protocol}
    if lines is not None:
        keys["grid"] = {"lines": pd.DataFrame(lines), "voltage_kv": 2}
    return dm.load_scenario({"ders": pd.DataFrame(ders)} | keys)


def random_grid(protocol, seed, buses=8, loops=0, **options):
    rng = np.random.default_rng(seed)
    ders, keys = random_market(rng, 12, buses, **options)
    return market(protocol, ders, random_lines(rng, buses, loops), **keys)


def feeder(protocol, demand_kw=30, ring=False, **keys):
    """Four buses in a row, with a plant at each and loads at the far two."""
    ders = plain_ders(
        [20] * 4 + [0] * 2,
        [0.04, 0.05, 0.07, 0.08, 0, 0],
        bus=list("012323"),
        quadratic_cost=[5e-4] * 4 + [0] * 2,
        load_kw=[0] * 4 + [10, 14],
    )
    lines = {"from_bus": list("0123"), "to_bus": list("1230"), "r_ohm": 0}
    town = {"id": "town", "bus": "0", "demand_kw": demand_kw}
    return market(protocol, ders, pd.DataFrame(lines)[: 3 + ring], utilities=[town], **keys)


def last_of_gossip(result):
    """Every bus's λ in the last round before the tree closes the bracket."""
    return result["estimates"].query(f"round == {result.prices.rounds[0] - len(result.rounds)}")


def assert_as_open(result, tables=()):
    central = dm.run(result.scenario.changed(OPEN))
    assert_same_tables(result, central, ["prices", "dispatch", *tables], ["rounds"], close=1e-6)
    for name, value in central.summary.items():
        if isinstance(value, float) and name != "median_rounds":
            assert result.summary[name] == pytest.approx(value, abs=1e-6), name
    assert_accounts(result)
    return central


@PROTOCOLS
@pytest.mark.parametrize(
    ("seed", "options"),
    list(enumerate([{}, {"loops": 4}, {"utilities": 0, "loops": 2}, {"negative": True}])),
)
def test_every_bus_finds_the_open_price_through_a_faulty_post(protocol, seed, options):
    loaded = random_grid(protocol, seed, **options)
    result = dm.run(
        loaded.changed({"messages": LOSSY, "engine.mode": ["fleet", "agents"][seed % 2]})
    )
    price = assert_as_open(result).prices.price_per_kwh[0]
    assert result["traffic"].lost.sum() > 0
    if protocol == "gossip":
        assert last_of_gossip(result).price_per_kwh.tolist() == pytest.approx([price] * 8, rel=1e-4)
    if "negative" not in options:
        assert result.summary["welfare"] == pytest.approx(optimum(loaded)[0], rel=1e-6)
    assert len(result["estimates"]) == 8 * (result.prices.rounds[0] + 1)


def test_faults_cost_steps_and_change_no_estimate():
    calm, faulty = (dm.run(feeder("gossip", messages=rules)) for rules in ({}, LOSSY))
    assert_same_tables(calm, faulty, ["estimates", "prices"], close=1e-12)
    assert faulty.summary["steps"] > 2 * calm.summary["steps"]
    assert calm["estimates"].query("round == 1").price_per_kwh.nunique() > 2


@PROTOCOLS
def test_every_message_stays_at_a_bus_or_crosses_one_line(protocol):
    loaded = random_grid(protocol, 1, buses=6, loops=2).changed({"messages.trace": True})
    setup, result = loaded.setup, dm.run(loaded)
    buses, trace = np.array(setup.grid.buses), result["messages"]
    at = {f"bus {bus}": bus for bus in buses} | dict(
        zip(setup.ders.ids, buses[setup.ders.bus], strict=True)
    )
    at |= {"upstream": buses[setup.upstream.bus], "utility u0": "0"}
    start, end = trace.sender.map(at.__getitem__), trace.recipient.map(at.__getitem__)
    crosses = start != end
    assert all(map(nx.Graph(setup.grid.graph).has_edge, start[crosses], end[crosses]))
    assert trace.from_bus[crosses].equals(start[crosses])
    assert trace.to_bus[crosses].equals(end[crosses])
    assert trace.sender[crosses].str.startswith("bus ").all()
    assert trace.recipient[crosses].str.startswith("bus ").all()
    assert len(trace) == result.summary["messages"]
    assert crosses.sum() == result["traffic"].messages.sum() > 0
    assert ("SurplusEstimate" in set(trace.kind)) == (protocol == "gossip")


@PROTOCOLS
def test_each_part_of_a_cut_grid_has_its_own_price(protocol):
    result = dm.run(feeder(protocol, [30, 30], messages={"cut": [CUT], "max_attempts": 3}))
    # Each plant supplies (λ − γ) / 0.001, up to 20 kW. The far part needs 24 kW.
    parts = result["parts"]
    assert parts.price_per_kwh.tolist() == pytest.approx([0.082, 0.06, 0.087])
    assert (parts.buses.tolist(), parts.supplied_kw.round(9).tolist()) == ([4, 2, 2], [54, 30, 24])
    last = result["estimates"].query("period == 1").groupby("bus").price_per_kwh.last()
    assert last.tolist() == pytest.approx([0.06, 0.06, 0.087, 0.087])
    assert result.prices.price_per_kwh.tolist() == pytest.approx([0.082, 0.06])
    assert [text for text in result.warnings if "cleared by itself" in text and "01:00" in text]
    assert assert_accounts(result).filter(like="bus ").tolist() == pytest.approx([0] * 4, abs=1e-9)


def test_a_ring_with_one_cut_stays_whole_and_nothing_is_relayed():
    messages = {"cut": [CUT | {"from_period": 0}], "max_attempts": 3, "trace": True}
    result = dm.run(feeder("gossip", ring=True, messages=messages))
    assert result["parts"].price_per_kwh.tolist() == pytest.approx([0.082])
    assert (result["messages"].hop.max(), result.warnings) == (1, [])


@PROTOCOLS
@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"utilities.town.demand_kw": 100}, "shortage"),
        ({"market.price_cap": 0.075}, "capped"),
        ({"market.price_floor": 0.09}, "cleared"),
        ({"utilities.town.demand_kw": 16}, "cleared"),  # supply is flat at just the demand
        ({"utilities.town.demand_kw": 56}, "cleared"),  # and here it is all needed
        ({"messages": {"offline_ders": ["d1"], "max_attempts": 2}}, "cleared"),
    ],
)
def test_the_edges_are_those_of_the_open_market(protocol, changes, status):
    result = dm.run(feeder(protocol).changed(changes))
    assert result.prices.status[0] == status
    assert_as_open(result)


@PROTOCOLS
def test_stores_and_ties_over_several_periods(protocol):
    ders = plain_ders([30, 10, 20], [0.05] * 3, bus=list("123"), storage_kwh=[8, 4, 0], profile="p")
    lines = {"from_bus": list("012"), "to_bus": list("123"), "r_ohm": 0}
    town = {"id": "town", "bus": "0", "demand_kw": [0, 20, 15, 5]}
    loaded = market(protocol, ders, lines, utilities=[town], profiles={"p": [1, 1, 0.1, 0]})
    result = dm.run(loaded)
    assert_as_open(result, ["storage"])
    assert result["storage"].discharge_kw.sum() > 5


@PROTOCOLS
def test_wood_and_wollenbergs_three_units(protocol):
    ders = plain_ders(
        [600, 400, 200],
        [7.92, 7.85, 7.97],
        quadratic_cost=[0.001562, 0.00194, 0.00482],
        bus=list("012"),
    )
    lines = {"from_bus": list("01"), "to_bus": list("12"), "r_ohm": 0}
    town = {"id": "town", "bus": "0", "demand_kw": 850}
    result = dm.run(market(protocol, ders, lines, utilities=[town], market={"price_cap": 20}))
    assert result.prices.price_per_kwh[0] == pytest.approx(9.1483, abs=5e-5)
    assert result.dispatch.delivered_kw.tolist() == pytest.approx([393.2, 334.6, 122.2], abs=0.05)


def test_the_last_period_shortens_gossip():
    cold, warm = dm.run(random_grid("gossip", 5, 20).changed({"periods.count": 2})).prices.rounds
    assert warm < cold


def test_the_last_period_helps_even_where_the_price_doubles():
    buses = [str(number) for number in range(16)]
    ders = plain_ders([20] * 16, np.linspace(0.02, 0.08, 16), bus=buses, quadratic_cost=5e-4)
    lines = {"from_bus": buses[:-1], "to_bus": buses[1:], "r_ohm": 0}
    towns = ({"id": "town", "bus": "0", "demand_kw": kw} for kw in ([200], [40, 200]))
    cold, warm = (dm.run(market("gossip", ders, lines, utilities=[town])) for town in towns)
    assert warm.prices.rounds[1] < cold.prices.rounds[0]
    assert warm.prices.price_per_kwh[1] == pytest.approx(cold.prices.price_per_kwh[0])
    assert (warm.rounds.period == 1).sum() <= 3  # so gossip's own bracket held the price


def test_the_buses_of_a_real_grid_come_together_within_2000_rounds():
    result = dm.run(dm.load_scenario("gossip", {"periods.count": 1, "engine.mode": "fleet"}))
    assert result.prices.rounds[0] <= 2000
    *buses, gap = result.plot("estimates").data
    assert len(buses) == 97
    assert gap.y[0] > 0.01 > 1e-5 > gap.y[-2]


@PROTOCOLS
def test_no_price_is_passed_off_when_rounds_or_attempts_run_out(protocol):
    hurried = dm.run(feeder(protocol, market={"max_rounds": 1}))
    assert (hurried.prices.status[0], hurried.converged) == ("unsettled", False)
    assert hurried.dispatch.delivered_kw.sum() == 0
    for seed in range(4):
        result = dm.run(feeder(protocol, seed=seed, messages={"loss": 0.35, "max_attempts": 4}))
        assert result.warnings or result.prices.price_per_kwh[0] == pytest.approx(0.082)
        assert_accounts(result)


def test_a_prosumer_does_not_buy_back_its_own_production():
    ders = plain_ders([20, 20], [0.05, 0.05], bus=list("01"), load_kw=[6, 0])
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": 0}
    town = {"id": "town", "bus": "0", "demand_kw": 10}
    result = dm.run(market("tree", ders, lines, utilities=[town], market={"price_floor": -1}))
    assert (result.dispatch.delivered_kw * result.dispatch.bought_kw).sum() == 0
    assert_as_open(result)


def test_learners_hear_from_their_bus_what_an_aggregator_would_tell_them():
    ders = plain_ders([20] * 2, [0.04, 0.05], bus=list("01"), strategy="roth_erev", load_kw=[0, 2])
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": 1}
    town = {"id": "town", "bus": "0", "demand_kw": 25}
    result = dm.run(market("tree", ders, lines, utilities=[town], periods={"count": 6}))
    central = dm.run(result.scenario.changed(OPEN))
    assert result.summary["outcomes_heard"] == 12
    assert_same_tables(result, central, ["prices"], ["rounds"], close=1e-6)
    ours, theirs = (r["learning"].sort_values(["period", "der"]).reward for r in (result, central))
    assert ours.tolist() == pytest.approx(theirs.tolist())


def test_a_market_whose_ders_are_all_offline_has_no_price():
    row = dm.run(feeder("gossip", messages={"offline": 1, "max_attempts": 2})).prices.iloc[0]
    assert (row.status, row.converged, row.silent_ders) == ("no_answer", False, 6)


def test_stores_that_delivered_in_a_period_without_a_price_are_warned_of(monkeypatch):
    send = Post.send

    def lose_confirmations(post, letter):
        if not isinstance(letter.message, Settled):
            send(post, letter)

    monkeypatch.setattr(Post, "send", lose_confirmations)
    ders = plain_ders([30], [0.05], bus=["1"], storage_kwh=5)
    town = {"id": "town", "bus": "0", "demand_kw": [10, 10]}
    lines, rules = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": 1}, {"duplicate": 0.1}
    result = dm.run(market("tree", ders, lines, utilities=[town], messages=rules))
    assert result.prices.status.tolist() == ["no_answer"] * 2
    assert any("stores may lack energy" in text for text in result.warnings)


@PROTOCOLS
def test_a_users_own_curve_is_followed_and_a_falling_one_is_found_out(protocol):
    class Cubic(dm.Der):
        def cost_curve(self, available_kw, buyer):
            return ConvexCurve(lambda kw: 1e-4 * kw**3, lambda kw: 3e-4 * kw**2, available_kw)

    class Falling(ConvexCurve):
        def supply_kw(self, price):
            return self.limit_kw * (price < 0.05)

    class Broken(dm.Der):
        def cost_curve(self, available_kw, buyer):
            return Falling(lambda kw: 0.1 * kw, lambda kw: 0.1, available_kw)

    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": 0}
    town = {"id": "town", "bus": "0", "demand_kw": 20}
    loaded = market(protocol, plain_ders([20] * 2, 0, bus=list("01")), lines, utilities=[town])
    assert dm.run(loaded, der_class=Cubic).prices.price_per_kwh[0] == pytest.approx(0.03)
    assert dm.run(loaded, der_class=Broken).prices.status[0] == "inconsistent_answers"
