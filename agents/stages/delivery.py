"""What follows any mechanism when DERs have stores or forecasts that miss."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.ledger import Ledger
from dermarket.agents.messages import Announcement
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import Trade, TradingSession
from dermarket.agents.stages.metering import (
    Amend,
    Amended,
    Deliver,
    Deliverable,
    Nowcast,
    Reading,
    Reopen,
)
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.accounts import Outcome, Quote, Trades
from dermarket.market.orders import Orderbook


class Storing:
    """Tells each DER what it finally sold, so that its store takes or gives the difference."""

    def __init__(self, market: Trade) -> None:
        self._market = market
        # The period and the sellers of a Deliver whose attempt is not known to stand.
        self._told: tuple[int, Ints] | None = None

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade, then record every store's meters in storage.csv."""
        self._warn_of_dropped_sales(session)
        outcome = yield from self._market(session)
        trades = outcome.trades
        sent_kw = np.bincount(trades.der, trades.delivered_kw + trades.loss_kw, len(session.ids))
        deliver = Deliver(session.period, sent_kw[session.ders].astype(float))
        self._told = session.period, np.flatnonzero(sent_kw)
        session.on_commit(self._forget)
        reading = yield from poll(session.ders, deliver, Reading, each=True)
        record_readings(session, session.ids[session.ders], reading, session.hours)
        return outcome

    def _forget(self) -> None:
        self._told = None

    def _warn_of_dropped_sales(self, session: TradingSession) -> None:
        """Warn if DERs were told to deliver, and cannot be told that the sale fell through."""
        if self._told is not None:
            period, sellers = self._told
            if len(sellers if period < session.period else np.setdiff1d(sellers, session.ders)):
                session.ledger.warn(
                    "DERs fell silent as they were told to deliver, so their stores may lack "
                    "energy for sales that the results do not hold. Raise messages.max_attempts."
                )


def record_readings(
    books: TradingSession | Ledger, ids: NDArray[np.object_], reading: Reading, hours: float
) -> None:
    """Enter the meters of the DERs with these `ids` in storage.csv and the summary."""
    have_kw = reading.production_kw + reading.discharge_kw
    if (reading.sent_kw > have_kw * (1 + 1e-6) + 1e-9).any():
        books.warn(
            "Some DERs sold more than they produced or had stored. Check the limits that your "
            "own DER classes and strategies bid."
        )
    rows = reading.storage_kwh > 0
    columns = {name: values[rows] for name, values in reading._asdict().items()}
    del columns["sent_kw"]
    books.count(
        storage_loss_kwh=float(reading.loss_kw.sum()) * hours,
        stored_cost=float(columns.pop("cost_per_hour").sum()) * hours,
    )
    books.record("storage", der=ids[rows], **columns)


class _Sales(NamedTuple):
    """Trades as matrices, with a row for each DER of the session and a column for each buyer."""

    delivered_kw: Floats
    loss_kw: Floats
    revenue: Floats
    cost: Floats


class Balancing:
    """Replaces what DERs sold and turn out not to have, in a second market among those with spare.

    The utility pays the first market's price for what it gets. Replacements are paid the imbalance
    price, which is the second market's but never below the first's, so falling short never pays.
    Those who fell short pay for the replacements, and refund what could not be replaced.
    """

    def __init__(self, market: Trade, buyers: int, stores: bool) -> None:
        self._market = market
        self._stores = stores
        self._buyers = buyers

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade on the forecasts, then make good the shortfall of each buyer in turn."""
        outcome = yield from self._market(session)
        sales = _Sales(*np.zeros((4, len(session.ders), self._buyers)))
        cells = session.ders.searchsorted(outcome.trades.der), outcome.trades.buyer
        for name, matrix in sales._asdict().items():
            matrix[cells] = getattr(outcome.trades, name)
        sold_kw = sales.delivered_kw.copy()

        sellers = np.flatnonzero(sold_kw.any(axis=1))
        nowcast = Nowcast(session.period, sold_kw[sellers])
        (share,) = yield from poll(session.ders[sellers], nowcast, Deliverable, each=True)
        sales.delivered_kw[sellers] *= share[:, None]
        quotes = {}
        for buyer, quote in outcome.quotes.items():
            quotes[buyer] = yield from _replace(session, sales, sold_kw[:, buyer], buyer, quote)
            if quote.converged and not quotes[buyer].converged:
                session.discard()
                return Outcome(dict.fromkeys(outcome.quotes, quotes[buyer]), Trades.join([]))

        changed = np.flatnonzero((sales.delivered_kw != sold_kw).any(axis=1))
        if self._stores:  # a store that makes up for its plant changes the cost, and not the sale
            changed = np.union1d(changed, sellers)
        if len(changed):
            amend = Amend(sales.delivered_kw[changed])
            receipt = yield from poll(session.ders[changed], amend, Amended, each=True)
            sales.loss_kw[changed] = receipt.loss_kw
            sales.cost[changed] = receipt.cost_per_hour * session.hours
        row, buyers = np.nonzero(sold_kw + sales.delivered_kw)
        trades = Trades(session.ders[row], buyers, *(matrix[row, buyers] for matrix in sales))
        return outcome._replace(quotes=quotes, trades=trades)


def _replace(
    session: TradingSession, sales: _Sales, sold_kw: Floats, buyer: int, quote: Quote
) -> Protocol[Quote]:
    """Buy in one buyer's shortfall, enter it in `sales`, and settle the imbalance."""
    short_kw = sold_kw - sales.delivered_kw[:, buyer]
    total_kw = float(short_kw.sum())
    extras = {"shortfall_kw": total_kw, "replaced_kw": 0.0, "imbalance_price_per_kwh": math.nan}
    if total_kw == 0:
        return quote._replace(extras={**quote.extras, **extras})

    # An indivisible DER stays with the buyer that it has.
    free = ~np.delete(sales.delivered_kw, buyer, axis=1).any(axis=1)
    rows = np.flatnonzero(free | (session.rules.supply != "indivisible"))
    reopen = Reopen(session.period, buyer, sales.delivered_kw[rows])
    announced = yield from poll(session.ders[rows], reopen, Announcement, each=True)
    book = Orderbook(buyer, session.ders[rows], *announced)
    clearing = yield from session.find_price(book, total_kw, phase="balancing")
    if not clearing.converged:
        return Quote(math.nan, clearing.status, converged=False)
    extra_kw = np.zeros(len(sold_kw))
    extra_kw[rows] = clearing.supply_kw

    # Clusters are paid prices of their own, so a DER refunds what it was paid and not the mean.
    first_price = sales.revenue[:, buyer] / ((sold_kw + (sold_kw == 0)) * session.hours)
    price = max(clearing.price_per_kwh, quote.price_per_kwh, float(first_price[short_kw > 0].max()))
    replaced = min(float(extra_kw.sum()) / total_kw, 1.0)
    charge = replaced * price + (1 - replaced) * first_price
    settlement = (extra_kw * price - short_kw * charge) * session.hours
    sales.delivered_kw[:, buyer] += extra_kw
    sales.revenue[:, buyer] += settlement
    supplied_kwh = float(sales.delivered_kw[:, buyer].sum()) * session.hours
    if supplied_kwh > 0 and np.ptp(first_price[sold_kw > 0]) > 1e-12 * price:
        quote = quote._replace(price_per_kwh=float(sales.revenue[:, buyer].sum()) / supplied_kwh)
    involved = np.flatnonzero(short_kw + extra_kw)
    session.record(
        "imbalance",
        der=session.ids[session.ders[involved]],
        utility=session.utility[buyer],
        sold_kw=sold_kw[involved],
        shortfall_kw=short_kw[involved],
        replacement_kw=extra_kw[involved],
        settlement=settlement[involved],
    )
    if clearing.status != "cleared":
        session.warn(
            "Spare capacity under the price cap could not replace all that DERs fell short."
        )
    extras |= {"replaced_kw": replaced * total_kw}
    extras |= {"imbalance_price_per_kwh": price if replaced else math.nan}
    return quote._replace(extras={**quote.extras, **extras})
