"""What the Coalitions tab plays: a period's moves, rivals' turns, cheating and sharing."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.cheats import AUDITED, SOLD, audit_in_words, sale_in_words, some_of
from dermarket.runs.dashboard.periods import sales
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import in_period, payouts_table

MOST_SHARING_ROUNDS = 200


class Scene(NamedTuple):
    """One thing to show: the `number` of its `kind`, and its rows of that kind's table."""

    kind: str  # move, offer, cheat or share. Move 0 is the start.
    number: int
    text: str
    rows: pd.DataFrame


@lru_cache(maxsize=4)
def scenes_of(run: ShownRun, period: int) -> list[Scene]:
    """Return the scenes of a period, in the order in which they happened."""
    result = run.result
    moves = list(_moves(in_period(result, "coalitions", period)))
    expulsions = [scene for scene in moves if "expel" in set(scene.rows.action)]
    formation = [scene for scene in moves if "expel" not in set(scene.rows.action)]
    sold, audited = [], []
    if len(cheats := in_period(result, "cheating", period)):
        sold = [Scene("cheat", SOLD, sale_in_words(cheats), cheats)]
        audited = [Scene("cheat", AUDITED, audit_in_words(result, cheats), cheats)]
    offers, shares = _offers(result, period), _shares(result, period)
    return [*formation, *offers, *sold, *shares, *audited, *expulsions]


def membership(result: Result, period: int, scenes: list[Scene], shown: int) -> dict[str, str]:
    """Return each member's coalition once the first `shown` of `scenes` have happened."""
    sold = sales(result, period)
    home = dict(zip(result.scenario.setup.ders.ids, sold.coalition, strict=True))
    for part, column in ((scenes[::-1], "left"), (scenes[:shown], "coalition")):
        for scene in (scene for scene in part if scene.kind == "move"):
            home.update(zip(scene.rows.der, scene.rows[column], strict=True))
    return {der: name for der, name in home.items() if name}


def _moves(rows: pd.DataFrame) -> Iterator[Scene]:
    if rows.empty:
        return
    yield Scene("move", 0, "Before the first move", rows[:0])
    moves = rows.groupby(["utility", "move"], sort=False)
    for number, (_, movers) in enumerate(moves, 1):
        yield Scene("move", number, f"Move {number} of {len(moves)} · {_in_words(movers)}", movers)


def _in_words(movers: pd.DataFrame) -> str:
    first, who = movers.iloc[0], some_of(movers.der)
    if first.action == "expel":
        return f"{who} was expelled from {first.left}"
    what = f"joined {first.coalition}" if first.coalition else f"left {first.left}"
    if first.action == "found":
        what = f"founded {first.coalition}"
    elif first.action == "merge":
        what = f"merged into {first.coalition}"
    elif first.action == "split":
        what = f"split from {first.left}" + f" as {first.coalition}" * bool(first.coalition)
    before, after = movers.payoff_before.sum(), movers.payoff_after.sum()
    return (
        f"{who} {what}: payoff {before:.6g} → {after:.6g}, "
        f"λ {first.price_before:.5g} → {first.price_after:.5g}"
    )


def _offers(result: Result, period: int) -> Iterator[Scene]:
    rows = in_period(result, "offers", period)
    for place, row in enumerate(rows.itertuples()):
        text = (
            f"Turn {row.turn} of {rows.turn.max()} · {row.coalition} offers "
            f"{row.sales_kw:,.5g} kW, and expects λ {row.price_per_kwh:.5g}"
        )
        yield Scene("offer", row.turn, text, rows[place : place + 1])


def _shares(result: Result, period: int) -> Iterator[Scene]:
    rows = in_period(result, "sharing_rounds", period)
    if rows.empty:
        return
    shares = rows.pivot_table("payout", "round", "der", "sum").ffill()
    last, bargained = int(shares.index.max()), rows.rule.iloc[0] == "bargaining"
    members = in_period(result, payouts_table(result), period).der.nunique()
    who = "members" if len(shares.columns) == members else f"{len(shares.columns)} best paid"
    for number, change in shares.diff()[: MOST_SHARING_ROUNDS + 1].iterrows():
        if not number:
            what = "each starts from its own profit" if bargained else "nothing is shared yet"
        elif bargained:
            what = f"{change.idxmax()} gains most, {change.max():.3g}, and {change.idxmin()} "
            what += f"concedes most, {-change.min():.3g}"
        else:
            what = f"the {who} have claimed {shares.loc[number].sum():,.5g}"
        if number == MOST_SHARING_ROUNDS < last:
            what += ". Later rounds are not played"
        text = f"{'Bargaining' if bargained else 'Sharing'}, round {number} of {last} · {what}"
        yield Scene("share", number, text, shares.loc[number].rename("payout").reset_index())
