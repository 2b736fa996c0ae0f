"""What happened in a run, in a few sentences."""

import re
from collections.abc import Iterator
from itertools import islice

from dermarket.runs.results import power_findings
from dermarket.runs.results.facts import RunFacts
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.wording import number

_MOST = 4
_MOST_RECORDED = 2  # of the findings that agents recorded
_NOTHING = 1e-6
_WAYS = ("import", "export")


def findings(result: RunRecord) -> dict[str, list[str]]:
    """Return the summary's `findings`, the most important first, and its `further_findings`.

    They rest on what every run gathers, so they are the same for any `output.record`.
    """
    run, recorded = RunFacts(result), result.summary["findings"]
    first = [*_on_faults(run), *recorded[:_MOST_RECORDED]]
    topics = (
        power_findings.on_learners,
        power_findings.on_markup,
        power_findings.on_moves,
        power_findings.on_cheating,
        power_findings.on_members,
        _on_plans,
        _on_agreement,
        _on_limits,
        *([_on_response] if run.setup.response else [_on_utilities, _on_price, _on_supply]),
    )
    others = (text for topic in topics for text in topic(run) if run.prices.converged.any())
    room = _MOST - len(first) - bool(recorded)  # theirs are long
    texts = [*first, *islice(others, room)]
    return {
        "findings": [re.sub(r"\.\.$", ".", text) for text in texts],  # after a currency's own stop
        "further_findings": recorded[_MOST_RECORDED:],
    }


def _on_faults(run: RunFacts) -> Iterator[str]:
    """Say where no price was found, and what demand was not met."""
    prices = run.prices
    if failed := prices.period[~prices.converged].nunique():
        during = run.share_of_periods(failed)
        yield f"The market found no price in {during}, and traded nothing then."
    elif (lack_kwh := run["unserved_kwh"]) > 0:
        share = number(100 * lack_kwh / run["demand_kwh"])
        lack_kw = prices.unserved_kw + prices.get("unserved_load_kw", 0.0)
        during = run.when(prices.period[lack_kw > 0])
        yield f"{run.kwh('unserved_kwh')} went unserved, {share}% of demand, during {during}."


def _on_plans(run: RunFacts) -> Iterator[str]:
    """Say what planning ahead did to the exchange with the grid above."""
    if "unplanned_import_kw" not in run.prices:
        yield from ["DERs planned ahead against a curve of prices."] * bool(len(run.table("plans")))
        return
    kw = run.prices.groupby("period")[["unplanned_import_kw", "import_kw", "export_kw"]].sum()
    changes = []
    for way, sign in (("import", 1), ("export", -1)):
        before = number(max((sign * kw.unplanned_import_kw).max(), 0))
        after = number(max((sign * (kw.import_kw - kw.export_kw)).max(), 0))
        changes += [f"the peak {way} from {before} to {after} kW"] * (before != after)
    yield f"Planning ahead took {', and '.join(changes)}." if changes else "Plans moved no peak."


def _on_agreement(run: RunFacts) -> Iterator[str]:
    """Say how a price came about with no aggregator, or over a post that fails."""
    rounds, post = f"a median of {run['median_rounds']:,.0f} rounds", run.setup.settings.messages
    if len(parts := run.table("parts")):
        buses, most = parts.groupby("period").buses.sum().max(), parts.groupby("period").size()
        yield f"With no aggregator, {buses:,} buses agreed on prices among themselves, in {rounds}."
        if most.max() > 1:
            during = run.when(most.index[most > 1])
            yield f"During {during} the grid cleared in up to {most.max():,} separate parts."
    if len(run.table("negotiation")):
        fees = f", and paid the grid operator {run.money(run['fees'])}" * (run["fees"] > 0)
        yield (
            f"With no aggregator, peers agreed in pairs on contracts for {run.kwh('traded_kwh')}, "
            f"counting any resale, in {rounds}{fees}."
        )
    if post.loss or post.offline:
        faults = [f"{number(100 * post.loss)}% of messages lost"] * bool(post.loss)
        faults += [f"{number(100 * post.offline)}% of DERs offline"] * bool(post.offline)
        prices, heard = run.prices, "retries got every DER's answer through"
        if silent := prices.period[prices.silent_ders > 0].nunique():
            heard = f"up to {prices.silent_ders.max():,} DERs were left out in "
            heard += run.share_of_periods(silent)
        if prices.converged.all():
            yield f"With {' and '.join(faults)}, every period found its price, and {heard}."


def _on_limits(run: RunFacts) -> Iterator[str]:
    """Say when the grid's limits set bus prices apart, and how far."""
    rows = run.table("operator")
    for rent, cause in (("congestion_rent", "Full lines"), ("voltage_rent", "Voltage limits")):
        if run[rent] > _NOTHING:
            bound = rows[rows[rent] > _NOTHING / len(rows)]
            gap = (bound.highest_price_per_kwh - bound.lowest_price_per_kwh).max()
            yield (
                f"{cause} set bus prices up to {run.price(gap)} apart during "
                f"{run.when(bound.period)}, from which the grid operator earned "
                f"{run.money(run[rent])}."
            )


def _on_utilities(run: RunFacts) -> Iterator[str]:
    """Say how the utilities' prices differ, and what aggregators traded and kept."""
    if run["exchanged_kwh"] > _NOTHING:
        energy, share = run.kwh("exchanged_kwh"), run["exchanged_kwh"] / run["supplied_kwh"]
        yield f"Aggregators bought {energy} from one another, both ways: {share:.0%} of all supply."
    prices = run.prices[run.prices.supplied_kw > 0]
    if prices.utility.nunique() > 1:
        paid = (prices.price_per_kwh * prices.supplied_kw).groupby(prices.utility).sum()
        mean = paid / prices.supplied_kw.groupby(prices.utility).sum()
        if number(mean.min()) != number(mean.max()):
            yield (
                f"Of the {len(mean):,} utilities, '{mean.idxmin()}' had the lowest mean price, "
                f"{run.price(mean.min())}, and '{mean.idxmax()}' the highest, {number(mean.max())}."
            )
    if (markup := run["markup_to_ders"] + run["markup_to_aggregator"]) > _NOTHING:
        yield (
            f"On top of the price, utilities paid a mark-up of {run.money(markup)}, of which the "
            f"aggregator kept {number(run['markup_to_aggregator'])} and the DERs got "
            f"{number(run['markup_to_ders'])}."
        )


def _on_price(run: RunFacts) -> Iterator[str]:
    """Say what energy cost, and when it was cheapest and dearest."""
    if (mean := run.summary["mean_price_per_kwh"]) is None:
        yield "No local buyer bought anything."
        return
    if run.setup.settings.market.mechanism == "feed_in":
        yield "At the feed-in tariff the buyer took all that was offered, even beyond its demand."
    prices, spread = run.prices.dropna(subset="price_per_kwh"), ""
    rounded = prices.price_per_kwh.round(9)  # of equal prices, the first
    low, high = prices.loc[rounded.idxmin()], prices.loc[rounded.idxmax()]
    if low.period != high.period and number(low.price_per_kwh) != number(high.price_per_kwh):
        ends = (number(end.price_per_kwh) + run.at(end.period) for end in (low, high))
        spread = f", and ranged from {' to '.join(ends)}"
    whose = "The buyers' price" if run.setup.flow else "The price"
    if "traded_kwh" in run.summary and run["traded_kwh"] > 1.001 * run["supplied_kwh"]:
        whose = "Net of what they resold, the buyers' price"
    yield f"{whose} averaged {run.price(mean)} over {run.kwh('supplied_kwh')}{spread}."


def _on_supply(run: RunFacts) -> Iterator[str]:
    """Say what was delivered late, what crossed to the grid above, and what DERs made."""
    if "shortfall_kw" in run.prices and (short_kw := run.prices.shortfall_kw.sum()) > _NOTHING:
        yield (
            f"DERs delivered {number(short_kw * run.setup.hours)} kWh less than they had sold, and "
            f"a second market replaced {run.prices.replaced_kw.sum() / short_kw:.0%} of that."
        )
    if run["storage_loss_kwh"] > _NOTHING:
        yield f"Storing energy for later periods lost {run.kwh('storage_loss_kwh')}."
    if "import_cost" in run.summary:
        ways = [f"{way}ed {run.kwh(f'{way}_kwh')}" for way in _WAYS if run[f"{way}_kwh"] > _NOTHING]
        yield f"The market {' and '.join(ways) or 'neither imported nor exported'}."
    if not run["load_cost"]:
        lost = f", with {run.kwh('loss_kwh')} of losses priced in" * (run["loss_kwh"] > _NOTHING)
        made = "a profit" if run["der_profit"] >= 0 else "a loss"
        yield f"The DERs made {made} of {run.money(abs(run['der_profit']))}{lost}."


def _on_response(run: RunFacts) -> Iterator[str]:
    """Say how an operator met its consumers' load, and what that cost."""
    given_up = run.kwh("idr_kwh", "rtp_kwh", "reduction_kwh", "curtailment_kwh")
    yield (
        f"Of a load of {run.kwh('load_kwh')}, DERs supplied {run.kwh('dg_kwh')} and suppliers "
        f"{run.kwh('supplier_kwh')}, and consumers gave up {given_up}."
    )
    net = ", net of the income from real-time pricing" * (run["rtp_revenue"] > 0)
    yield f"The operation cost was {run.money(run['operation_cost'])}{net}."
    if len(rows := run.table("shifting")) and run["shifted_kwh"] > _NOTHING:
        costs = rows.groupby("case").operation_cost.sum()
        if "without_shifting" in costs:
            shifted, without = run.kwh("shifted_kwh"), run.money(costs["without_shifting"])
            yield f"Without shifting {shifted} of load, it would have been {without}."
    if "balance" in run.summary:
        yield (
            f"The aggregator earned {run.money(run['market_revenue'])} in the market, which left "
            f"{run.money(run['balance'])} after paying DERs and consumers."
        )
