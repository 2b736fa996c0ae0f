"""Grids from other programs' files. The files here are synthetic, or written by pandapower."""

import json
import sys

import networkx as nx
import numpy as np
import pytest
from markets import plain_ders, write_scenario

from dermarket.grid.importers.graphml import read_graphml
from dermarket.grid.importers.matpower import read_matpower
from dermarket.grid.importers.pandapower_json import read_pandapower
from dermarket.runs import InputError, load_result, load_scenario, run
from dermarket.runs.readers.series import Series
from dermarket.runs.scenarios.grid_files import Imported
from dermarket.runs.scenarios.timeline import Timeline

CASE = """function mpc = tiny
%TINY  Four buses; it's synthetic.
%{
mpc.baseMVA = 999;
%}
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kW and kvar
    1 3   0  0 0 0 1 1 0 20 1 1.1 0.9;
    2 1 300 90 0 0 1 1 0 20 1 1.1 0.9;
    7 1 100 40 0 0 1 1 0 40/2 1 1.1 0.9
    9 4  50  0 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [1, 0, 0, 10, -10, 1.02, 100, 1, 10, 0];
mpc.branch = [
    1 2 4 2 0 0   0 0 0 0 1 -360 360;  % no limit
    2 7 8 3 0 0.5 0 0 0 0 1 -360 360;
    1 7 1 1 0 0   0 0 0 0 0 -360 360;
    7 9 1 1 0 0   0 0 0 0 1 -360 360;
];
mpc.bus_name = {'50% ]'; 'b'; 'c'; 'd'};
"""
CONVERSIONS = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
POWER_FACTOR = """
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_matpower_case_in_ohms_and_kw(newline):
    grid, loads, _ = read_matpower((CASE + CONVERSIONS).replace("\n", newline))
    assert (grid.buses, grid.substation, grid.ac.slack_pu) == (["1", "2", "7"], 0, 1.02)
    np.testing.assert_allclose([grid.r_ohm, grid.x_ohm], [[4, 8], [2, 3]])
    assert list(grid.limit_kw) == [np.inf, 500]
    np.testing.assert_allclose([loads.bus, loads.kw, loads.kvar], [[1, 2], [300, 100], [90, 40]])


def test_a_matpower_case_in_kva_or_in_per_unit():
    loads = read_matpower(CASE + CONVERSIONS + POWER_FACTOR).loads
    np.testing.assert_allclose([loads.kw, loads.kvar], [[240, 80], [180, 60]])
    grid, loads, _ = read_matpower(CASE)
    np.testing.assert_allclose([grid.r_ohm, loads.kw], [[160, 320], [3e5, 1e5]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CASE + "disp('hello');", "line 22: the statement `disp"),
        (CASE + "mpc.branch(2, BR_STATUS) = 0;", "not understood"),
        (CASE + "mpc = scale_load(2, mpc);", "not understood"),
        (CASE + "mpc.bus = [1 2] * [3];", "not understood"),
        (CASE + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;", "not understood"),
        (CASE + "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3 + 1;", "not understood"),
        (CASE + "[BUS_I, PD] = idx_bus;", "not understood"),
        (CASE.replace("300 90", "300 - 90"), "mpc.bus, row 2: it has 14 values"),
        (CASE.replace("300", "x"), "row 2: 'x' is not a number"),
        (CASE.replace("300", "NaN"), "row 2: its kw comes to nan"),
        (CASE.replace("2 7 8", "2 8 8"), "mpc.branch, row 2 names bus 8"),
        (CASE.replace("2 7 8", "2 7 -8"), "row 2: its r_ohm"),
        (CASE.replace("'2'", "'1'"), "version '1'"),
        (CASE[:300], "never closed"),
        ("", "no mpc.baseMVA"),
    ],
)
def test_a_matpower_file_that_is_not_understood_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read_matpower(text)


def graphml(graph):
    return "".join(nx.generate_graphml(graph)).encode()


def test_graphml_gives_back_the_grid_that_wrote_it():
    grid = load_scenario("congested").setup.grid
    again = read_graphml(graphml(grid.graph), None).grid
    assert nx.utils.graphs_equal(again.graph, grid.graph)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (graphml(nx.Graph([("a", "b")])), "edge a – b has no r_ohm"),
        (graphml(nx.Graph([("a", "b", {"r_ohm": 1})])), "set grid.voltage_kv"),
        (graphml(nx.Graph([("a", "b", {"r_ohm": "low"})])), "r_ohm is 'low'"),
        (graphml(nx.Graph([("a", "b", {"r_ohm": 1, "limit_kW": 5})])), "Did you mean limit_kw"),
        (graphml(nx.DiGraph([("a", "b"), ("b", "a")])), "undirected"),
        (b"<graphml", "not GraphML"),
        (b'<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
)
def test_bad_graphml_is_refused(content, words):
    with pytest.raises(InputError, match=words):
        read_graphml(content, None)


def table(*rows):
    content = {"columns": list(rows[0]), "index": list(range(len(rows)))}
    content["data"] = [list(row.values()) for row in rows]
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(content)}


LINE = {"from_bus": 0, "to_bus": 1, "length_km": 2, "r_ohm_per_km": 0.5, "max_i_ka": 0.1}
NET = {"bus": table({"vn_kv": 20}, {"vn_kv": 20}), "line": table(LINE)}


def test_what_a_json_file_names_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    net = NET | {"controller": table({"object": named}), "extra": named}
    grid = read_pandapower(json.dumps(named | {"_object": net})).grid
    assert (grid.r_ohm[0], grid.limit_kw[0]) == (1, pytest.approx(3464.1016))
    assert "named_in_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("net", "words"),
    [
        ([1], "not a pandapower network"),
        (NET | {"line": 3}, "the table 'line'"),
        (NET | {"line": table(LINE | {"length_km": None})}, "line 0 has no number for length_km"),
        (NET | {"line": table(LINE | {"to_bus": 5})}, "line 0 names bus 5"),
        (NET | {"line": table(LINE | {"parallel": 0})}, "line 0: its r_ohm comes to inf"),
        (NET | {"dcline": table({"in_service": True})}, "dcline"),
    ],
)
def test_bad_json_is_refused(net, words):
    with pytest.raises(InputError, match=words):
        read_pandapower(json.dumps(net))


@pytest.fixture
def imported(tmp_path):
    def load(utilities=(), name="tiny.m", text=CASE + CONVERSIONS, **grid):
        (tmp_path / name).write_text(text)
        ders = plain_ders([1000], [0.05], bus="1")
        grid = {"file": name, "losses": "flow"} | grid
        return load_scenario(write_scenario(tmp_path, ders, utilities=list(utilities), grid=grid))

    return load


@pytest.mark.parametrize(
    ("utilities", "served_kw", "left_out"),
    [
        ([], [0, 300, 100], False),
        ([{"id": "u", "demand_kw": 40}], [0, 30, 10], False),
        ([{"id": "u"}, {"id": "v", "bus": 7, "demand_kw": 5}], [0, 300, 105], False),
        ([{"id": "u", "bus": 7, "demand_kw": 40}], [0, 0, 40], True),
    ],
)
def test_demand_is_at_the_files_loads_unless_it_has_a_bus(imported, utilities, served_kw, left_out):
    result = run(imported(utilities))
    assert list(result["bus_prices"].served_kw) == pytest.approx(served_kw)
    assert any("loads in the grid's file are left out" in w for w in result.warnings) == left_out


def test_a_result_with_an_imported_grid_opens_and_runs_again(imported, tmp_path):
    result = run(imported())
    again = load_result(result.save(tmp_path / "out"))
    assert run(again.scenario).prices.price_per_kwh[0] == result.prices.price_per_kwh[0]


def test_loads_that_nothing_reaches_are_left_out_with_a_warning(imported):
    result = run(imported(text=(CASE + CONVERSIONS).replace("0.5 0 0 0 0 1", "0.5 0 0 0 0 0")))
    assert result.prices.supplied_kw[0] == pytest.approx(300)
    assert "100.0 kW of the grid's loads" in result.warnings[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"name": "tiny.p"}, "not a pandapower .json"),
        ({"voltage_kv": 20}, "own voltages"),
        ({"simbench": "x"}, "give one of"),
        ({"text": CASE + "x = y"}, "tiny.m, line 22"),
        ({"utilities": [{"id": "u"}, {"id": "v"}]}, "only one utility"),
    ],
)
def test_a_grid_block_without_a_meaning_is_refused(imported, keys, words):
    with pytest.raises(InputError, match=words):
        imported(**keys)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / "s.yaml").write_text("grid: {simbench: 1-LV-rural1--0-sw}")
    for attempt in (
        lambda: load_scenario(tmp_path / "s.yaml"),
        lambda: run("rural", check_ac=True),
    ):
        with pytest.raises(InputError, match=r"dermarket\[grids\].*pip install pandapower"):
            attempt()


@pytest.mark.parametrize("marked", [True, False])
def test_a_graphml_substation_is_used_or_its_stand_in_is_named(scenario, tmp_path, marked):
    graph = nx.Graph([("source", "farm", {"r_ohm": 1.0, "voltage_kv": 1.0})])
    graph.nodes["source"]["substation"], graph.nodes["farm"]["load_kw"] = marked, 10.0
    (tmp_path / "g.graphml").write_bytes(graphml(graph))
    ders = plain_ders([50], [0.05], bus="source")
    result = run(scenario(ders, utilities=[], grid={"file": "g.graphml"}))
    assert result.summary["line_loss_kwh"] == pytest.approx(0 if marked else 0.1)
    assert any("largest load, 'farm'" in text for text in result.warnings) != marked


def test_what_else_a_matpower_case_holds_is_named():
    text = CASE.replace("0.5 0 0 0 0 1 -360 360", "0.5 0.7 0 0 0 1 -30 360")
    text = text.replace("10, 0];", "10, 0; 7 1 0 0 0 1 100 1 5 0];").replace("300 90", "-3 90")
    text += "mpc.gencost = [2 0 0 2 20 0]; mpc.reserves.req = 5; mpc.areas = [];"
    generators, negative, unused = read_matpower(text).grid.caveats
    assert "1 generators are left out" in generators and "1 negative loads" in negative
    assert unused.endswith(
        "mpc.gencost, mpc.reserves.req, mpc.branch RATE_B, mpc.branch ANGMIN, mpc.gen PMAX, "
        "mpc.gen QMAX, mpc.gen QMIN."
    )


def graphml_with(keys, more=""):
    return (
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}'
        '<key id="r" for="edge" attr.name="r_ohm" attr.type="double"><default>2</default></key>'
        '<graph edgedefault="undirected"><node id="a"/><node id="b"/>'
        f'<edge id="e" source="a" target="b"/>{more}</graph></graphml>'
    ).encode()


def default(name, value, scope):
    key = f'<key id="{name}" {scope} attr.name="{name}" attr.type="double">'
    return f"{key}<default>{value}</default></key>"


@pytest.mark.parametrize("scope", ['for="all"', ""])
def test_a_graphml_default_for_all_applies(scope):
    keys = default("limit_kw", 30, scope) + default("load_kw", 4, scope)
    grid, loads, _ = read_graphml(graphml_with(keys), 20)
    assert (list(grid.limit_kw), list(loads.kw), grid.caveats) == ([30], [4, 4], ())


@pytest.mark.parametrize(
    ("keys", "more", "words"),
    [
        (default("length_km", 3, 'for="edge"'), "", "the edge attribute length_km"),
        (default("voltage_kv", 10, 'for="node"'), "", "the node attribute voltage_kv"),
        (default("voltage_kv", 10, 'for="graph"'), "", "the graph attribute voltage_kv"),
        ("", '<edge id="e" source="a" target="b"/>', "1 edges that repeat an id"),
        ("", '</graph><graph><node id="c"/>', "1 nodes that repeat an id or belong to another"),
    ],
)
def test_what_else_graphml_holds_is_named(keys, more, words):
    (caveat,) = read_graphml(graphml_with(keys, more), 20).grid.caveats
    assert words in caveat


def test_load_profiles_below_zero_are_named_with_their_energy():
    case = read_matpower(CASE + CONVERSIONS)  # 400 kW of loads
    fed_in = {0: Series("synthetic", np.array([0.0, 0.25]))}
    (caveat,) = Imported("tiny", case, fed_in=fed_in).caveats(Timeline(2, 30, None), None)
    assert "50.0 kWh" in caveat
