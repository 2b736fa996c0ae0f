import numpy as np
import pandas as pd
import pytest
from day_plans import KINDS, least_cost, least_cost_one_way, random_day, run_cost
from markets import assert_same_tables
from two_sided import assert_accounts

from dermarket.agents.mechanisms.day_ahead.mechanism import DayAhead
from dermarket.market import DEVICES, Device, Piece, PowerRange, Reservoir
from dermarket.runs import InputError, load_scenario, run

DAY_AHEAD = {"mechanism": "day_ahead"}


def small(ders, **keys):
    return load_scenario({"ders": pd.DataFrame(ders), "market": DAY_AHEAD} | keys)


def assert_limits(result):
    """Every store keeps its limits and its own balance, and so does the connection."""
    setup, rows = result.scenario.setup, result["storage"]
    der = pd.Index(setup.ders.ids).get_indexer(rows.der)
    size, kw, efficiency, end, _ = (term[der] for term in setup.ders.plants.storage)
    assert (rows.charge_kw * rows.discharge_kw == 0).all()
    assert rows.stored_kwh.between(0, size).all()
    assert rows.charge_kw.between(0, kw).all()
    assert rows.discharge_kw.between(0, kw).all()
    assert (rows.stored_kwh >= end - 1e-7)[rows.period == setup.periods - 1].all()
    rise = (rows.charge_kw * efficiency**0.5 - rows.discharge_kw / efficiency**0.5) * setup.hours
    level = rise.groupby(rows.der).cumsum() + setup.ders.plants.stored_kwh[der]
    np.testing.assert_allclose(level, rows.stored_kwh, atol=1e-7)
    if setup.upstream:
        assert result.prices.import_kw.max() <= setup.upstream.import_limit_kw
        assert result.prices.export_kw.max() <= setup.upstream.export_limit_kw


def test_a_store_waits_for_the_dear_period():
    ders = {"id": ["pv", "gas", "oil"], "capacity_kw": [16, 8, 50], "cost_per_kwh": [0, 0.1, 0.4]}
    ders |= {"storage_kwh": [8, 0, 0], "storage_efficiency": 1, "profile": ["sun", "", ""]}
    town = [{"id": "town", "demand_kw": [8, 8, 16]}]
    scenario = small(ders, profiles={"sun": [1, 0, 0]}, utilities=town)
    result, myopic = run(scenario), run(scenario.changed({"market.mechanism": "open"}))
    assert myopic.summary["der_cost"] == pytest.approx(8 * 0.1 + 8 * 0.4, rel=1e-4)
    assert result.summary["system_cost"] == pytest.approx(1.6, rel=1e-4)
    assert result["storage"].stored_kwh.tolist() == pytest.approx([8, 8, 0], abs=1e-3)
    assert result.warnings == []


def test_a_battery_without_a_plant_buys_and_sells():
    ders = {"id": ["b"], "storage_kwh": 9, "storage_kw": 20, "storage_efficiency": 0.81}
    upstream = {"import_price_per_kwh": [0.1, 0.5], "export_price_per_kwh": [0.05, 0.4]}
    result = run(small(ders | {"storage_wear_per_kwh": 0.02}, upstream=upstream))
    assert result.der_totals.profit[0] == pytest.approx(8.1 * 0.38 - 10 * 0.1, rel=1e-4)
    assert result.warnings == []


def test_random_days_reach_the_central_optimum():
    rounds = []
    for seed, kind in enumerate(KINDS):
        result = run(random_day(seed, kind))
        least, plan = least_cost(result.scenario.setup), result["plans"].iloc[0]
        assert_accounts(result)
        assert_limits(result)
        assert plan.cost == pytest.approx(run_cost(result), abs=1e-7)
        assert plan.cost >= least - 1e-7
        assert plan.cost == pytest.approx(least, rel=1e-4)
        assert plan.cost - plan.gap <= least + 1e-7
        assert result.warnings == []
        rounds.append(plan.rounds)
    assert np.median(rounds) <= 150


def test_agents_and_a_fleet_under_faults_agree():
    scenario = random_day(3, "limits", homes=6, periods=12)
    lossy = {"loss": 0.1, "duplicate": 0.05, "max_delay_rounds": 2}
    results = [run(scenario.changed(c)) for c in ({"engine.mode": "agents"}, {"messages": lossy})]
    assert_same_tables(*results, ["prices", "dispatch", "storage"], close=1e-6)


def test_groups_plan_by_themselves_in_one_batch(monkeypatch):
    groups, found, trade = [[0], [1], [0, 1], [1, 2, 3], [0, 1, 2, 3]], [], DayAhead.trade

    def also_in_groups(self, session):
        outcome = yield from trade(self, session)
        if session.period == 0:
            found.append((yield from self.plan_groups(session, list(map(np.array, groups)))))
        return outcome

    ders = pd.DataFrame({"id": list("abcd"), "capacity_kw": [6, 0, 3, 0], "cost_per_kwh": 0})
    ders = ders.assign(profile="sun", load_kw=[1, 2, 1, 3], storage_kwh=[0, 5, 4, 0])
    keys = {"profiles": {"sun": [0, 1, 0.7, 0]}, "engine": {"mode": "fleet"}}
    keys["upstream"] = {"import_price_per_kwh": [0.2, 0.3, 0.3, 0.4], "export_price_per_kwh": 0.06}
    plain = run(small(ders, **keys))
    monkeypatch.setattr(DayAhead, "trade", also_in_groups)
    assert_same_tables(plain, run(small(ders, **keys)))
    least = [least_cost(small(ders.iloc[group], **keys).setup) for group in groups]
    np.testing.assert_allclose(found[0].cost.sum(axis=1), least, rtol=1e-4)


def test_a_session_that_cannot_be_met_is_named():
    evs = pd.DataFrame({"der": "a", "arrive": [0, 1], "depart": 3, "energy_kwh": 9, "max_kw": 4})
    with pytest.raises(InputError, match=r"of 'a' from 1 to 3 cannot be met.*9 kWh.*give 8"):
        small({"id": ["a"], "load_kw": 1}, upstream={"import_price_per_kwh": [1, 1, 1]}, evs=evs)


def test_a_time_of_day_is_the_first_after_the_arrival():
    evs = pd.DataFrame({"der": "a", "arrive": [-12, 60], "depart": "07:00", "energy_kwh": 19})
    keys = {"upstream": {"import_price_per_kwh": [0.3] * 48}, "evs": evs.assign(max_kw=11)}
    sessions = small({"id": ["a"], "load_kw": 1}, **keys).setup.ders.evs
    assert (sessions.depart.tolist(), sessions.energy_kwh.tolist()) == ([7], pytest.approx([7]))


def test_a_battery_takes_turns_where_wasting_energy_pays():
    ders = {"id": ["a", "b"], "storage_kwh": [4, 7], "storage_kw": 3, "storage_efficiency": 0.7}
    prices = np.array([0.1, -0.2, -0.25, -0.1, -0.3, -0.2, 0.2, 0.3])
    upstream = {"import_price_per_kwh": prices, "export_price_per_kwh": prices}
    scenario = small(ders, upstream=upstream, market=DAY_AHEAD | {"price_floor": -1})
    result, least = run(scenario), least_cost_one_way(scenario.setup)
    assert_limits(result)
    assert least_cost(scenario.setup) < least - 0.1
    assert run_cost(result) == pytest.approx(least, rel=1e-4)
    assert result.warnings == []


def test_the_rounds_do_not_cycle_where_a_battery_could_waste_a_full_connection():
    ders = {"id": ["a"], "storage_kwh": 4, "storage_kw": 8, "storage_efficiency": 0.64}
    upstream = {"import_price_per_kwh": [0.1, -0.1, -0.1, -0.1, 0.1], "import_limit_kw": 2}
    market = DAY_AHEAD | {"price_floor": -1, "max_rounds": 300}
    result = run(small(ders | {"load_kw": 1}, upstream=upstream, market=market))
    assert run_cost(result) == pytest.approx(0.1 - 3 * 2 * 0.1, rel=1e-4)
    assert result.warnings == []


def test_a_battery_returns_to_a_direction_that_pays_after_all():
    """It counted on emptying itself in a period, but there only its own load can take power."""
    ders = {"id": ["a"], "storage_kwh": 2, "storage_kw": 4, "storage_efficiency": 0.64}
    upstream = {"import_price_per_kwh": [0.1, -0.1, -0.3, -0.1, 0.1], "import_limit_kw": 3}
    market = DAY_AHEAD | {"price_floor": -1}
    result = run(small(ders | {"load_kw": 1}, upstream=upstream, market=market))
    assert run_cost(result) == pytest.approx(least_cost_one_way(result.scenario.setup), rel=2e-4)


@pytest.mark.parametrize(("start_kwh", "import_kwh"), [(2, 0.4), (9, 0)])
def test_a_home_that_may_not_export_imports_only_what_it_lacks(start_kwh, import_kwh):
    """Its power is worth 0 for most of the day, which is no reason to choose a direction."""
    ders = {"id": ["a"], "capacity_kw": 6, "cost_per_kwh": 0, "profile": "sun", "load_kw": 0.5}
    ders |= {"storage_kwh": 9, "storage_kw": 3, "storage_efficiency": 0.64}
    ders |= {"storage_start_kwh": start_kwh, "storage_end_kwh": 0}
    keys = {"profiles": {"sun": [0, 0.5, 1, 0.8, 0.3, 0]}, "periods": {"minutes": 240}}
    result = run(small(ders, upstream={"import_price_per_kwh": 0.3}, **keys))
    assert result.summary["import_kwh"] == pytest.approx(import_kwh, abs=1e-4)
    assert result.warnings == []


@pytest.mark.parametrize(("seed", "buses"), [(0, 5), (1, 8)])
def test_lines_keep_their_limits_at_the_least_cost(seed, buses):
    result = run(random_day(seed, KINDS[seed], periods=12, buses=buses))
    assert run_cost(result) == pytest.approx(least_cost(result.scenario.setup), rel=1e-4)
    assert_accounts(result)
    assert_limits(result)
    assert result["flows"].loading.max() <= 1 + 1e-9
    assert result["bus_prices"].groupby("period").price_per_kwh.std().max() > 1e-3


def test_a_battery_relieves_a_full_transformer():
    ders = {"id": ["pv", "b"], "bus": "lv", "capacity_kw": [14, 0], "cost_per_kwh": 0}
    ders |= {"profile": "sun", "storage_kwh": [0, 9], "storage_efficiency": 0.81}
    line = pd.DataFrame({"from_bus": ["mv"], "to_bus": "lv", "r_ohm": 0, "limit_kw": 10})
    upstream = {"bus": "mv", "import_price_per_kwh": 0.3, "export_price_per_kwh": 0.1}
    grid = {"lines": line, "voltage_kv": 0.4, "losses": "flow"}
    result = run(small(ders, profiles={"sun": [1, 0]}, upstream=upstream, grid=grid))
    assert result.prices.export_kw.tolist() == pytest.approx([10, 4 * 0.81], abs=1e-2)
    assert result.prices.unplanned_import_kw[0] == pytest.approx(-14)
    noon = result["bus_prices"].query("period == 0").set_index("bus").price_per_kwh
    assert noon.to_dict() == pytest.approx({"mv": 0.1, "lv": 0.081}, abs=1e-3)
    assert {"plan_prices", "exchange", "homes"} <= set(result.figures)


def test_a_shortage_sheds_load_at_the_cap_and_says_what_an_ev_lacks():
    evs = pd.DataFrame({"der": ["a"], "arrive": 0, "depart": 2, "energy_kwh": 4, "max_kw": 4})
    upstream = {"import_price_per_kwh": 0.2, "import_limit_kw": 3}
    ders = {"id": ["a"], "load_kw": 5, "load_profile": "use"}
    result = run(small(ders, profiles={"use": [1, 0.2]}, upstream=upstream, evs=evs))
    assert result.prices.unserved_kw.tolist() == pytest.approx([2, 0], abs=1e-2)
    assert result.prices.status.tolist() == ["capped", "cleared"]
    assert result.summary["ev_unserved_kwh"] == pytest.approx(2, abs=1e-2)
    assert any("EVs left without" in text for text in result.warnings)


@pytest.mark.parametrize(("kind", "buses"), [("tariff", 0), ("island", 0), ("limits", 4)])
def test_rolling_plans_keep_every_limit_when_forecasts_miss(kind, buses):
    keys = {"forecast.error": 0.3, "market.horizon_periods": 8, "market.replan_periods": 4}
    result = run(random_day(5, kind, homes=6, periods=12, buses=buses, **keys))
    assert result.converged
    net = assert_accounts(result)
    assert_limits(result)
    assert result.summary["ev_unserved_kwh"] == 0
    if kind == "tariff":
        assert result["plans"][["period", "periods"]].values.tolist() == [[0, 8], [4, 8], [8, 4]]
        assert net["aggregator"] == pytest.approx(0, abs=1e-2)
    elif kind == "island":  # nothing else can take up an error
        assert len(result["plans"]) > 3
    else:
        assert result["flows"].loading.max() <= 1 + 1e-9


@pytest.mark.parametrize(("day", "hours"), [("2024-03-30", 23), ("2024-10-26", 25)])
def test_a_plan_is_a_day_by_the_clock(day, hours):
    times = pd.date_range(day, periods=48 + hours, freq="h", tz="Europe/Berlin")
    price = pd.Series(np.where(times.hour == 5, 0.1, 0.3), times)
    stay = {"arrive": [f"{day} 22:00"], "depart": "06:00", "energy_kwh": 7, "max_kw": 7}
    evs, upstream = pd.DataFrame(stay | {"der": "a"}), {"import_price_per_kwh": price}
    result = run(small({"id": ["a"], "load_kw": 1}, upstream=upstream, evs=evs))
    assert result["plans"].periods.tolist() == [24, hours, 24]
    charged = result.prices.time[result.dispatch.load_kw > 7.99]
    assert [time[11:16] for time in charged] == ["05:00"]


def test_a_der_that_is_offline_stands_still():
    scenario = random_day(1, "tariff", homes=5, periods=8, **{"messages.offline": 0.2})
    result = run(scenario)
    assert result.converged
    assert result.prices.silent_ders.sum() > 0
    assert_accounts(result)
    agents = run(scenario.changed({"engine.mode": "agents"}))
    assert_same_tables(result, agents, ["prices", "dispatch", "storage"], close=1e-6)
    away = run(scenario.changed({"messages": {"offline_ders": ["home0"]}}))
    assert len(away["plans"]) == 1


@pytest.mark.parametrize("mode", ["agents", "fleet"])
def test_own_devices_plan_with_an_offer_or_a_reservoir(mode):
    @DEVICES.add("pump")
    class Pump(Device):
        columns = {"pump_kw": 0.0}  # noqa: RUF012

        def offer(self, period):
            return PowerRange(-self.data["pump_kw"], [Piece(0.2, 0.2, self.data["pump_kw"])])

    @DEVICES.add("tank")
    class Tank(Device):
        columns = {"tank_kwh": 0.0}  # noqa: RUF012

        def plan(self, periods):
            size_kwh = self.data["tank_kwh"]
            return Reservoir(0, size_kwh, 9, charge_efficiency=2, drawn_kw=2, retention=0.5)

    ders = {"id": ["p", "t", "u"], "pump_kw": [3, 0, 0], "tank_kwh": [0, 9, 2]}
    upstream = {"import_price_per_kwh": [0.1, 0.5]}
    result = run(small(ders, upstream=upstream, engine={"mode": mode}))
    assert result.dispatch.load_kw.tolist() == pytest.approx([3, 3, 2, 0, 0, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"grid.losses": "path"}, "does not support path losses"),
        ({"market.mechanism": "open"}, "an EV cannot plan"),
        ({"market.horizon_periods": 2, "market.replan_periods": 3}, "above horizon_periods"),
        ({"market.replan_periods": 7}, "longer than the horizon"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        random_day(0, "tariff", homes=4, periods=6, buses=3, **changes)


def test_too_few_rounds_are_not_passed_off_as_an_optimum():
    result = run(random_day(0, "tariff", homes=6, periods=12, **{"market.max_rounds": 3}))
    plan = result["plans"].iloc[0]
    assert plan.cost - plan.gap <= least_cost(result.scenario.setup) < plan.cost
    assert_limits(result)
    assert any("The rounds ran out" in text for text in result.warnings)


@pytest.mark.parametrize("cap", [1, 1000])
def test_a_lone_home_without_a_grid_finds_its_best_plan_under_any_cap(cap):
    """Its meter always reads 0, so the aggregator cannot see its devices move."""
    ders = {"id": ["a"], "capacity_kw": 9, "cost_per_kwh": 0.1, "quadratic_cost": 0.002}
    ders |= {"load_kw": 4, "load_profile": "use", "storage_kwh": 9, "storage_efficiency": 1}
    market = DAY_AHEAD | {"price_cap": cap, "max_rounds": 600}
    result = run(small(ders, profiles={"use": [0.1, 0.3, 1, 0.6]}, market=market))
    assert run_cost(result) == pytest.approx(4 * (0.1 * 2 + 0.002 * 2**2), rel=1e-4)
    assert result.warnings == []


def test_an_island_that_is_short_still_ends_in_balance():
    keys = {"market.price_cap": 0.3, "market.max_rounds": 500}
    result = run(random_day(23, "island", homes=4, periods=12, **keys))
    assert result.converged
    given_kw = result.dispatch.delivered_kw - result.dispatch.bought_kw
    assert given_kw.groupby(result.dispatch.period).sum().abs().max() < 1e-7


def test_a_utility_buys_upstream_when_every_der_is_offline():
    keys = {"upstream": {"import_price_per_kwh": [0.2, 0.3]}, "messages": {"offline_ders": ["a"]}}
    town = [{"id": "town", "demand_kw": 5}]
    result = run(small({"id": ["a"], "storage_kwh": 4}, utilities=town, **keys))
    assert result.summary["system_cost"] == pytest.approx(2.5, rel=1e-4)
