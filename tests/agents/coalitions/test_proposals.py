"""Coalitions that DERs form by inviting their neighbours."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from leaders import Market, alike, as_ders, trade
from markets import assert_balances, assert_same_tables, random_lines, write_scenario

from dermarket.agents import MarketModel
from dermarket.agents.coalition import Coalition
from dermarket.grid.errors import InputError
from dermarket.runs import load_scenario, run

PROPOSALS = {"formation": "proposals", "sharing": "gain"}
HOLDING = PROPOSALS | {"foresight": False}


def on_a_tree(seed, count=12):
    """A market in which some DERs are idle and some sell all, each at its own bus of a tree."""
    rng = np.random.default_rng(seed)
    limit = rng.uniform(5, 30, count)
    a, b = rng.uniform(0.02, 0.09, count), 10 ** rng.uniform(-4, -3, count)
    lines = random_lines(rng, count) | {"r_ohm": np.zeros(count - 1)}
    keys = {"lines": lines, "columns": {"bus": np.arange(count).astype(str)}}
    return Market(a, b, limit, 0.35 * limit.sum(), 0.15), keys


class BruteForce:
    """Every DER's payoff after any regrouping, while the other coalitions keep their sales."""

    def __init__(self, market, result):
        self.market, rows = market, result.dispatch
        self.label, self.sold = rows.coalition.to_numpy(), rows.delivered_kw.to_numpy()
        self.now = rows.payout.to_numpy()
        self.open = market.taker_profit(market.open_price())[0]
        self.groups = [set(np.flatnonzero(self.label == n)) for n in set(self.label) - {""}]

    def payoffs(self, concerned, members):
        market, ders = self.market, np.arange(len(self.now))
        rivals, inside = (
            (self.label != "") & ~np.isin(ders, [*concerned]),
            np.isin(ders, [*members]),
        )
        left_kw = market.demand_kw - self.sold[rivals].sum()
        rest = Market(market.a, market.b, market.limit * ~rivals, left_kw, market.cap)
        price, profit = rest.lead(inside, 300) if members else (rest.open_price(), 0)
        if rivals.any() and profit < 1e-9:  # the rivals hold the price as high as their sales allow
            price = rest.clearing_price(~inside, left_kw + 1e-7)[0]
        payoffs, weight = rest.taker_profit(price)[0], rest.supply(price)[0, inside]
        if weight.any():
            payoffs[inside] = self.open[inside] + (profit - self.open[inside].sum()) * weight / sum(
                weight
            )
        return payoffs

    def gains(self, concerned, members, base=None):
        """1 for a clear gain and −1 for a clear loss."""
        change = self.payoffs(concerned, members) - (self.now if base is None else base)
        return np.sign(change) * (abs(change) > 1e-5)

    def open_moves(self, near):
        """Yield the moves that would be carried, among DERs for which `near` is true."""
        outsiders = np.flatnonzero(self.label == "").tolist()
        for pair in map(set, combinations(outsiders, 2)):
            if near(*pair) and (self.gains(pair, pair)[[*pair]] > 0).all():
                yield "found", pair
        for group in self.groups:
            for der in group:
                if self.gains(group, group - {der})[der] > 0:
                    yield "leave", der
            for der in (d for d in outsiders if any(near(d, member) for member in group)):
                gains = self.gains(group | {der}, group | {der})
                if gains[der] > 0 and (gains[[*group]] >= 0).all():
                    yield "join", der
        for one, other in combinations(self.groups, 2):
            both = one | other
            if any(near(i, j) for i in one for j in other):
                gains, merged = self.gains(both, both)[[*both]], self.payoffs(both, both)
                holds = all(self.gains(both, both - {d}, merged)[d] <= 0 for d in both)
                if gains.min() >= 0 < gains.max() and holds:
                    yield "merge", both


def open_moves_with_the_answer(tmp_path, market, result, near):
    """Yield the moves that would be carried, by trading each membership as a fixed one."""

    def payouts(groups):
        labels = np.full(len(market.a), "", object)
        for number, group in enumerate(sorted(sorted(group) for group in groups if group)):
            labels[group] = f"c{number}"
        return trade(tmp_path, market, labels, coalitions={"sharing": "gain"}).dispatch.payout

    labels, now = result.dispatch.coalition, result.dispatch.payout
    groups = [set(np.flatnonzero(labels == name)) for name in set(labels) - {""}]
    outsiders = np.flatnonzero(labels == "").tolist()
    for pair in combinations(outsiders, 2):
        if near(*pair) and ((payouts([*groups, pair]) - now)[[*pair]] > 1e-7).all():
            yield "found", pair
    for group in groups:
        rivals = [other for other in groups if other is not group]
        for der in group:
            if (payouts([*rivals, group - {der}]) - now)[der] > 1e-7:
                yield "leave", der
        for der in (d for d in outsiders if any(near(d, member) for member in group)):
            gains = payouts([*rivals, group | {der}]) - now
            if gains[der] > 1e-7 and gains[[*group]].min() > -1e-9:
                yield "join", der


def test_a_stable_membership_survives_every_move_and_the_rivals_answer(tmp_path):
    market, keys = on_a_tree(14, 5)
    lines = {frozenset(map(int, ends)) for *ends, _ in zip(*keys["lines"].values(), strict=True)}
    for foresight, ending in ((None, "stable"), (False, "stable_if_rivals_hold")):
        rules = PROPOSALS | {"reach_hops": 1, "foresight": foresight}
        result = trade(tmp_path, market, coalitions=rules, **keys)
        moves = open_moves_with_the_answer(tmp_path, market, result, lambda *p: {*p} in lines)
        assert result.summary["formation"] == ending
        assert any(moves) == (foresight is False)  # so the check can fail
        assert any("once they answer" in text for text in result.warnings) == (foresight is False)


def test_without_foresight_no_move_pays_while_the_rivals_keep_their_sales(tmp_path):
    stable, beyond, actions = 0, False, set()
    for seed in range(5):
        (market, keys), hops = on_a_tree(seed), 1 + seed % 2
        result = trade(tmp_path, market, coalitions=HOLDING | {"reach_hops": hops}, **keys)
        assert_balances(result)
        actions |= set(result["coalitions"].action)
        if result.summary["formation"].startswith("stable"):
            ends = (map(int, keys["lines"][end]) for end in ("from_bus", "to_bus"))
            apart = nx.floyd_warshall_numpy(nx.Graph(zip(*ends, strict=True)), range(12))
            check, within = BruteForce(market, result), apart <= hops
            assert list(check.open_moves(lambda i, j, within=within: within[i, j])) == []
            stable += 1
            beyond = beyond or any(check.open_moves(lambda i, j: True))
    assert stable == 5
    assert beyond  # so the check can fail, and the reach matters
    assert {"found", "join", "leave"} <= actions


@pytest.mark.parametrize("information", ["ladder", "probes"])
def test_one_coalition_of_identical_ders_ends_at_three(tmp_path, information):
    rules = PROPOSALS | {"max_coalitions": 1, "information": information}
    result = trade(tmp_path, alike(10), coalitions=rules)
    assert sorted(result.dispatch.payout) == pytest.approx([0.4395604] * 3 + [0.4830335] * 7)
    founders = result["coalitions"].head(2)
    assert founders.payoff_before.tolist() == pytest.approx([0.4] * 2)
    assert founders.payoff_after.tolist() == pytest.approx([0.001 * 200**2 / 96] * 2)


def test_ders_write_to_neighbours_and_disclose_no_payoff(tmp_path):
    market, keys = on_a_tree(4, 5)
    rules = PROPOSALS | {"reach_hops": 1, "information": "probes"}
    trace = trade(tmp_path, market, coalitions=rules, messages={"trace": True}, **keys)["messages"]
    lines = {frozenset((f"d{a}", f"d{b}")) for a, b, _ in zip(*keys["lines"].values(), strict=True)}
    invitations = trace[trace.kind == "Invitation"]
    assert len(invitations)
    assert set(map(frozenset, zip(invitations.sender, invitations.recipient, strict=True))) <= lines
    assert set(trace.content[trace.kind == "Verdict"].str.split("=").str[0]) == {"vote"}
    assert not trace.content.str.contains("payoff").any()
    to_market = trace[trace.recipient.isin(["aggregator", "residual for town", "trials for town"])]
    assert not trace.content.str.contains("payout").any()
    assert not {"Bid", "CurvePoints", "Verdict"} & set(to_market.kind)
    turns = trace[trace.kind == "Turn"]
    assert set(turns.sender) == {"notary", *(f"d{number}" for number in range(5))}


def test_agents_are_born_merge_and_die_and_keep_their_own_registers(tmp_path):
    market, grid = on_a_tree(2)
    ders, rules = as_ders(market) | grid["columns"], HOLDING | {"reach_hops": 1}
    keys = {"market": {"mechanism": "coalition", "price_cap": 0.15}, "coalitions": rules}
    demand_kw = [float(market.demand_kw)] * 2
    scenario = load_scenario(write_scenario(tmp_path, ders, demand_kw, grid["lines"], **keys))
    model, alive = MarketModel(scenario.setup, collect=False), []
    while model.running:
        model.step()
        registers = {a.label: a.register.tolist() for a in model.agents if isinstance(a, Coalition)}
        alive += [set(registers)] * ([set(registers)] != alive[-1:])
    result = run(scenario)
    assert {"found", "merge"} <= set(result["coalitions"].action)
    assert alive[0] == set()
    assert set.union(*alive) == set(result["coalitions"].coalition) - {""} > alive[-1]
    rows = result.dispatch.query("period == 1 and coalition != ''")
    assert registers == {n: [int(d[1:]) for d in own.der] for n, own in rows.groupby("coalition")}


def test_a_member_that_gains_nothing_alone_closes_its_coalition(tmp_path):
    market = Market([0, 0, 0.9], 0.001, 1000, 200, cap=0.2)
    result = trade(tmp_path, market, ["", "", "c"], coalitions=PROPOSALS)
    assert result["coalitions"][["action", "left"]].to_numpy().tolist() == [["leave", "c"]]


def test_a_market_too_large_to_resolve_a_pairs_gain_says_so(tmp_path):
    for count in (3000, 3001):
        market = Market(np.arange(count) > 2, 0.001, 1000, 200, cap=0.5)  # three can sell
        keys = {"coalitions": PROPOSALS | {"max_passes": 1}, "engine": {"mode": "fleet"}}
        result = trade(tmp_path, market, **keys)
        assert any("counts as none" in text for text in result.warnings) == (count > 3000)


def test_a_leaver_pays_its_fee_to_those_who_stay(tmp_path):
    rules = PROPOSALS | {"max_coalitions": 1, "exit_fee": 0.15}
    result = trade(tmp_path, alike(10), np.arange(10) < 7, coalitions=rules)
    # With k members, one earns 40/(100 − k²), and an outsider 4000/(100 − k²)².
    assert result.summary["final_members"] == 6
    (leaver,) = result["coalitions"].der
    assert result.dispatch.set_index("der").payout[leaver] == pytest.approx(4000 / 64**2 - 0.15)
    assert_balances(result)


@pytest.mark.parametrize(("ders", "rules"), [(12, HOLDING), (4, PROPOSALS)])
def test_a_fleet_under_faults_over_the_grid_makes_the_same_moves(tmp_path, ders, rules):
    market, keys = on_a_tree(2, ders)
    faults = {"loss": 0.1, "duplicate": 0.2, "max_delay_rounds": 2, "route": "grid"}
    plain = trade(tmp_path, market, coalitions=rules, **keys)
    faulty = trade(
        tmp_path, market, coalitions=rules, messages=faults, engine={"mode": "fleet"}, **keys
    )
    assert plain.summary["moves"] > 1
    assert_same_tables(plain, faulty, ["coalitions", "dispatch"])


@pytest.mark.parametrize("faults", [{"offline": 0.3}, {"loss": 0.1, "max_attempts": 4}])
def test_membership_outlasts_offline_members_and_lost_turns(tmp_path, faults):
    keys = {"market": {"mechanism": "coalition"}, "coalitions": HOLDING | {"max_coalitions": 2}}
    path = write_scenario(tmp_path, as_ders(alike(9)), [200] * 6, messages=faults, **keys)
    result = run(path)
    assert result.prices.converged.any()
    assert result.prices.converged.all() == ("offline" in faults)
    member = {}
    for row in result["coalitions"].itertuples():
        assert member.get(row.der, "") == row.left
        member[row.der] = row.coalition
    assert any(member.values())
    assert_balances(result)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"reach_hops": 3}, "reach_hops has no effect"),
        (PROPOSALS | {"cheating": {"expel": True}}, "it has none"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, rules, words):
    with pytest.raises(InputError, match=words):
        trade(tmp_path, alike(4), coalitions=rules)
