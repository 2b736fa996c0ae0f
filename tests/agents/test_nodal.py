"""The market under `grid.losses: flow`."""

import numpy as np
import pandas as pd
import pytest
from flow_markets import OPEN_FLOW, assert_sound, flow_scenario, reference_of
from markets import CHECK_LINES, assert_same_tables, plain_ders, random_ders, random_lines

from dermarket.agents import Der
from dermarket.market import ConvexCurve
from dermarket.runs import InputError, load_scenario, run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
ONE_LINE = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [2.0]}
TRIANGLE = {"from_bus": ["1", "1", "2"], "to_bus": ["0", "2", "0"], "r_ohm": 0.0, "x_ohm": 1.0}


@pytest.fixture
def flow(tmp_path):
    return lambda *args, **keys: flow_scenario(tmp_path, *args, **keys)


def bus_prices(result):
    return result["bus_prices"].set_index("bus").price_per_kwh.to_dict()


def test_one_line_has_its_closed_form(flow):
    result = run(flow(plain_ders([100], [0.05], bus="1"), 50, ONE_LINE))
    k = 0.002
    middle_kw = (1 - np.sqrt(1 - 2 * k * 50)) / k
    price = 0.05 * (1 + k * middle_kw) / (1 - k * middle_kw)
    assert bus_prices(result) == pytest.approx({"0": price, "1": 0.05}, rel=1e-10)
    assert result.summary["loss_kwh"] == pytest.approx(k * middle_kw**2)
    sent_kw = 50 + k * middle_kw**2
    assert result.summary["operator_surplus"] == pytest.approx(50 * price - sent_kw * 0.05)
    assert result["flows"].flow_kw[0] == pytest.approx(-sent_kw)
    assert_sound(result)


@pytest.mark.parametrize("seed", range(12))
def test_prices_are_clarabels_duals_on_random_grids(flow, seed):
    rng = np.random.default_rng(seed)
    lines = random_lines(rng, 10, loops=3 * (seed % 2))
    count = len(lines["r_ohm"])
    lines["x_ohm"] = rng.uniform(0.5, 5, count)
    lines["limit_kw"] = np.where(rng.random(count) < 0.5, rng.uniform(15, 40, count), np.nan)
    ders = random_ders(rng, 25, 10)
    ders["quadratic_cost"] *= 5 * (rng.random(25) < 0.5)
    utilities = [{"id": f"u{n}", "bus": str(n), "demand_kw": 40} for n in range(1 + seed % 3)]
    result = run(flow(ders, 0, lines, 2, utilities=utilities))
    reference = reference_of(result)
    assert reference.exact
    np.testing.assert_allclose(result["bus_prices"].price_per_kwh, reference.price, atol=1e-5)
    np.testing.assert_allclose(result.dispatch.delivered_kw, reference.delivered_kw, atol=5e-3)
    assert result.prices.rounds.max() < 20
    assert_sound(result)


@pytest.mark.parametrize(("example", "periods"), [("rural", (3, 12, 19)), ("congested", (4, 19))])
def test_the_examples_prices_are_clarabels_duals(example, periods):
    result = run(load_scenario(example, OPEN_FLOW))
    for period in periods:
        ours = result["bus_prices"].query("period == @period").price_per_kwh
        np.testing.assert_allclose(ours, reference_of(result, period).price, atol=1e-6)
    assert (result.summary["congestion_rent"] > 0) == (example == "congested")
    assert result.prices.rounds.max() <= 200
    assert_sound(result)


def test_a_full_line_splits_the_price_and_earns_its_rent(flow):
    lines = ONE_LINE | {"r_ohm": [0], "limit_kw": [30]}
    result = run(flow(plain_ders([100, 100], [0.05, 0.2], bus=["1", "0"]), 50, lines))
    assert bus_prices(result) == pytest.approx({"0": 0.2, "1": 0.05})
    assert list(result["bus_prices"].congestion_per_kwh) == pytest.approx([0, -0.15])
    assert result["flows"].loc[0, ["loading", "shadow_price_per_kwh"]].tolist() == pytest.approx(
        [1, 0.15]
    )
    assert result.summary["congestion_rent"] == pytest.approx(30 * 0.15)
    assert result["operator"].loss_surplus[0] == pytest.approx(0, abs=1e-9)


def test_a_loop_gives_a_negative_price(flow):
    # A third of what bus 1 sends to bus 0 takes the weak line, and load at bus 2 would add to it.
    lines = TRIANGLE | {"limit_kw": [np.nan, np.nan, 10]}
    result = run(flow(plain_ders([100, 100, 50], [0.05, 0.2, 0], bus=["1", "0", "2"]), 50, lines))
    assert list(result.dispatch.delivered_kw) == pytest.approx([30, 20, 0])
    assert bus_prices(result) == pytest.approx({"1": 0.05, "0": 0.2, "2": -0.1})
    assert "negative" in result.warnings[0]
    assert_sound(result)


def test_no_energy_is_thrown_away_at_a_negative_price(flow):
    lines = TRIANGLE | {"r_ohm": 0.3, "limit_kw": [np.nan, np.nan, 10]}
    result = run(flow(plain_ders([100, 100], [0.05, 0.3], bus=["1", "0"]), 50, lines))
    assert bus_prices(result)["2"] < -0.1
    assert_sound(result)
    more = run(result.scenario.changed({"utilities.town.demand_kw": 50.001}))
    extra_cost = (more.summary["der_cost"] - result.summary["der_cost"]) / 0.001
    assert extra_cost == pytest.approx(bus_prices(result)["0"], rel=1e-4)


def test_demand_behind_a_full_line_goes_unserved_at_the_cap(flow):
    lines = ONE_LINE | {"limit_kw": [30]}
    result = run(flow(plain_ders([100], [0.05], bus="1"), 50, lines, market={"price_cap": 0.4}))
    row = result.prices.iloc[0]
    assert (row.status, row.price_per_kwh) == ("congested", pytest.approx(0.4))
    assert result.dispatch.delivered_kw[0] == pytest.approx(30)
    assert row.unserved_kw == pytest.approx(20 + result.summary["loss_kwh"])
    assert "Line limits" in result.warnings[0]
    assert_sound(result)


@pytest.mark.parametrize("demand_kw", [0, 10, 25, 40, 70, 90, 500])
@pytest.mark.parametrize("cap", [1, 0.07])
def test_couplers_give_the_open_market(flow, demand_kw, cap):
    """With ties, exact fits, a shortage and the cap, on a loop of lines without impedance."""
    lines = TRIANGLE | {"x_ohm": 0}
    ders = plain_ders([10, 20, 40, 20], [0.02, 0.05, 0.05, 0.06], bus=["1", "1", "2", "0"])
    ders["quadratic_cost"] = [0, 0, 0, 1e-3]
    scenario = flow(ders, demand_kw, lines, market={"price_cap": cap})
    nodal, plain = run(scenario), run(scenario.changed({"grid.losses": "path"}))
    for table in ("prices", "dispatch"):
        left, right = (r[table].drop(columns="rounds", errors="ignore") for r in (nodal, plain))
        pd.testing.assert_frame_equal(left, right, atol=1e-6)
    assert_sound(nodal)


def test_a_shortage_is_priced_so_that_the_last_der_just_sells_out(flow):
    result = run(flow(plain_ders([10, 10], [0.05, 0.08], bus=["0", "1"]), 50, ONE_LINE))
    assert result.prices.status[0] == "shortage"
    assert bus_prices(result)["1"] == pytest.approx(0.08)
    assert 0.08 < result.prices.price_per_kwh[0] < 0.085
    assert_sound(result)


def test_free_solar_power_by_day_and_none_at_night(flow):
    ders = plain_ders([60, 60], [0, 0], bus=["2", "3"], profile="sun")
    result = run(flow(ders, [20, 20], CHECK_LINES, profiles={"sun": [0, 1]}))
    assert list(result.prices.status) == ["no_supply", "cleared"]
    assert list(result.prices.supplied_kw) == pytest.approx([0, 20])
    assert result.prices.price_per_kwh[1] == 0
    assert_sound(result)


def test_a_loop_without_reactances_divides_by_resistance_and_says_so(flow):
    lines = {"from_bus": ["1", "1"], "to_bus": ["0", "0"], "r_ohm": [0.01, 0.03]}
    result = run(flow(plain_ders([100], [0.05], bus="1"), 40, lines))
    assert list(result["flows"].flow_kw) == pytest.approx([30, 10], rel=1e-3)
    assert "no x_ohm" in result.warnings[0]


class Cubic(Der):
    def cost_curve(self, available_kw, buyer):
        c = self.asset.cost_per_kwh
        return ConvexCurve(lambda kw: c * kw**3, lambda kw: 3 * c * kw**2, available_kw)


class TwoTier(Der):
    def cost_curve(self, available_kw, buyer):
        c = self.asset.cost_per_kwh
        return ConvexCurve(
            lambda kw: c * (kw + 2 * max(kw - 20, 0)),
            lambda kw: c * (1 + 2 * (kw > 20)),
            available_kw,
        )


class Contrary(Der):
    def cost_curve(self, available_kw, buyer):
        curve = ConvexCurve(lambda kw: 0.0, lambda kw: 0.05, available_kw)
        object.__setattr__(curve, "supply_kw", lambda price: 2 * available_kw)
        return curve


def test_users_own_curves_are_learned(flow):
    lines = ONE_LINE | {"r_ohm": [0], "limit_kw": [19.9]}
    smooth = run(
        flow(plain_ders([50, 50], [1e-5, 2e-4], bus=["1", "0"]), 30, lines), der_class=Cubic
    )
    assert bus_prices(smooth) == pytest.approx({"1": 3e-5 * 19.9**2, "0": 6e-4 * 10.1**2}, rel=1e-6)
    steps = run(
        flow(plain_ders([50, 50], [0.02, 0.07], bus=["1", "0"]), 30, lines), der_class=TwoTier
    )
    assert bus_prices(steps) == pytest.approx({"1": 0.02, "0": 0.07}, rel=1e-6)
    assert max(smooth.prices.rounds[0], steps.prices.rounds[0]) < 40


@pytest.mark.parametrize(
    ("der_class", "keys", "status"),
    [(Contrary, {}, "inconsistent_answers"), (Cubic, {"max_rounds": 2}, "unsettled")],
)
def test_what_does_not_settle_has_no_price(flow, der_class, keys, status):
    scenario = flow(plain_ders([50, 50], [1e-5, 2e-4], bus="1"), 30, ONE_LINE, market=keys)
    result = run(scenario, der_class=der_class)
    assert (result.converged, result.prices.status[0]) == (False, status)
    assert result.prices.price_per_kwh.isna().all()
    assert not result.dispatch.delivered_kw.any()
    assert "bus_prices" not in result.tables


@pytest.mark.parametrize("mechanism", ["open", "coalition"])
def test_fleets_and_faults_change_nothing(mechanism):
    keys = {"periods": {"count": 1, "start": "2025-03-20T19:00"}, "market.mechanism": mechanism}
    keys["coalitions.most_trials"] = 6
    clean, tables = (
        run(load_scenario("congested", keys)),
        ("prices", "dispatch", "bus_prices", "rounds"),
    )
    for change in ({"engine.mode": "fleet"}, {"messages": LOSSY | {"trace": True}}):
        assert_same_tables(clean, run(load_scenario("congested", keys | change)), tables, ["step"])


def test_prices_are_right_for_the_ders_that_remain(flow):
    ders = plain_ders([30, 30, 30], [0.01, 0.02, 0.03], bus=["1", "2", "3"])
    result = run(flow(ders, 35, CHECK_LINES, messages=LOSSY | {"offline_ders": ["d0"]}))
    without = run(flow(ders | {"capacity_kw": [0, 30, 30]}, 35, CHECK_LINES))
    assert_same_tables(result, without, ["dispatch", "bus_prices"])


def test_a_store_keeps_what_a_full_line_cannot_take(flow):
    ders = plain_ders([50], [0.05], bus="1", profile="sun", storage_kwh=100, storage_efficiency=1)
    lines = ONE_LINE | {"r_ohm": [0], "limit_kw": [30]}
    result = run(flow(ders, [40, 40], lines, profiles={"sun": [1, 0]}))
    assert list(result.prices.supplied_kw) == pytest.approx([30, 20])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"market.mechanism": "feed_in"}, "market.mechanism: feed_in does not support flow"),
        ({"market.mechanism": "opn"}, "Did you mean 'open'"),
        ({"market.price_rule": "bisection"}, "market.price_rule: it has no meaning"),
        ({"market.supply": "indivisible"}, "market.supply: it has no meaning"),
        ({"forecast.error": 0.1}, "forecast: .* the second market"),
        ({"market.mechanism": "coalition", "coalitions.formation": "open"}, "coalitions.formation"),
        (
            {
                "market.mechanism": "coalition",
                "coalitions.members": {"a": ["river"], "b": ["diesel"]},
            },
            "one coalition",
        ),
    ],
)
def test_settings_without_a_meaning_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        load_scenario("congested", keys)


def test_a_limit_of_zero_is_refused(flow):
    with pytest.raises(InputError, match="0 – 1 has a limit of 0"):
        flow(plain_ders([1], [1], bus="1"), 1, ONE_LINE | {"limit_kw": [0]})


def test_a_sliver_that_covers_the_losses_sets_the_price(tmp_path):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0.001]}
    ders = plain_ders([200, 50], [0.05, 0.2], bus=["1", "0"])
    result = run(flow_scenario(tmp_path, ders, 200, lines, 20))
    assert result.prices.price_per_kwh[0] == pytest.approx(0.2)
    assert result.dispatch.delivered_kw[1] == pytest.approx(0.001 * 200**2 / 400e3, rel=1e-2)
