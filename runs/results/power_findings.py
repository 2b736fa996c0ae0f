"""Findings on market power: learners, coalitions, their members and cheats."""

from collections.abc import Iterator

import pandas as pd

from dermarket.runs.notebook import count
from dermarket.runs.results.facts import RunFacts
from dermarket.runs.results.wording import number

_NOTABLE = 5e-4  # a mark-up below this rounds to 0.0%
_ENDINGS = {
    "stable": ", and then nobody wanted to move",
    "stable_if_rivals_hold": ", and then nobody saw a gain in moving",
    "cycling": ", and the moves kept coming round again",
    "out_of_budget": ", and moves had not stopped",
}


def on_learners(run: RunFacts) -> Iterator[str]:
    """Say how near to a cartel's profit independent learners came."""
    if (index := run.summary.get("collusion_index")) is not None:
        earned, low, high = (run[f"{who}_payout"] for who in ("learner", "competitive", "cartel"))
        measured = len(run.setup.settings.learning.measured(run.setup.periods))
        yield (
            f"The learners ended {index:z.0%} of the way from competition to a cartel: in "
            f"{count(measured, 'period')} at the end they earned {run.money(earned)}, where "
            f"competition gives {number(low)} and a cartel {number(high)}."
        )


def _gained(run: RunFacts, amount: float) -> str:
    return f"{'gained' if amount >= 0 else 'lost'} {run.money(abs(amount))}"


def on_markup(run: RunFacts) -> Iterator[str]:
    """Say what selling together did to the price."""
    if len(rows := run.table("markups")):
        markup = (rows.markup_per_kwh * rows.sold_kw).sum() / (rows.sold_kw.sum() or 1.0)
        yield (
            f"The coalition added {run.price(markup)} to its bids on average, and earned "
            f"{run.money(rows.profit.sum())}, against {run.money(rows.open_profit.sum())} in the "
            "open market."
        )
    if len(plan := run.table("withholding")):
        plan, first = plan[plan.period == plan.period.min()], run.table("withholding_plans").iloc[0]
        yield (
            f"The coalition planned to hold up to {number(plan.stored_kwh.max())} kWh in its "
            f"stores, and to lead the price up to {run.price(plan.price_per_kwh.max())}."
        )
        yield (
            f"It expected {run.money(first.profit)} from its first plan, and earned "
            f"{run.money(run.table('coalition_results').profit.sum())}. If the day goes as "
            f"forecast, no plan earns over {run.money(first.bound)}."
        )
        yield "To see what that cost the buyers, compare it with a run of the open market."
    if "welfare_lost" not in run.summary:
        return
    markup, extra = run["markup"], run["buyer_extra_cost"]
    who = f"The mechanism {run.setup.settings.market.mechanism}"
    if "formation" in run.summary:
        rows = run.table("coalition_results")
        who = "Coalitions" if len(rows) and rows.coalition.nunique() > 1 else "The coalition"
    if abs(markup) < _NOTABLE and (run.summary["markup"] is not None or abs(extra) < 1e-9):
        yield f"{who} left the price where the open market has it."
        return
    verb, more = ("raised", "more") if extra > 0 else ("lowered", "less")
    by = f" by {abs(markup):.1%}" if markup else ""
    # Demand that answers the price buys less, so its bill may even fall.
    more += " for what they still bought" * (extra > 0 and run["load_value"] > 0)
    yield (
        f"{who} {verb} the price{by} against the open market, so buyers paid "
        f"{run.money(abs(extra))} {more}."
    )


def on_moves(run: RunFacts) -> Iterator[str]:
    """Say how members came and went."""
    ended, moves = run.summary.get("formation"), run.table("coalitions")
    if not len(moves):
        yield from ["Nobody wanted to join or leave a coalition."] * ("stable" in str(ended))
        return
    by_utility = [first_and_last(rows) for _, rows in moves.groupby("utility")]
    first, last = map(sum, zip(*by_utility, strict=True))
    change = f"went from {first:,} to {last:,}" if first != last else f"ended again at {last:,}"
    change = change.replace("went", "grew" if last > first else "fell")
    # Then the price is that of the last members, and the first never traded together.
    early = not moves.period.any() and "expel" not in set(moves.action)
    rows = run.table("coalition_results")
    left = rows.coalition[rows.period == run.setup.periods - 1].nunique() if len(rows) else 0
    groups = f", in {left:,} coalitions" * (left > 1 and last > 0)
    yield (
        f"In {count(int(run['moves']), 'move')}{' before any trade' * early}, membership {change} "
        f"of the {count(run.summary['ders'], 'DER')}{groups}{_ENDINGS.get(str(ended), '')}."
    )


def on_cheating(run: RunFacts) -> Iterator[str]:
    """Say how often members broke their quotas, and what came of it."""
    if cheats := int(run["cheats"]):
        punished, rows = run["punished_periods"], run.table("cheating")
        fines, ders = rows.fine.sum(), rows.der.unique()
        who = f"The member '{ders[0]}'" if len(ders) == 1 else f"{len(ders):,} members"
        fined = f", for {run.money(fines)} in fines to fellow members" * bool(fines)
        then = f". As a punishment the market was open in {run.share_of_periods(punished)}"
        yield (
            f"{who} sold {number(rows.excess_kw.sum() * run.setup.hours)} kWh above quota in "
            f"{count(cheats, 'sale')}, of which {run['cheats_caught']:,.0f} came to light{fined}"
            f"{then if punished else ''}."
        )
    elif "cheats" in run.summary:
        yield "No member sold above its quota."


def on_members(run: RunFacts) -> Iterator[str]:
    """Say what the members gained, and how many of them would do better outside."""
    rows = run.table("coalition_results")
    if len(rows) and run.setup.settings.coalitions.pricing != "best":
        sums = rows.groupby("period")[["profit", "best_profit"]].sum()
        part = -(-len(sums) // 4)
        first, last = sums.head(part).sum(), sums.tail(part).sum()
        if len(sums) >= 4 and min(first.best_profit, last.best_profit) > 0:
            yield (
                f"It earned {first.profit / first.best_profit:z.0%} of the best possible profit in "
                f"the first quarter of the run, and {last.profit / last.best_profit:z.0%} in the "
                "last."
            )
    if members := int(run["members_ever"]):
        tempted, others = int(run["members_better_outside"]), run["outsider_gain"]
        outsiders = f" and the other DERs {_gained(run, others)}" * (abs(others) > 1e-9)
        some = f"{tempted:,} of the {members:,}" if tempted else "none of the"
        ever = " who were ever members" if run["moves"] and tempted else " members"
        fee = ", before the exit fee" * bool(tempted and run.setup.settings.coalitions.exit_fee)
        leaving = "" if run["cheats"] else f"; {some}{ever} would earn more outside{fee}"
        gained = _gained(run, run["member_gain"])
        yield f"Against the open market, members {gained}{outsiders}{leaving}."


def on_rivals(run: RunFacts) -> Iterator[str]:
    """Say how rival coalitions with fixed members fared beside one another."""
    rows = run.table("coalition_results")
    if not len(rows) or run["moves"] or run["cheats"] or not 1 < rows.coalition.nunique() <= 3:
        return
    parts = [
        f"'{name}', with {count(int(own.groupby('period').members.sum().max()), 'member')}, "
        f"{_gained(run, (own.profit - own.open_profit).sum())}"
        for name, own in rows.groupby("coalition", sort=False)
    ]
    yield f"Of the rivals, {', and '.join(parts)}."


def first_and_last(moves: pd.DataFrame) -> tuple[int, int]:
    """Return the members of one utility's market before its first move, and after its last."""
    first = moves[(moves.period == moves.period.iloc[0]) & (moves.move == moves.move.iloc[0])]
    joined = int((first.coalition != "").sum() - (first.left != "").sum())
    return int(first.insiders.iloc[-1]) - joined, int(moves.insiders.iloc[-1])
