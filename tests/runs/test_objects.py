"""Scenarios built in Python: dicts, with objects in place of files."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dermarket as dm

ODD = np.random.default_rng(0).uniform(1, 2, 4) / 3  # numbers that need all their digits


def ders(**columns):
    own = {"id": ["a", "b", "c"], "capacity_kw": 100 * ODD[:3], "cost_per_kwh": ODD[1:] / 10}
    return pd.DataFrame(own | {"quadratic_cost": 0.001} | columns)


def market(demand=60, **keys):
    return {"ders": ders(), "utilities": [{"id": "town", "demand_kw": demand}]} | keys


def hours(count=4, start="2026-06-01", zone=None):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def feeder():
    graph = nx.path_graph(4)
    nx.set_edge_attributes(graph, ODD[0] / 100, "r_ohm")
    nx.set_edge_attributes(graph, np.float32(0.5), "voltage_kv")
    graph.add_node(0, substation=True, pos=(0, 0), note=None)
    graph.add_node(3, load_kw=100 * ODD[3])
    return graph


def reloaded(scenario, folder):
    for name, content in scenario.files().items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_bytes(content)
    return dm.load_scenario(folder)


def test_a_dict_clears_at_the_price_of_the_closed_form():
    table = ders(capacity_kw=100, cost_per_kwh=[0.02, 0.04, 0.06]).set_index("id")
    result = dm.run(market(ders=table))
    assert result.prices.price_per_kwh[0] == pytest.approx(0.04 + 2 * 0.001 * 60 / 3)
    assert list(result.dispatch.der) == ["a", "b", "c"]


def test_prosumers_on_a_graph_without_loads_need_no_utility(tmp_path):
    graph = feeder()
    del graph.nodes[3]["load_kw"]
    table = ders(capacity_kw=100, cost_per_kwh=[0.02, 0.04, 0.06], bus=0)
    with pytest.raises(dm.InputError, match="a market needs a buyer"):
        dm.run({"ders": table, "grid": graph})
    scenario = dm.load_scenario({"ders": table.assign(load_kw=20), "grid": graph})
    for one in (scenario, reloaded(scenario, tmp_path)):
        assert dm.run(one).prices.price_per_kwh[0] == pytest.approx(0.04 + 2 * 0.001 * 60 / 3)


def test_a_saved_run_runs_again_with_the_same_numbers(tmp_path):
    keys = market(
        pd.Series(100 * ODD, hours(zone="Europe/Rome")),
        ders=ders(bus=[1, 2, 2], profile=["pv", None, None]),
        profiles=pd.DataFrame({"pv": ODD}, hours(zone="Europe/Rome")),
        grid=feeder(),
    )
    first = dm.run(keys, out=tmp_path / "out")
    again = dm.run(tmp_path / "out")
    assert first.converged
    pd.testing.assert_frame_equal(again.dispatch, first.dispatch, check_exact=True)
    assert np.array_equal(again.scenario.setup.ders.capacity_kw, 100 * ODD[:3])
    assert dm.load_result(tmp_path / "out").summary["loss_kwh"] == first.summary["loss_kwh"] > 0


@pytest.mark.parametrize(
    ("demand", "start"),
    [
        (ODD, None),
        ({"file": ODD}, None),
        (pd.Series(ODD, [7, 3, 9, 1], name="time"), None),
        (pd.Series(ODD, dtype="Float64"), None),
        (pd.DataFrame({"load_kw": ODD}), None),
        (pd.Series(ODD, pd.to_timedelta(range(4), "h")), None),
        (pd.Series(ODD, hours(), name="load_kw"), "2026-06-01T00:00:00"),
        (pd.Series(ODD, hours().to_period()), "2026-06-01T00:00:00"),
        (pd.Series(ODD, hours(zone="UTC")), "2026-06-01T00:00:00+00:00"),
        (pd.DataFrame({"time": hours(zone="Asia/Tokyo"), "kw": ODD}), "2026-06-01T00:00:00+09:00"),
        ({"file": pd.DataFrame({"a": 1, "b": ODD}), "column": "b"}, None),
    ],
)
def test_a_series_keeps_every_digit(demand, start, tmp_path):
    scenario = dm.load_scenario(market(demand))
    for one in (scenario, reloaded(scenario, tmp_path), scenario.changed({"seed": 1})):
        assert np.array_equal(one.setup.buyers[0].demand_kw, ODD)
        assert (one.timeline.start and one.timeline.start.isoformat()) == start


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_periods_follow_the_clocks_of_the_index(day, tmp_path):
    index = hours(4, day, "Europe/Rome")
    scenario = dm.load_scenario(market(pd.Series(ODD, index)))
    for one in (scenario, reloaded(scenario, tmp_path)):
        assert one.timeline.labels() == [time.isoformat() for time in index]


def test_an_array_too_long_for_yaml_is_saved_as_a_file(tmp_path):
    demand = np.random.default_rng(0).uniform(1, 2, 3000)
    scenario = dm.load_scenario(market(demand))
    assert len(scenario.files()["scenario.yaml"]) < 5000
    assert np.array_equal(reloaded(scenario, tmp_path).setup.buyers[0].demand_kw, demand)


def test_a_unit_in_the_name_of_a_series_is_not_guessed_at():
    megawatts = pd.Series([0.05, 0.06], name="load_mw")
    with pytest.raises(dm.InputError, match=r"demand_kw: the Series is named 'load_mw'"):
        dm.load_scenario(market(megawatts * 1000))
    scenario = dm.load_scenario(market({"file": megawatts, "unit": "MW"}))
    assert list(scenario.setup.buyers[0].demand_kw) == [50, 60]


def test_objects_are_overrides_too_and_later_edits_change_nothing():
    table = ders(bus=[1, 2, 3])
    scenario = dm.load_scenario(
        market(), {"ders": table, "grid": feeder(), "utilities.town.demand_kw": pd.Series([5, 6])}
    )
    table["capacity_kw"] = 1.0
    setup = scenario.changed({"grid.losses": "flow"}).setup
    assert np.array_equal(setup.ders.capacity_kw, 100 * ODD[:3])
    assert list(setup.grid.r_ohm) == [ODD[0] / 100] * 3
    assert setup.flow
    assert list(setup.buyers[0].demand_kw) == [5, 6]


def test_a_series_of_ids_is_a_list():
    scenario = dm.load_scenario(market(), {"messages.offline_ders": ders().id[1:]})
    assert list(scenario.spec.messages.offline_ders) == ["b", "c"]


def test_a_sweep_names_the_grids_that_it_varies():
    other = feeder()
    other.add_edge(3, 4, r_ohm=1, voltage_kv=0.5)
    swept = dm.sweep(market(ders=ders(bus=1)), {"grid": [feeder(), other]})
    assert swept.converged
    assert ["grid #1" in label for label in swept.settings.grid] == [False, True]


def test_a_pandapower_net_keeps_every_digit(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, *buses, 1, ODD[0] / 1000, 0.1, 0, 1)
    pp.create_load(net, 1, ODD[1] / 1000)
    scenario = dm.load_scenario({"ders": ders(bus=1), "grid": net})
    for one in (scenario, reloaded(scenario, tmp_path)):
        assert one.setup.grid.r_ohm[0] == ODD[0] / 1000
        assert one.setup.buyers[0].demand_kw[0] == pytest.approx(ODD[1], rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            market(ders=ders(capacity_kw=[1, -2, 3]).set_axis([10, 20, 30])),
            "ders, row 20, column capacity_kw: -2 is out of range",
        ),
        (
            market(ders=ders(id=["x\ny", "b", "b"])),
            "ders, row 2, column id: 'b' is already on row 1",
        ),
        (market(ders=ders(capacity_kw=[1, 2, "line 2"])), "row 2, column capacity_kw: 'line 2' is"),
        (market(ders=ders(capacity_kw=[1, 2, None])), "ders, row 2, column capacity_kw: the cell"),
        (market(ders=ders().rename(columns={"capacity_kw": "capacty_kw"})), "mean capacity_kw?"),
        (market(ders=ders().iloc[:0]), "ders: no data"),
        (market(ders=pd.DataFrame()), "ders: no data"),
        (
            market(pd.Series([1, 2, np.nan])),
            "demand_kw, column value: no value for period 2 (row 2)",
        ),
        (market(pd.Series([1, -2], hours(2))), "utilities.0.demand_kw, row 2026-06-01 01:00:00,"),
        (market(pd.DataFrame(ODD)), "demand_kw: its columns are only numbered"),
        (market(np.array([1, np.inf])), "utilities.0.demand_kw.1: expected a finite number"),
        (market(grid=nx.path_graph(2)), "grid: edge 0 – 1 has no r_ohm"),
        (market(grid=nx.Graph([(1, "1")])), "grid: two nodes have the same name"),
        (market(grid=ders()), "A table of lines goes under `lines`"),
        (market(ders=feeder()), "ders: a graph or a pandapower net is a whole grid"),
        (market(utilities=ders()), "utilities: expected a list, but found a DataFrame"),
        (market(markte={}), "scenario: markte: unknown key. Did you mean 'market'?"),
        (ders(), "a scenario is a dict of keys"),
    ],
)
def test_a_mistake_names_the_key_and_the_row(keys, message):
    with pytest.raises(dm.InputError) as caught:
        dm.run(keys)
    assert message in str(caught.value)


def test_compare_and_the_mesa_model_take_a_dict():
    price = dm.run(market()).summary["mean_price_per_kwh"]
    assert dm.compare(market(), ["open"]).table.mean_price_per_kwh[0] == price
    model = dm.ScenarioModel(market(), ders=ders().iloc[:2])
    assert len(model.agents_by_type[dm.Der]) == 2


def test_a_sweep_varies_tables_and_resumes_only_with_the_same_ones(tmp_path):
    tables = [ders(), ders(cost_per_kwh=0.2)]
    swept = dm.sweep(market(), {"ders": tables}, out=tmp_path)
    prices = [dm.run(market(ders=table)).summary["mean_price_per_kwh"] for table in tables]
    assert list(swept.runs.mean_price_per_kwh) == prices
    assert list(swept.settings.ders) == ["ders #0", "ders #1"]
    assert dm.sweep(market(), {"ders": tables}, out=tmp_path).resumed == 2
    with pytest.raises(dm.InputError, match="the scenario or its files"):
        dm.sweep(market(), {"ders": tables[::-1]}, out=tmp_path)


def test_objects_reach_workers():
    distributed = pytest.importorskip("distributed")
    keys = market(pd.Series(100 * ODD), ders=ders(bus=[1, 2, 3]), grid=feeder())
    cost = dm.run(keys).summary["buyer_cost"]
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        address = cluster.scheduler_address
        remote = dm.run(keys | {"engine": {"mode": "dask"}}, scheduler=address)
        swept = dm.sweep(keys, scheduler=address)
    assert remote.summary["buyer_cost"] == pytest.approx(cost, rel=1e-12)
    assert swept.runs.buyer_cost[0] == cost
