"""`grid.losses: ac` against closed forms and its own accounts."""

import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables, plain_ders
from random_ac_markets import assert_sound_ac, random_ac_market

from dermarket.grid.power_flow import PowerFlow
from dermarket.runs import InputError, load_scenario, run
from dermarket.runs.examples.voltage.compare import compare

NOON = {"periods.start": "2016-05-27T12:00", "periods.count": 1}


def two_buses(ders, grid=(), line=(), **keys):
    """The upstream grid at bus 0, and 1 Ω of resistance at 1 kV to bus 1."""
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [1.0], "x_ohm": [0.0]} | dict(line)
    data = {
        "ders": pd.DataFrame({"bus": "1"} | ders),
        "grid": {"lines": pd.DataFrame(lines), "voltage_kv": 1, "losses": "ac", **dict(grid)},
        "upstream": {"bus": "0", "import_price_per_kwh": 0.2, "export_price_per_kwh": 0.1},
    }
    return load_scenario(data | keys)


def far_end(result):
    assert_sound_ac(result)
    return result["bus_prices"].iloc[1]


def test_an_upper_limit_curtails_and_leaves_the_plant_its_cost():
    # 0.05 pu over 1 Ω drive 50 A, which is 52.5 kW at 1.05 pu and 50 kW at 1 pu.
    result = run(two_buses(plain_ders([100], [0.02]), {"max_voltage_pu": 1.05}))
    bus = far_end(result)
    assert (bus.generation_kw, result.summary["export_kwh"]) == pytest.approx((52.5, 50))
    parts = bus.price_per_kwh, bus.energy_per_kwh, bus.loss_per_kwh, bus.voltage_per_kwh
    assert parts == pytest.approx((0.02, 0.1, 0.1 / 1.1 - 0.1, 0.02 - 0.1 / 1.1))
    assert result.summary["voltage_rent"] == pytest.approx(52.5 * (0.1 / 1.1 - 0.02))


def test_a_lower_limit_sheds_load_and_is_named():
    result = run(two_buses(plain_ders([0], [0], load_kw=[80]), {"min_voltage_pu": 0.95}))
    bus = far_end(result)
    assert (bus.served_kw, bus.price_per_kwh) == pytest.approx((47.5, 1))
    assert result.prices.status[0] == "congested"
    assert "lower voltage limit of bus 1 (0.95 pu)" in " ".join(result.warnings)


@pytest.mark.parametrize(("kind", "sold_kw"), [("current", 30.9), ("apparent_power", 30)])
def test_a_line_limits_current_or_apparent_power(kind, sold_kw):
    result = run(two_buses(plain_ders([100], [0.02]), {"line_limits": kind}, {"limit_kw": [30]}))
    bus = far_end(result)
    assert (bus.generation_kw, bus.voltage_per_kwh) == pytest.approx((sold_kw, 0))
    assert bus.congestion_per_kwh < -0.07
    assert result["flows"].loading[0] == pytest.approx(1)


@pytest.mark.parametrize("r_ohm", [1e-5, 1e-4, 1e-3])
def test_a_plant_may_be_just_as_large_as_its_line(r_ohm):
    line = {"limit_kw": [10], "r_ohm": [r_ohm], "x_ohm": [r_ohm]}
    bus = far_end(run(two_buses(plain_ders([10], [0.02]), line=line)))
    assert (bus.generation_kw, bus.price_per_kwh) == pytest.approx((10, 0.1), rel=1e-4)


def test_a_price_in_a_large_mesh_is_the_cost_of_one_more_kw():
    rng, bus = np.random.default_rng(0), np.arange(196).reshape(14, 14).astype(str)
    ends = {"from_bus": np.append(bus[:, :-1], bus[:-1]), "to_bus": np.append(bus[:, 1:], bus[1:])}
    line = ends | {"r_ohm": rng.uniform(0.1, 0.5, 364), "x_ohm": 0.2}
    ders = plain_ders(rng.choice([0, 0, 40], 196), rng.uniform(0, 0.1, 196), bus=bus.ravel())
    grid = {"max_voltage_pu": 1.03}
    base, more = (
        run(two_buses(ders | {"load_kw": 2 + kw * (bus.ravel() == "77")}, grid, line))
        for kw in (0, 0.01)
    )
    assert "upper voltage" in base["operator"].binding_limit[0]
    cost = (more.summary["system_cost"] - base.summary["system_cost"]) / 0.01
    assert base["bus_prices"].set_index("bus").price_per_kwh["77"] == pytest.approx(cost, rel=1e-4)


def test_a_der_supplies_the_reactive_power_of_a_load_behind_its_meter():
    ders = plain_ders([10], [0.0], load_kw=[10], load_kvar_per_kw=[0.5])
    alone, helped = (
        run(two_buses(ders | {"reactive_limit_kvar": [kvar]}, line={"x_ohm": [1.0]}))
        for kvar in (0, 8)
    )
    assert far_end(alone).load_kvar == pytest.approx(5)
    assert alone.summary["line_loss_kwh"] == pytest.approx(0.025, rel=0.02)
    assert far_end(helped).generation_kvar == pytest.approx(5, rel=1e-4)


def test_a_flexible_load_answers_its_bus_price_at_its_own_power_factor():
    load = {"load_kw": [80], "value_per_kwh": [0.6], "quadratic_value": [2e-3]}
    ders = plain_ders([0], [0], load_kvar_per_kw=[0.5], **load)
    bus = far_end(run(two_buses(ders, {"min_voltage_pu": 0.95}, {"x_ohm": [1.0]})))
    assert bus.served_kw == pytest.approx((0.6 - bus.price_per_kwh) / 4e-3)
    assert (bus.voltage_pu, bus.load_kvar) == pytest.approx((0.95, bus.served_kw / 2))


def test_load_is_shed_where_its_reactive_power_fills_the_line():
    ders = plain_ders([100, 0], [0.15, 0], load_kw=[0, 60], load_kvar_per_kw=[0, 0.5])
    result = run(two_buses(ders, {"line_limits": "apparent_power"}, {"limit_kw": [20]}))
    assert far_end(result).served_kw == pytest.approx(40, rel=1e-3)
    assert "line 0 – 1" in " ".join(result.warnings)


def test_a_flexible_load_is_cut_where_its_reactive_power_fills_the_line():
    ders = plain_ders([100, 0], [0.15, 0], load_kw=[0, 60], load_kvar_per_kw=[0, 0.5])
    ders["value_per_kwh"] = [np.nan, 0.9]
    result = run(two_buses(ders, {"line_limits": "apparent_power"}, {"limit_kw": [20]}))
    assert far_end(result).served_kw == pytest.approx(40, rel=1e-3)
    assert "shed to keep the limit of line 0 – 1" in " ".join(result.warnings)


@pytest.mark.parametrize("keys", [{}, {"engine.mode": "fleet", "messages.loss": 0.2}])
def test_a_load_that_its_own_plant_serves_is_cut_with_that_plant(keys):
    # The line takes 20 kvar, which are those of 40 kW. The neighbour's load draws none.
    ders = plain_ders([100, 9], [0.05, 0.01], load_kw=[60, 9], load_kvar_per_kw=[0.5, 0])
    scenario = two_buses(ders, {"line_limits": "apparent_power"}, {"limit_kw": [20]})
    result = run(scenario.changed(keys))
    bus, made_kw = far_end(result), result.dispatch.load_kw + result.dispatch.delivered_kw
    assert list(result.dispatch.load_kw) == pytest.approx([40, 9], rel=2e-3)
    assert list(result.dispatch.cost) == pytest.approx(list(made_kw * [0.05, 0.01]))
    lack = bus.unserved_kw, result.prices.unserved_load_kw[0], result.summary["unserved_kwh"]
    assert lack == pytest.approx([69 - result.dispatch.load_kw.sum()] * 3)
    assert list(result.prices.status) == ["congested"]
    assert "shed to keep the limit of line 0 – 1" in " ".join(result.warnings)


def test_load_that_counts_as_shed_is_not_served_by_an_idle_plant():
    # Both loads are cut alike at a price of 0.15, at which the plant that costs 0.5 stays off.
    ders = plain_ders([100, 0, 30], [0.15, 0, 0.5], load_kw=[0, 60, 30])
    ders["load_kvar_per_kw"] = [0, 0.5, 0.5]
    result = run(two_buses(ders, {"line_limits": "apparent_power"}, {"limit_kw": [20]}))
    assert far_end(result).served_kw == pytest.approx(40, rel=1e-3)
    assert result.dispatch.load_kw.sum() + result.summary["unserved_kwh"] == pytest.approx(90)


def two_branches(ders, **grid):
    """The same, with bus 2 beyond bus 1, and bus 3 on a line of its own."""
    line = {"from_bus": list("010"), "to_bus": list("123"), "r_ohm": 1.0, "x_ohm": 0.0}
    return two_buses(ders, grid, line, market={"price_cap": 0.5, "price_floor": -1})


def test_the_limit_that_is_named_is_the_one_that_sheds():
    ders = plain_ders([0, 100], [0, -0.9], load_kw=[80, 0], bus=["1", "3"])
    result = run(two_branches(ders, min_voltage_pu=0.95, max_voltage_pu=1.05))
    assert result["bus_prices"].voltage_per_kwh[3] < -0.9
    assert "shed to keep the lower voltage limit" in " ".join(result.warnings)


def test_a_load_may_be_shed_while_the_utility_is_served():
    town = [{"id": "town", "bus": "0", "demand_kw": 20}]
    ders = plain_ders([0], [0], load_kw=[80])
    summary = run(two_buses(ders, {"min_voltage_pu": 0.95}, utilities=town)).summary
    assert "32.5 kWh went unserved, 32.5% of demand" in summary["findings"][0]


def test_a_price_that_is_cut_at_the_cap_keeps_its_losses():
    ders = plain_ders([0, 0], [0, 0], load_kw=[80, 10], bus=["1", "2"])
    far = run(two_branches(ders, min_voltage_pu=0.95))["bus_prices"].iloc[2]
    assert (far.price_per_kwh, far.served_kw) == pytest.approx((0.5, 0))
    assert far.loss_per_kwh == pytest.approx(0.2 / 0.9 - 0.2)


def test_a_limit_that_no_plan_keeps_is_named_and_nothing_is_traded():
    result = run(two_buses(plain_ders([5], [0.02]), {"min_voltage_pu": 1.02}))
    assert list(result.prices.status) == ["no_flow"]
    assert result.dispatch.delivered_kw.sum() == 0
    assert "keeps the lower voltage limit of bus 1" in " ".join(result.warnings)


def test_a_plan_that_the_power_flow_does_not_confirm_is_not_traded(monkeypatch):
    solve = PowerFlow.solve
    monkeypatch.setattr(PowerFlow, "solve", lambda self, kva: solve(self, 1.01 * kva))
    result = run(two_buses(plain_ders([100], [0.02]), {"max_voltage_pu": 1.05}))
    assert not result.converged
    assert "passes the upper voltage limit of bus 1" in " ".join(result.warnings)


def test_a_grid_without_supply_has_no_voltage():
    result = run(two_buses(plain_ders([0], [0], load_kw=[5]), upstream=None))
    assert list(result.prices.status) == ["no_supply"]
    assert result["bus_prices"].voltage_pu.isna().all()


@pytest.mark.parametrize("losses", ["flow", "ac"])
def test_an_open_import_covers_the_losses(losses):
    result = run(two_buses(plain_ders([0], [0], load_kw=[90]), {"losses": losses}))
    assert list(result.prices.status) == ["cleared"]
    assert result.summary["import_kwh"] == pytest.approx({"flow": 98.92297, "ac": 100}[losses])


@pytest.mark.parametrize("seed", [*range(9), 24, 35, 113, 237, 266, 1530])
def test_random_markets_are_sound(seed):
    assert_sound_ac(run(random_ac_market(seed)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [134, 153, 1670])
def test_random_markets_that_reactive_power_fills_are_sound(seed):
    assert_sound_ac(run(random_ac_market(seed)))


def test_a_fleet_with_faults_gives_the_same():
    scenario = random_ac_market(7)
    faulty = scenario.changed({"engine.mode": "fleet", "messages.loss": 0.2})
    assert_same_tables(run(scenario), run(faulty), ["bus_prices", "dispatch"], close=1e-6)


def test_voltage_keys_are_checked():
    ders = plain_ders([5], [0.02])
    with pytest.raises(InputError, match="must be below"):
        two_buses(ders, {"min_voltage_pu": 1.1, "max_voltage_pu": 0.9})
    with pytest.raises(InputError, match="max_voltage_pu"):
        two_buses(ders, {"max_voltage_pu": 253})
    idle = run(two_buses(ders, {"losses": "flow", "max_voltage_pu": 1.1}))
    assert "no effect without grid.losses: ac" in " ".join(idle.warnings)


def test_the_example_draws_what_its_tables_hold():
    result = run(load_scenario("voltage", NOON))
    assert_sound_ac(result)
    buses = result["bus_prices"].set_index("bus")
    assert buses.loc["b5", ["price_per_kwh", "voltage_pu"]].tolist() == pytest.approx([0.02, 1.04])
    drawn = result.plot("price_parts").data
    total = sum(np.array(trace.y) for trace in drawn if trace.name != "Bus price")
    assert total == pytest.approx(buses.price_per_kwh[list(drawn[0].x)].to_numpy())
    assert result.plot("voltage_profile").data[1].y == pytest.approx(buses.voltage_pu.to_numpy())
    assert result.plot("voltage_map").data[-1].marker.color.max() == pytest.approx(1.04)


@pytest.mark.slow
def test_the_example_compares_its_changes(tmp_path):
    table = compare(tmp_path, NOON | {"coalitions.markups": "common"})
    plain, reactive, coalition = (
        table.loc[name] for name in ("As it is", "Reactive power", "A coalition")
    )
    assert plain.pv_sold_kwh == pytest.approx(190, abs=1)
    assert reactive.pv_sold_kwh > plain.pv_sold_kwh + 5
    assert coalition.pv_sold_kwh == pytest.approx(plain.pv_sold_kwh, rel=1e-3)
    assert coalition.pv_profit - plain.pv_profit > plain.voltage_rent > 100 * coalition.voltage_rent
    assert list(pd.read_csv(tmp_path / "compare.csv").change) == list(table.index)
    assert (tmp_path / "compare.png").exists()


PLANNED = {"market.mechanism": "day_ahead", "engine.mode": "fleet"}


@pytest.mark.parametrize("seed", [2, 5, 9])
def test_a_plan_without_stores_is_the_market_of_each_period(seed):
    scenario = random_ac_market(seed, planned=True)
    plan, spot = run(scenario.changed(PLANNED)), run(scenario)
    assert_sound_ac(plan)
    assert plan.summary["welfare"] == pytest.approx(spot.summary["welfare"], rel=2e-4)
    prices = [list(result["bus_prices"].price_per_kwh) for result in (plan, spot)]
    assert prices[0] == pytest.approx(prices[1], abs=1e-4)


def test_a_plan_values_a_utilitys_demand_bus_by_bus(tmp_path):
    (tmp_path / "feeder.m").write_text(
        "mpc.baseMVA = 1;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 0.3 0 0 0 1 1 0 20; 3 1 0.4 0 0 0 1 1 0 20];\n"
        "mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1; 2 3 0.02 0.01 0 0.15 0 0 0 0 1];"
    )
    keys = {
        "ders": pd.DataFrame(plain_ders([10], [0.01], bus=["2"])),
        "grid": {"file": str(tmp_path / "feeder.m"), "losses": "flow"},
        "upstream": {"bus": "1", "import_price_per_kwh": 0.06},
        "utilities": [{"id": "town", "value_per_kwh": 0.3, "quadratic_value": 2e-4}],
    }
    result = run(keys | {"market": {"mechanism": "day_ahead"}})
    kw = result["bus_prices"].served_kw.to_numpy()[1:]  # the full line holds the second back
    worth = 0.3 * kw - 2e-4 * kw**2 / [3 / 7, 4 / 7]
    assert result.summary["load_value"] == pytest.approx(worth.sum())
    assert result.summary["welfare"] == pytest.approx(run(keys).summary["welfare"], 1e-5)


def test_a_battery_keeps_what_the_voltage_limit_would_curtail():
    # The line takes 52.5 kW. In the dark, 30 kW lift the bus to (1 + √1.12) / 2 pu.
    ders = plain_ders([100], [0.02], profile=["sun"], storage_kwh=[30], storage_efficiency=[1])
    keys = {"profiles": {"sun": [1, 0]}, "market": {"mechanism": "day_ahead"}}
    result = run(two_buses(ders, {"max_voltage_pu": 1.05}, **keys))
    assert_sound_ac(result)
    assert list(result.dispatch.delivered_kw) == pytest.approx([52.5, 30], rel=1e-3)
    far = result["bus_prices"].query("bus == '1'")
    assert list(far.price_per_kwh) == pytest.approx([0.02, 0.1 / 1.12**0.5], rel=1e-2)
    assert far.voltage_per_kwh.iloc[0] == pytest.approx(0.02 - 0.1 / 1.1, rel=1e-2)


def test_a_plan_that_cannot_keep_a_limit_is_not_traded():
    keys = {"market": {"mechanism": "day_ahead", "max_rounds": 200}}
    result = run(two_buses(plain_ders([5], [0.02]), {"min_voltage_pu": 1.02}, **keys))
    assert list(result.prices.status) == ["no_plan"]
    assert "lower voltage limit of bus 1" in " ".join(result.warnings)


def test_a_plan_names_the_line_that_reactive_power_fills():
    ders = plain_ders([100, 9], [0.05, 0.01], load_kw=[60, 9], load_kvar_per_kw=[0.5, 0])
    line, market = {"x_ohm": [0.5], "limit_kw": [20]}, {"mechanism": "day_ahead"}
    result = run(two_buses(ders, line=line, market=market))
    assert list(result.prices.status) == ["no_plan"]
    assert "line 0 – 1 (20 kVA at 1 pu). Reactive power" in " ".join(result.warnings)
