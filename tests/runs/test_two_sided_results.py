"""What the tables, the comparison and the figures say of a two-sided market."""

import numpy as np
import pandas as pd
import pytest
from two_sided import assert_accounts

from dermarket.runs import compare, load_scenario, run
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.controls import DEMAND
from dermarket.runs.dashboard.details import describe_der
from dermarket.runs.dashboard.form import Form, FormChanges
from dermarket.runs.dashboard.tabs.convergence import supply_figure
from dermarket.runs.dashboard.tabs.playback import offers_of, settled
from dermarket.runs.results.headline import headline

TARIFF = {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.05}
TOWN = {"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}
LINE = pd.DataFrame({"from_bus": ["a"], "to_bus": ["b"], "r_ohm": [0.01]})


def ders(**columns):
    table = pd.DataFrame(columns)
    return table.assign(id=[f"d{n}" for n in table.index])


def homes(**keys):
    """A roof that exports 4 kW at noon, and a shop. At night both import, up to 6 kW."""
    table = ders(capacity_kw=[12, 0], cost_per_kwh=0.01, profile="sun", load_kw=[3, 5])
    upstream = TARIFF | {"import_limit_kw": 6}
    return {"ders": table, "profiles": {"sun": [1, 0]}, "upstream": upstream} | keys


def drawn(figure):
    """The value in each period of each line, or of each area without those under it."""
    return {
        trace.name: list((trace.y if trace.customdata is None else trace.customdata)[::2])
        for trace in figure.data
    }


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"market": {"mechanism": "pay_as_bid"}},
        {"market": {"mechanism": "coalition"}, "coalitions": {"members": ["d0"]}},
        {"grid": {"lines": LINE, "voltage_kv": 0.4, "losses": "flow"}},
    ],
)
def test_at_its_own_cost_a_prosumer_does_not_buy_back_its_production(keys):
    table = ders(capacity_kw=[10, 10, 1], cost_per_kwh=[0.1, 0.1, 0.02], load_kw=[3, 4, 0])
    market = {"ders": table, "utilities": [{"id": "town", "demand_kw": 5}]}
    if "grid" in keys:
        market = {
            "ders": table.assign(bus="a"),
            "utilities": [market["utilities"][0] | {"bus": "a"}],
        }
    result = run(market | keys)
    rows = result.dispatch
    assert np.minimum(rows.delivered_kw, rows.bought_kw).max() == pytest.approx(0, abs=1e-7)
    assert list(rows.load_kw) == pytest.approx([3, 4, 0])
    assert result.summary["der_cost"] == pytest.approx(0.02 + 11 * 0.1)
    assert assert_accounts(result)["aggregator"] == pytest.approx(0, abs=1e-7)


def test_an_idle_market_has_the_floor_as_its_price_and_hides_no_negative_one():
    utilities = [
        {"id": "town", "demand_kw": 5, "bus": "a"},
        {"id": "mill", "demand_kw": 0, "bus": "b"},
    ]
    table = ders(capacity_kw=[10], cost_per_kwh=-0.04, load_kw=1, bus="a")
    market = {"ders": table, "utilities": utilities, "grid": {"lines": LINE, "voltage_kv": 0.4}}
    result = run(market | {"market": {"price_floor": -0.1}})
    assert result.summary["market_price_per_kwh"] == pytest.approx(-0.04)
    assert "der_profit_at_market_price" not in result.summary
    assert drawn(result.plot("utility_prices"))["Market price"] == pytest.approx([-0.04])
    assert list(run(market | {"market": {"price_floor": 0.03}}).prices.price_per_kwh) == [0.03] * 2


def test_an_import_without_a_limit_covers_the_lines_losses_too():
    grid = {"lines": LINE.assign(r_ohm=0.1), "voltage_kv": 0.4, "losses": "flow"}
    market = {"ders": ders(capacity_kw=[50], cost_per_kwh=0.9, bus="b"), "grid": grid}
    market["utilities"] = [{"id": "town", "demand_kw": 100, "bus": "b"}]
    result = run(market | {"upstream": {"import_price_per_kwh": 0.1, "bus": "a"}})
    k = 0.1 / 160
    middle_kw = (1 - (1 - 2 * k * 100) ** 0.5) / k
    assert result.summary["import_kwh"] == pytest.approx(2 * middle_kw - 100)
    assert result["bus_prices"].price_per_kwh[0] == pytest.approx(0.1)
    assert not result.warnings


def test_a_flat_order_at_the_highest_price_is_no_shortage():
    table = ders(capacity_kw=[60, 0], cost_per_kwh=0.1, load_kw=[0, 25], value_per_kwh=0.1)
    utilities = [{"id": "town", "demand_kw": 10}, {"id": "mill", "demand_kw": 0}]
    result = run({"ders": table, "utilities": utilities})
    assert list(result.prices.status) == ["cleared", "no_demand"]
    assert not result.warnings


@pytest.mark.parametrize(
    "keys",
    [
        {"upstream": {"export_price_per_kwh": -0.01}},
        {
            "utilities": [{"id": "town", "demand_kw": 5, "bus": "b"}],
            "grid": {"lines": LINE, "voltage_kv": 0.4, "losses": "flow"},
            "market": {"price_floor": 0.03},
        },
    ],
)
def test_a_floor_that_binds_is_named_without_local_demand_and_at_another_bus(keys):
    table = ders(capacity_kw=[10], cost_per_kwh=-0.05)
    result = run({"ders": table.assign(bus="a") if "grid" in keys else table} | keys)
    assert any("price_floor" in text for text in result.warnings)


def test_loads_that_are_all_offline_keep_their_columns():
    result = run(homes(messages={"offline_ders": ["d0", "d1"], "max_attempts": 1}))
    assert list(result.prices.bought_kw) == [0, 0]


def test_income_against_a_levelised_cost_is_that_of_sales_alone():
    table = ders(capacity_kw=[30, 5], cost_per_kwh=0.04, load_kw=[5, 9], value_per_kwh=0.5)
    rows = run({"ders": table.assign(levelised_cost_per_kwh=0.1), "upstream": TARIFF})["levelised"]
    assert list(rows.income) == pytest.approx([25 * 0.05, 0])
    assert list(rows.below) == [True, False]


@pytest.mark.parametrize(
    ("town", "upstream", "lost"),
    [
        (TOWN, None, 12.8 / 3 - 3.584),
        # At the cap it lets in 10 kW at 0.1, and saves the 0.85 that it spent to produce them.
        (
            {"id": "town", "demand_kw": 50},
            {"import_price_per_kwh": 0.1, "import_limit_kw": 10},
            0.15,
        ),
    ],
)
def test_a_comparison_counts_imports_and_the_demand_given_up(town, upstream, lost):
    plant = ders(capacity_kw=[100], cost_per_kwh=0.04, quadratic_cost=0.0005)
    market = {"ders": plant, "utilities": [town], "coalitions": {"members": ["d0"]}}
    table = compare(market | {"upstream": upstream}, ["coalition"]).table
    assert list(table.welfare_lost) == pytest.approx([0, lost], abs=1e-6)


def test_a_comparison_counts_nobody_as_paid_where_all_profits_sum_below_zero():
    table = ders(capacity_kw=[0, 0], cost_per_kwh=0, load_kw=[3, 0])
    assert list(compare({"ders": table, "upstream": TARIFF}, []).table.ders_paid) == [0]


def test_the_days_figure_shows_the_tariff_and_where_the_power_went():
    result = run(homes())
    lines = drawn(result.plot("prices"))
    assert lines.pop("Price") == list(result.prices.price_per_kwh)
    expected = {
        "Import price": [0.3, 0.3],
        "Export price": [0.05, 0.05],
        "Available": [12, 0],
        "To DERs' loads": [5, 6],
        "DERs' own use": [3, 0],
        "Export": [4, 0],
        "Import": [0, 6],
        "Demand": [8, 8],
        "Unserved": [0, 2],
    }
    assert lines == {name: pytest.approx(values) for name, values in expected.items()}
    assert dict(headline(result))["Exported"] == "4.0 kWh"
    rings = next(trace for trace in result.plot("sales_map").data if trace.name == "Load")
    assert list(rings.customdata) == pytest.approx([2.25, 8.75])


def test_a_coalitions_share_is_of_all_that_is_sold():
    market = homes(market={"mechanism": "coalition"}, coalitions={"members": ["d0"]})
    share = run(market).plot("membership").data[1].y
    assert share[0] == pytest.approx(100)


@pytest.mark.parametrize(
    ("cost", "keys", "price", "kw"),
    [
        (0.04, {"upstream": {"import_price_per_kwh": 0.08}}, 0.08, 60 + 30),
        (0.04, {"market": {"mechanism": "pay_as_bid"}}, 0.11, 45 + 25),
        (-0.3, {"market": {"price_floor": -1}}, -0.14, 150 + 50),
    ],
)
def test_the_dashboards_curves_cross_at_the_price(cost, keys, price, kw):
    table = ders(
        capacity_kw=[300, 0],
        cost_per_kwh=cost,
        quadratic_cost=0.0005 if cost > 0 else 0.0004,
        load_kw=[0, 50],
        value_per_kwh=0.26,
        quadratic_value=[0, 0.003],
    )
    result = run({"ders": table, "utilities": [TOWN]} | keys)
    offers = offers_of(ShownRun(1, "town", FormChanges(), result), 0)
    figure = supply_figure(result, 0, offers.curves(), offers.sides.demand_kw)
    supply, demand, _ = figure.data
    assert np.interp(price, demand.y, demand.x) == pytest.approx(kw, rel=1e-5)
    below, above = np.interp([price - 1e-6, price + 1e-6], supply.y, supply.x)
    assert below < kw < above
    assert figure.layout.yaxis.range[0] < price
    row = settled(result.prices).iloc[0]
    assert [row.price_per_kwh, row.supplied_kw, row.demand_kw] == pytest.approx([price, kw, kw])


def test_the_dashboard_takes_no_answer_of_a_load_for_an_offer():
    table = ders(capacity_kw=[40, 0], cost_per_kwh=0.04, quadratic_cost=0.002, load_kw=[0, 30])
    table = table.assign(bus=["a", "b"], value_per_kwh=0.2, quadratic_value=[0, 0.003])
    result = run({"ders": table, "grid": {"lines": LINE, "voltage_kv": 0.4, "losses": "flow"}})
    shown = ShownRun(1, "town", FormChanges(), result)
    offers = offers_of(shown, 0).in_round(result.rounds["round"].max())
    assert offers == pytest.approx(result.dispatch.delivered_kw.tolist(), abs=1e-3)
    assert "Bought (kWh)" in str(describe_der(shown, 1, 0))


def test_a_market_without_a_utility_has_its_controls():
    form = Form(load_scenario(homes()))
    offered = set(form.offered({}))
    assert {"market.mechanism", "market.price_floor", "upstream.export_limit_kw"} <= offered
    assert DEMAND in offered
    assert "own.demand" not in offered
    changed = form.apply(form.plan({"upstream.export_limit_kw": "1"}))
    assert run(changed).summary["export_kwh"] == pytest.approx(1)


def test_a_files_loads_as_prosumers_keep_their_reactive_power_and_leave_dead_buses_out():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, buses[0])
    pp.create_line_from_parameters(net, 0, 1, 5, 0.4, 0.3, 0, 1)
    pp.create_loads(net, [1, 1, 2], p_mw=[0.5, 0, 0.1], q_mvar=[0.1, 0.8, 0])
    result = run({"grid": {"file": net, "loads": "prosumers"}, "upstream": TARIFF}, check_ac=True)
    pp.runpp(net, numba=False)
    assert result.summary["ac_loss_kwh"] == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=1e-5)
    assert any("No path leads to 100.0 kW" in text for text in result.warnings)
