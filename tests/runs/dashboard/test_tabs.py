"""The tabs' callbacks for results of each kind, without a browser."""

import json
from types import SimpleNamespace

import plotly.graph_objects as go
import pytest
import yaml
from markets import plain_ders

from dermarket.runs import FIGURES, load_scenario, run
from dermarket.runs.dashboard.abbreviations import abbreviations
from dermarket.runs.dashboard.parts import change
from dermarket.runs.dashboard.periods import first_period
from dermarket.runs.dashboard.server import create_app
from dermarket.runs.dashboard.sources import list_sources
from dermarket.runs.examples import copy_example
from dermarket.runs.views import views_of


class Client:
    """Calls the callback that fills an output, as the page would."""

    def __init__(self, source):
        self._http = create_app(str(source)).server.test_client()
        self._callbacks = self._http.get("/_dash-dependencies").json
        name = next(iter(list_sources(str(source))))
        request = {"number": 1, "source": name, "values": {}}
        self.shown = None
        while self.shown is None:
            answer = self.call("status.data", request=request, desk="tab")
            assert answer["status"]["data"]["state"] != "failed", answer
            self.shown = answer.get("shown", {}).get("data")
        self.tabs = [option["value"] for option in self.shown["tabs"]]

    def call(self, output, **values):
        (callback,) = (c for c in self._callbacks if output in c["output"].strip(".").split("..."))
        outputs = [
            dict(zip(("id", "property"), name.split("."), strict=True))
            for name in callback["output"].strip(".").split("...")
        ]
        body = {
            kind: [wire | {"value": values.get(wire["id"])} for wire in callback[kind]]
            for kind in ("inputs", "state")
        }
        several = callback["output"].startswith("..")
        body |= {"output": callback["output"], "outputs": outputs if several else outputs[0]}
        response = self._http.post("/_dash-update-component", json=body)
        assert response.status_code == 200
        return response.json["response"]

    def look(self, tab, output, **values):
        focus = {"desk": "tab", "run": 1, "tab": tab, "period": self.shown["first"], "serial": 1}
        return self.call(output, focus=focus | {"source": self.shown["source"]}, **values)


def headings(cards):
    return [
        card["props"]["children"][0]["props"]["children"]
        for card in cards
        if card["type"] == "Section"
    ]


@pytest.mark.parametrize(
    ("name", "tabs"),
    [
        (
            "cartel",
            ["overview", "convergence", "grid", "coalitions", "figures", "tables", "compare"],
        ),
        ("congested", ["overview", "convergence", "grid", "figures", "tables", "compare"]),
        ("campus", ["overview", "figures", "tables", "compare"]),
    ],
)
def test_each_view_is_on_some_tab(name, tabs, tmp_path):
    file = copy_example(name, tmp_path)
    keys = yaml.safe_load(file.read_bytes())
    keys["periods"] = keys.get("periods", {}) | {"count": 2}
    file.write_text(yaml.safe_dump(keys))
    result, client = run(file), Client(file)
    assert client.tabs == tabs
    seen = headings(client.look("figures", "figures.children")["figures"]["children"])
    if "grid" in tabs:
        ders = client.look("grid", "map.figure")["map"]["figure"]["layout"]["meta"]
        sold = result.dispatch[result.dispatch.period == client.shown["first"]]
        assert sum(ders["sold_kw"]) == pytest.approx(sold.delivered_kw.sum(), abs=0.01)
        assert min(ders["group"]) >= 0
        note = client.look("convergence", "supply.figure")["supply-note"]["children"]
        assert note.startswith("No single curve" if name == "congested" else "Each round reveals")
        seen.append("Price and supply gap by round")
    assert sorted(seen) == sorted(view.title for view in views_of(result))


def test_a_result_without_its_long_tables_says_what_is_left_out(scenario, tmp_path):
    result = run(load_scenario(scenario(), {"output.record": "totals"}))
    client = Client(result.save(tmp_path / "out"))
    assert client.tabs == ["overview", "figures", "tables", "compare"]
    assert "Not recorded: dispatch" in json.dumps(client.look("figures", "figures.children"))


@pytest.mark.parametrize("keys", [{"demand_kw": 0}, {"messages": {"loss": 1, "max_attempts": 2}}])
def test_a_period_without_rounds_is_drawn(scenario, keys):
    client = Client(scenario(**keys))
    note = client.look("convergence", "rounds.figure")["rounds-note"]["children"]
    assert note == "No price was announced in this period."
    assert client.look("grid", "script.data")["script"]["data"]["rounds"]["round"] == []
    assert (
        client.look("grid", "map.figure")["map"]["figure"]["layout"]["meta"]["sold_kw"] == [0] * 3
    )
    supply = client.look("convergence", "supply.figure")["supply"]["figure"]["data"]
    assert [trace["name"] for trace in supply] == ["Demand", "Rounds"]
    clicked = {"source": client.shown["source"], "der": 1}
    assert '"Payout"' in json.dumps(client.look("grid", "der.children", clicked=clicked))


def test_a_coalitions_rounds_and_its_curve_have_one_colour(scenario):
    keys = {"market": {"mechanism": "coalition"}, "coalitions": {"members": {"pair": ["a", "b"]}}}
    client = Client(scenario(demand_kw=25, **keys))
    colours = {
        trace["name"]: trace.get("line", {}).get("color")
        for name in ("rounds", "supply")
        for trace in client.look("convergence", f"{name}.figure")[name]["figure"]["data"]
    }
    assert colours["Inside pair"] == colours["Supply of pair"] != colours["Supply"]


def test_flow_losses_show_their_coalition_loading_and_bus_prices(scenario):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0], "limit_kw": [10]}
    ders = plain_ders([50, 50, 50], [0.02, 0.04, 0.09], bus=[1, 0, 0], coalition=["", "club", ""])
    grid = {"lines": "lines.csv", "voltage_kv": 1, "losses": "flow"}
    client = Client(scenario(ders, 30, lines, grid=grid, market={"mechanism": "coalition"}))
    # The line brings 10 kW, and the member sells the other 20 just under the dearest's cost.
    tab = client.look("coalitions", "curve.figure")
    assert "1 member earns 1, against 0 in" in tab["curve-note"]["children"]
    assert tab["curve"]["figure"]["data"][-1]["x"] == [pytest.approx(0.05, rel=1e-4)]
    assert tab["payouts"]["figure"]["data"][1]["y"] == [pytest.approx(1, rel=1e-4)]
    drawn = {t.get("name"): t for t in client.look("grid", "map.figure")["map"]["figure"]["data"]}
    assert drawn["At or over the limit"]["x"]
    assert drawn["Bus"]["text"] == ["0", "1"]


def test_bus_prices_open_on_the_period_in_which_a_line_is_full(scenario):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0], "limit_kw": [10]}
    ders = plain_ders([50, 50], [0.02, 0.09], bus=[1, 0])
    grid = {"lines": "lines.csv", "voltage_kv": 1, "losses": "flow"}
    assert first_period(run(scenario(ders, [8, 30, 9], lines, grid=grid))) == 1


def test_a_vpps_abbreviations_are_explained(scenario):
    vpp = SimpleNamespace(scenario=load_scenario("vpp"), summary={"currency": "m.u."})
    assert {"IDR", "RTP", "m.u."} <= set(abbreviations(vpp))
    assert abbreviations(run(scenario())) == {}


def test_no_change_is_given_from_a_rounding_error():
    assert (change(1e-14, 12.0), change(0, 0), change(2, 3)) == ("", "", "+50.0 %")


def test_every_table_and_a_plugins_figure_can_be_seen(scenario):
    FIGURES.add("own_plot")(lambda result: go.Figure())
    file = scenario(demand_kw=[50] * 40)
    result, client = run(file), Client(file)
    assert "Own plot" in headings(client.look("figures", "figures.children")["figures"]["children"])
    offered = client.look("tables", "table-name.options")["table-name"]
    assert offered == {"options": sorted(result.tables), "value": "prices"}
    shown = client.look(
        "tables", "table-rows.children", **{"table-name": "dispatch", "table-page": 9}
    )
    assert shown["table-note"]["children"] == "Rows 101 to 120 of 120."
    assert f"{result.dispatch.delivered_kw.iloc[-2]:.6g}" in json.dumps(shown["table-rows"])
