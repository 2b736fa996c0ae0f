"""Messages along the grid's lines, and mail between the members of a group."""

from typing import NamedTuple

import mesa
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dermarket as dm
from dermarket.agents.runtime.actor import Responder
from dermarket.agents.runtime.faults import MessageRules
from dermarket.agents.runtime.groups import AgentGroup, FleetMembers, SingleAgents
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.post import CutLines, Post
from dermarket.agents.runtime.routes import NO_ROUTE, Routes
from dermarket.grid.errors import InputError
from dermarket.grid.network import Grid
from dermarket.runs.results.trace import trace_table

FAULTS = {"loss": 0.1, "duplicate": 0.2, "max_delay_rounds": 2}


def with_lines(graph):
    graph = nx.relabel_nodes(graph, lambda node: f"b{node}")
    nx.set_edge_attributes(graph, 0.01, "r_ohm")
    return graph


def run(graph, periods=1, **messages):
    buses = list(graph)
    ders = pd.DataFrame({"id": [f"at {bus}" for bus in buses], "bus": buses, "capacity_kw": 10.0})
    ders = ders.assign(cost_per_kwh=np.linspace(0.02, 0.1, len(buses)), quadratic_cost=0.002)
    town = {"id": "town", "bus": "b0", "demand_kw": [15.0] * periods}
    scenario = {"ders": ders, "grid": with_voltage(graph), "utilities": [town]}
    return dm.run(scenario | {"messages": messages, "engine": {"mode": "fleet"}})


def with_voltage(graph):
    nx.set_edge_attributes(graph, 0.4, "voltage_kv")
    return graph


def test_routes_are_the_shortest_that_networkx_finds():
    rng = np.random.default_rng(0)
    graph = with_lines(nx.gnm_random_graph(40, 45, seed=1))
    grid = Grid.from_graph(graph, 0.4)
    routes = Routes(grid, np.zeros(45, dtype=bool))
    far = dict(nx.all_pairs_shortest_path_length(graph))
    for start, end in (rng.integers(0, [[3], [40]], (2, 80)), rng.integers(0, 40, (2, 300))):
        for a, b, first, length in zip(start, end, *routes.find(start, end), strict=True):
            assert length == far[f"b{a}"].get(f"b{b}", NO_ROUTE)
            if length > 0:
                tails, heads = (way[first : first + length] for way in (routes.tails, routes.heads))
                assert [*tails, b] == [a, *heads]
                assert all(graph.has_edge(f"b{t}", f"b{h}") for t, h in np.c_[tails, heads])


@pytest.mark.parametrize("faults", [{}, FAULTS])
def test_the_grid_changes_no_price_and_the_traffic_is_that_of_the_trace(faults):
    graph = with_lines(nx.cycle_graph(7))
    direct, routed = run(graph, 8), run(graph, 8, route="grid", trace=True, **faults)
    assert routed.dispatch.delivered_kw.tolist() == direct.dispatch.delivered_kw.tolist()
    hops = routed.tables["messages"].query("hop > 0")
    assert hops.hop.max() == 3
    traffic = routed.tables["traffic"]
    for line in traffic.itertuples():
        ends = [line.from_bus, line.to_bus]
        own = hops[hops.from_bus.isin(ends) & hops.to_bus.isin(ends) & (hops.period == line.period)]
        assert (line.messages, line.lost) == (len(own), own.lost.sum())
    assert traffic.messages.sum() == len(hops)
    assert traffic.lost.sum() / len(hops) == pytest.approx(faults.get("loss", 0), abs=0.03)


def test_a_message_takes_a_step_for_each_line():
    trace = run(with_lines(nx.path_graph(5)), route="grid", trace=True).tables["messages"]
    there = trace.query("recipient == 'at b4' and kind == 'Open'")
    back = trace.query("sender == 'at b4' and kind == 'Announcement'")
    assert [*there.from_bus, *back.from_bus] == [f"b{n}" for n in (0, 1, 2, 3, 4, 3, 2, 1)]
    assert np.diff([*there.step, *back.step]).tolist() == [1] * 7


@pytest.mark.parametrize(("graph", "silent"), [(nx.path_graph(5), 2), (nx.cycle_graph(5), 0)])
def test_a_cut_silences_those_to_whom_there_is_no_other_way(graph, silent):
    cut = {"from_bus": "b3", "to_bus": "b2", "from_period": 1, "to_period": 1}
    result = run(with_lines(graph), 3, route="grid", cut=[cut], max_attempts=2)
    assert result.prices.silent_ders.tolist() == [0, silent, 0]
    assert result.tables["traffic"].query("cut")[["period", "messages"]].to_numpy().tolist() == [
        [1, 0]
    ]


@pytest.mark.parametrize(
    ("route", "cut", "error"),
    [
        ("direct", {"to_bus": "b1"}, "Set messages.route: grid"),
        ("grid", {"to_bus": "b9"}, "no bus 'b9'"),
        ("grid", {"to_bus": "b2"}, "no line joins 'b0' to 'b2'.*b1"),
        ("grid", {"to_bus": "b1", "from_period": 2, "to_period": 1}, "before from_period"),
    ],
)
def test_a_cut_that_cannot_be_is_refused(route, cut, error):
    with pytest.raises(InputError, match=error):
        run(with_lines(nx.path_graph(3)), route=route, cut=[{"from_bus": "b0"} | cut])


class Start(NamedTuple):
    relayed: bool


class Gift(NamedTuple):
    amount: int


class Double(NamedTuple):
    amount: int


class Member(Responder):
    """Gives its number plus one to the next two round a ring of six, and to the clerk."""

    def __init__(self, size):
        self.got, self.back = np.zeros((2, size), dtype=int)


class Clerk(Participant):
    got = 0


@Member.receives(Start)
def give(member, mail, rows):
    for ahead in (1, 2):
        others = (mail.own + ahead) % 6
        yield Mail(Gift(mail.own + 1), mail.own, others, "ring", relayed=mail.message.relayed[0])
    yield Mail(Gift(mail.own + 1), mail.own, 0 * mail.own, "clerk")
    yield Mail(Gift(1000), mail.own, mail.own, "ring", after=3)
    yield Mail(Double(50), mail.own, 0 * mail.own, "ring", asks=True)


@Member.receives(Gift)
def keep(member, mail, rows):
    np.add.at(member.got, rows, mail.message.amount)


@Member.receives(Gift, returned=True)
def take_back(member, mail, rows):
    np.add.at(member.back, rows, mail.address == "ring")


@Member.answers(Double)
def double(member, message, rows):
    return Gift(2 * message.amount)


@Clerk.receives(Gift)
def file_gift(clerk, mail, rows):
    clerk.got += mail.message.amount.sum()


def exchange(in_fleet, rules, routed=False, cuts=(), relayed=True):
    post = Post(MessageRules(trace=True, **rules), seed=1)
    if routed:
        post.follow(Grid.from_graph(with_lines(nx.cycle_graph(6)), 0.4), 0, cuts)
        post.place("ring", np.arange(6))
    fleet, singles = Member(in_fleet), [Member(1) for _ in range(in_fleet, 6)]
    parts = [
        FleetMembers(fleet, np.arange(in_fleet)),
        SingleAgents(singles, np.arange(in_fleet, 6)),
    ]
    group = AgentGroup("ring", post, np.array(list("abcdef"), dtype=object), parts)
    clerk = Clerk(mesa.Model(), "clerk", post)
    post.begin_period(0)
    group.prompt(Start(relayed))
    while not post.idle:
        post.deliver()
    got, back = (
        np.concatenate([getattr(m, n) for m in (fleet, *singles)]) for n in ("got", "back")
    )
    return got.tolist(), back.tolist(), clerk.got, trace_table(post)


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("rules", [{}, FAULTS])
def test_mail_arrives_once_and_alike_for_fleets_and_single_agents(rules, routed):
    runs = [exchange(in_fleet, rules, routed) for in_fleet in (6, 3, 0)]
    for got, back, at_clerk, trace in runs:
        assert (got, back, at_clerk) == ([1111, 1107, 1103, 1105, 1107, 1109], [0] * 6, 21)
        pd.testing.assert_frame_equal(trace, runs[0][3])
    assert set(trace.query("sender == 'c' and content == 'amount=3'").recipient) == {
        "d",
        "e",
        "clerk",
    }


def test_mail_that_cannot_get_through_comes_back():
    _, back, _, _ = exchange(3, {"offline_ders": ["c"], "max_attempts": 2})
    assert back == [1, 1, 0, 0, 0, 0]
    cuts = [CutLines(np.array([0]), range(1))]
    assert exchange(3, {}, routed=True, cuts=cuts)[1] == [0] * 6
    assert exchange(3, {}, routed=True, cuts=cuts, relayed=False)[1] == [2, 1, 1, 1, 1, 1]
