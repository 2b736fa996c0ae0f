"""What is played must be what the run did: its messages, its buses' prices and its coalitions."""

import base64
from string import Formatter
from typing import NamedTuple

import numpy as np
import pytest
from markets import random_ders, random_lines

from dermarket.agents.runtime import actor
from dermarket.agents.runtime.letters import Letter
from dermarket.agents.runtime.post import Sent
from dermarket.agents.runtime.protocol import DERS
from dermarket.runs import load_scenario, run
from dermarket.runs.dashboard import lanes
from dermarket.runs.dashboard.agreement import last_round, readouts
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.course import membership, scenes_of
from dermarket.runs.dashboard.course_figures import with_members
from dermarket.runs.dashboard.form import FormChanges
from dermarket.runs.dashboard.maps import map_figure
from dermarket.runs.dashboard.message_words import TO_LOADS, WORDS
from dermarket.runs.dashboard.parties import Parties
from dermarket.runs.dashboard.periods import sales
from dermarket.runs.dashboard.sentences import docstring, sentence
from dermarket.runs.dashboard.tabs import compare, convergence
from dermarket.runs.dashboard.tabs.playback import message_frames, offers_of
from dermarket.runs.views.convergence import period_figure

FAULTS = {"messages.loss": 0.2, "messages.duplicate": 0.2}
GOSSIP, TREE = (
    {"market.mechanism": "consensus", "market.consensus": c} for c in ("gossip", "tree")
)
PEERS = {"market.mechanism": "peer", "market.max_rounds": 12}
LED = {"market.mechanism": "coalition", "coalitions.members": [f"d{n}" for n in range(5)]}


def show(source, keys):
    return ShownRun(1, "town", FormChanges(), run(load_scenario(source, keys)))


@pytest.fixture
def shown(scenario):
    rng = np.random.default_rng(3)
    file = scenario(random_ders(rng, 7, 5), 45, random_lines(rng, 5), voltage_kv=3)
    return lambda keys: show(file, keys)


def by_round(market):
    return message_frames(market, 0, range(1, last_round(market.result, 0) + 2))["frames"]


def by_scene(market, period=0):
    scenes = scenes_of(market, period)
    frames = message_frames(market, period, range(1, len(scenes) + 1), by_scene=True)["frames"]
    return [(scene, words(frame)) for scene, frame in zip(scenes, frames, strict=True)]


def words(frame):
    return [line["text"] for line in frame["lines"]]


@pytest.mark.parametrize("keys", [{}, FAULTS, LED, GOSSIP, TREE, PEERS])
def test_every_message_is_in_one_frame_and_has_words_of_its_own(shown, keys):
    market = shown(keys)
    frames = by_round(market)
    lines = [line for frame in frames for line in frame["lines"]]
    trace = market.replayer.period(0).post.trace
    assert sum(line["count"] for line in lines) == sum(sent.letter.size for sent in trace)
    if keys is not FAULTS:
        assert sum(line["count"] for line in lines) == market.result.summary["messages"]
    assert any(line["lost"] for line in lines) == (keys is FAULTS)
    assert {type(sent.letter.message) for sent in trace} <= set(WORDS)
    assert all(frame["lines"] for frame in frames[:-1])


def test_each_built_in_kind_has_words_that_fit_its_fields():
    kinds = {key[1] for key in (*actor._HANDLERS, *actor._MAIL_HANDLERS)}
    kinds = {kind for kind in kinds if kind.__module__.startswith("dermarket.")}
    assert len(kinds & set(WORDS)) > 50
    assert [kind for kind in kinds if kind not in WORDS and not docstring(kind)] == []
    for kind, text in [*WORDS.items(), *TO_LOADS.items()]:
        names = {name for _, name, _, _ in Formatter().parse(text) if name}
        assert names - {"to", "they", "we", "their"} <= set(kind._fields), kind


def test_a_round_is_told_with_its_price_and_a_doubled_offer_counts_once(shown):
    plain = shown({})
    call, offer = words(by_round(plain)[1])
    assert call.startswith("The aggregator asks ")
    assert call.endswith(f"would sell at {plain.result.rounds.price_per_kwh[1]:.4g}")
    assert words(by_round(shown({"messages.duplicate": 0.9}))[1])[:2] == [call, offer]


def test_a_users_own_kind_is_told_by_its_name_its_fields_and_its_docstring(shown):
    class HeatRequest(NamedTuple):
        """Asks for heat."""

        room: str
        heat_kw: np.ndarray

    market = shown({})
    message = HeatRequest("hall", np.array([2.0, 3.5]))
    letter = Letter("boiler", DERS, 1, message, numbers=np.array([0, 4]), each=True)
    parties = Parties(market.result, market.replayer.period(0).post)
    assert sentence([Sent(0, 0, letter, 0)], parties) == (
        "boiler sends 2 DERs “heat request” (room hall, heat kw 2 to 3.5): Asks for heat"
    )


def test_routed_messages_follow_the_lines_and_a_cap_is_stated(shown, monkeypatch):
    market = shown({"messages.route": "grid"})
    grid, buses = market.result.scenario.setup.grid, 5
    joined = {frozenset(ends) for ends in zip(grid.from_bus, grid.to_bus, strict=True)}
    ways = [way[2:] for line in by_round(market)[0]["lines"] for way in line["ways"]]
    paths = [[node for node in way[1:-1] if 0 <= node < buses] for way in ways]
    hops = {frozenset(path[n : n + 2]) for path in paths for n in range(len(path) - 1)}
    assert hops
    assert hops <= joined
    monkeypatch.setattr(lanes, "MOST_DRAWN", 12)
    frame = by_round(market)[0]
    drawn = sum(len(line["ways"]) for line in frame["lines"])
    assert drawn <= 12 < len(ways)
    unasked = " A DER whose answer is already known is not asked."
    assert frame["note"] == f"{len(ways)} messages. The map shows {drawn} of them." + unasked


@pytest.mark.parametrize("keys", [GOSSIP, TREE])
def test_the_buses_colours_follow_their_prices_and_end_alike(shown, keys):
    market = shown(keys)
    estimates, grid = market.result["estimates"], market.result.scenario.setup.grid
    prices = estimates.pivot(index="round", columns="bus").price_per_kwh[list(grid.buses)]
    drawn = map_figure(market, {"period": 0}).layout.meta["prices"]
    shades = np.frombuffer(base64.b64decode(drawn["shades"]), np.uint8).astype(int)
    assert (np.diff(shades[prices.to_numpy().ravel().argsort()]) >= 0).all()
    assert len(set(shades)) > 1
    assert len(set(shades[-len(grid.buses) :])) == 1
    assert f"{prices.loc[1].max():.6g} per kWh" in readouts(market.result, 0)[0]


def test_a_coalitions_chart_marks_the_price_paid_and_sets_its_own_search_apart():
    result = run(load_scenario("cartel", {"periods.count": 1}))
    opened = run(load_scenario("cartel", {"periods.count": 1, "market.mechanism": "open"}))
    paid, open_price = (one.prices.price_per_kwh[0] for one in (result, opened))
    for drawing in (period_figure(result, 0), result.plot("convergence")):
        market = {trace.name: trace for trace in drawing.data if trace.yaxis in (None, "y")}
        assert set(market) == {"Open market", "Coalition's price", "Open price", "Price paid"}
        assert market["Price paid"].y == (paid, paid)
        assert market["Open price"].y == pytest.approx([open_price] * 2)
        labels = [note.text for note in drawing.layout.annotations]
        assert f"Mark-up {100 * (paid / open_price - 1):+.3g}%" in labels
        low, high = drawing.layout.yaxis.range
        assert paid - open_price > (high - low) / 6


def test_each_move_has_its_vote_and_the_market_that_its_members_would_make():
    market = show("cartel", {"periods.count": 1})
    played = by_scene(market)
    scenes = [scene for scene, _ in played]
    assert len(scenes) == 1 + market.result.summary["moves"]
    for shown, (scene, said) in enumerate(played[1:], 2):
        move = scene.rows.iloc[0]
        assert said[-1] == f"{move.der} tells the aggregator that it would gain"
        members = membership(market.result, 0, scenes, shown)
        traded = with_members(market, 0, frozenset(members.items()))
        assert traded["coalition_results"].members.tolist() == [move.insiders]
        assert traded.prices.price_per_kwh[0] == pytest.approx(move.price_after)


def test_a_later_period_is_traded_by_itself_with_the_same_outcome():
    market = show("rivals", {"periods.count": 3})
    members = membership(market.result, 2, [], 0)
    again = with_members(market, 2, frozenset(members.items()))["payouts"].set_index("der")
    known = market.result["payouts"].query("period == 2").set_index("der")
    assert again.payout.to_dict() == pytest.approx(known.payout.to_dict())
    for scene, said in by_scene(market, 2):
        offer = scene.rows.iloc[0]
        assert f"{offer.coalition} offers {offer.sales_kw:.4g} kW at " in said[-1]


def test_a_coalition_is_seen_to_be_proposed():
    keys = {"periods.count": 1, "coalitions.formation": "proposals", "coalitions.members": {}}
    scene, said = by_scene(show("cartel", keys | {"coalitions.max_coalitions": 1}))[1]
    one, other = scene.rows.der
    assert f"{one} and {other} founded coalition" in scene.text
    assert any(text.endswith(" would hear terms") for text in said)
    assert any(" invites " in text for text in said)
    assert {f"{a} tells {b} that it would gain" for a, b in ((one, other), (other, one))} & set(
        said
    )


def test_bargaining_is_played_with_its_objections():
    keys = {"coalitions.formation": "fixed", "coalitions.sharing": "bargaining"}
    market = show("cartel", keys | {"periods.count": 1, "coalitions.compare_sharing": []})
    played = by_scene(market)
    assert len(played) == 1 + market.result["sharing_rounds"]["round"].max()
    assert all(any(" concedes " in text for text in said) for _, said in played[1:])
    paid = market.result["payouts"].set_index("der").payout.to_dict()
    assert played[-1][0].rows.set_index("der").payout.to_dict() == pytest.approx(paid)


def test_at_bus_prices_each_der_is_shown_to_offer_what_it_then_sells():
    market = show("congested", {"periods.count": 1})
    offered_kw = offers_of(market, 0).in_round(last_round(market.result, 0))
    sold_kw = sales(market.result, 0).delivered_kw.to_numpy()
    assert (offered_kw >= sold_kw - 1e-6).all()
    assert ((offered_kw > 0) == (sold_kw > 0)).all()


def test_a_comparison_gives_shares_in_points_and_no_change_beside_a_dash(shown):
    fewer = LED | {"coalitions.members": ["d0", "d1", "d2"]}
    before, after = (shown(keys).result for keys in (fewer, LED))
    changes = {row[0]: row[-1] for row in compare._rows(before, after)}
    points = 100 * (after.summary["markup"] - before.summary["markup"])
    assert changes["Over the open price"] == f"{points:+,.1f} points"
    connected = shown({"upstream.import_price_per_kwh": 0.01}).result
    rows = [row for row in compare._rows(connected, before) if "–" in row]
    assert "Imported" in [row[0] for row in rows]
    assert not any(row[-1] for row in rows)


@pytest.mark.parametrize(("name", "periods"), [("withholding", 3), ("solar-noon", 2)])
def test_plans_are_told_in_words(name, periods):
    market = show(name, {"periods.count": periods})
    said = [text for frame in by_round(market) for text in words(frame)]
    assert any(" plan" in text or " coming periods" in text for text in said)
    assert [text for text in said if "“" in text] == []


def test_a_coalition_that_learns_names_a_price_and_no_quantity():
    market = show("learning", {"periods.count": 1})
    said = [text for frame in by_round(market) for text in words(frame)]
    assert any(text.startswith("The coalition names a price of 0.05") for text in said)


def test_a_price_at_a_jump_of_supply_is_explained_and_its_last_digits_are_not_drawn(scenario):
    ders = {"id": ["roof", "engine"], "capacity_kw": [100, 100], "cost_per_kwh": [0.02, 0.05]}
    market = show(scenario(ders, 150), {})
    assert "jumps past 0" in convergence._rounds_note(market.result, 0)
    assert market.key_view.figure.layout.yaxis.range == pytest.approx((0.0475, 0.0525))
