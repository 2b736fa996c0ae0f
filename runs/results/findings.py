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
    first = [*_on_faults(run), *_on_overload(run), *recorded[:_MOST_RECORDED]]
    market = (_on_utilities, _on_shortfall, _on_price, _on_supply)
    topics = (
        power_findings.on_learners,
        power_findings.on_markup,
        power_findings.on_moves,
        power_findings.on_cheating,
        power_findings.on_members,
        power_findings.on_rivals,
        _on_plans,
        _on_agreement,
        _on_limits,
        *([_on_response] if run.setup.response else market),
    )
    others = (text for topic in topics for text in topic(run) if run.prices.converged.any())
    room = max(_MOST - len(first) - bool(recorded), 0)  # theirs are long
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


def _on_overload(run: RunFacts) -> Iterator[str]:
    """Say what a plan did for a connection that would be overloaded without one."""
    if len(peaks := run.overloads_kw()) and run.prices.converged.all():
        way = (peaks.before - peaks.limit).idxmax()
        before, after, limit = map(number, peaks.loc[way])
        yield (
            f"With no plan{' and the stores idle' * run.setup.ders.stores}, the {way} would have "
            f"reached {before} kW, over the connection's limit of {limit} kW. With the plan it "
            f"peaked at {after} kW."
        )


def _on_plans(run: RunFacts) -> Iterator[str]:
    """Say what planning ahead did to the exchange with the grid above."""
    if "unplanned_import_kw" not in run.prices:
        yield from ["DERs planned ahead against a curve of prices."] * bool(len(run.table("plans")))
        return
    if len(run.overloads_kw()):
        return
    changes = [
        f"the peak {way} from {before} to {after} kW"
        for way, before, after in run.peaks_kw()[["before", "after"]].map(number).itertuples()
        if before != after
    ]
    yield f"Planning ahead took {', and '.join(changes)}." if changes else "Plans moved no peak."


def _on_agreement(run: RunFacts) -> Iterator[str]:
    """Say how a price came about with no aggregator, or over a post that fails."""
    rounds, post = f"{run['median_rounds']:,.0f} rounds", run.setup.settings.messages
    rounds = f"a median of {rounds} a period" if run.setup.periods > 1 else rounds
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
    ders = run.setup.ders
    if run["voltage_rent"] > _NOTHING and not ders.stores and run.prices.converged.all():
        could_kwh = ders.availability.sum(axis=0)[ders.profile] @ ders.capacity_kw * run.setup.hours
        sums = run.table("der_totals").sum(numeric_only=True)
        made_kwh = sums.sold_kwh + sums.get("load_kwh", 0) - sums.get("bought_kwh", 0)
        if ders.plants is None and made_kwh < 0.999 * could_kwh:
            yield (
                f"The DERs left {number(could_kwh - made_kwh)} kWh unused, of the "
                f"{number(could_kwh)} that they could have made."
            )


def _on_utilities(run: RunFacts) -> Iterator[str]:
    """Say how the utilities' prices differ, and what aggregators traded and kept."""
    if run["exchanged_kwh"] > _NOTHING:
        energy, share = run.kwh("exchanged_kwh"), run["exchanged_kwh"] / run["supplied_kwh"]
        rows = run.table("exchanges")
        bought, sold = (rows.groupby(side).delivered_kw.sum() for side in ("buyer", "seller"))
        net_kwh, most = bought.sub(sold, fill_value=0) * run.setup.hours, ""
        if net_kwh.max() > _NOTHING:
            most = (
                f" On balance '{net_kwh.idxmax()}' bought most, {number(net_kwh.max())} kWh, and "
                f"'{net_kwh.idxmin()}' sold most, {number(-net_kwh.min())} kWh."
            )
        yield f"Aggregators bought {energy} from one another, {share:.0%} of all supply.{most}"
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
            f"aggregator kept {run.money(run['markup_to_aggregator'])} and the DERs got "
            f"{run.money(run['markup_to_ders'])}."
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
        several = prices.groupby("period").price_per_kwh.nunique().max() > 1
        ends = (
            number(end.price_per_kwh)
            + f" for '{end.utility}'" * bool(several and end.utility)
            + run.at(end.period)
            for end in (low, high)
        )
        spread = f", and ranged from {' to '.join(ends)}"
    whose = "The buyers' price" if run.setup.flow else "The price"
    if "traded_kwh" in run.summary and run["traded_kwh"] > 1.001 * run["supplied_kwh"]:
        whose = "Net of what they resold, the buyers' price"
    yield f"{whose} averaged {run.price(mean)} over {run.kwh('supplied_kwh')}{spread}."


def _on_shortfall(run: RunFacts) -> Iterator[str]:
    """Say what was sold and not delivered."""
    if "shortfall_kw" in run.prices and (short_kw := run.prices.shortfall_kw.sum()) > _NOTHING:
        yield (
            f"DERs delivered {number(short_kw * run.setup.hours)} kWh less than they had sold, and "
            f"a second market replaced {run.prices.replaced_kw.sum() / short_kw:.0%} of that."
        )


def _on_supply(run: RunFacts) -> Iterator[str]:
    """Say what stores lost, what crossed to the grid above, and what DERs made."""
    if run["storage_loss_kwh"] > _NOTHING:
        yield f"Stores kept energy for later, and lost {run.kwh('storage_loss_kwh')} of it."
    if "import_cost" in run.summary:
        ways = [f"{way}ed {run.kwh(f'{way}_kwh')}" for way in _WAYS if run[f"{way}_kwh"] > _NOTHING]
        yield f"The market {' and '.join(ways) or 'neither imported nor exported'}."
    if not run["load_cost"]:
        lost = f" The prices allow for {run.kwh('loss_kwh')} lost on the way."
        lost *= run["loss_kwh"] > _NOTHING
        besides = ", besides their part of the mark-up" * (run["markup_to_ders"] > _NOTHING)
        made = "a profit" if run["der_profit"] >= 0 else "a loss"
        yield f"The DERs made {made} of {run.money(abs(run['der_profit']))}{besides}.{lost}"


def _on_response(run: RunFacts) -> Iterator[str]:
    """Say how an operator met its consumers' load, and what that cost."""
    given_up = run.kwh("idr_kwh", "rtp_kwh", "reduction_kwh", "curtailment_kwh")
    yield (
        f"Of a load of {run.kwh('load_kwh')}, DERs supplied {run.kwh('dg_kwh')} and suppliers "
        f"{run.kwh('supplier_kwh')}, and consumers gave up {given_up}."
    )
    net = f", net of {run.money(run['rtp_revenue'])} from consumers on real-time pricing"
    net *= run["rtp_revenue"] > 0
    yield f"The operation cost was {run.money(run['operation_cost'])}{net}."
    if len(rows := run.table("shifting")) and run["shifted_kwh"] > _NOTHING:
        without = rows[rows.case == "without_shifting"]
        if len(without):
            cost, lack_kwh = without[["operation_cost", "unserved_kwh"]].sum()
            lack = f", with {number(lack_kwh)} kWh unserved" * bool(lack_kwh > _NOTHING)
            yield (
                f"Without shifting {run.kwh('shifted_kwh')} of load to other periods, it would "
                f"have been {run.money(cost)}{lack}."
            )
    if "balance" in run.summary:
        yield (
            f"The aggregator earned {run.money(run['market_revenue'])} in the market, which left "
            f"{run.money(run['balance'])} after paying DERs and consumers."
        )
