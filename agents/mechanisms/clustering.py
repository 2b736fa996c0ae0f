"""The Clustering paper's three policies. Each cluster is an agent that prices its own supply."""

from typing import ClassVar, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.mechanisms.coalitions.bidding import collect_bids
from dermarket.agents.mechanisms.coalitions.records import record_power
from dermarket.agents.runtime.protocol import Protocol, ask, together
from dermarket.agents.seller_group import Allot, Fill, SellerGroup
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Ints
from dermarket.market.accounts import Outcome, Quote
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.clustering import cluster_weights, form_clusters
from dermarket.market.games.max_min import share_max_min
from dermarket.market.orders import Orderbook


class Cluster(NamedTuple):
    """Some rows of the book, their answer to the whole demand, and what they then sell."""

    rows: Ints
    bid: Clearing
    sale: Clearing
    weight: float = 1.0


class ClusterPolicy(Mechanism):
    """Sorts the DERs into clusters, and pays each cluster its own price."""

    refusals: ClassVar = {
        "flow": "it shares out demand without regard to flows and line limits",
        "two_sides": "its clusters are formed to cover a fixed demand",
    }

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        self._model = model
        self._reprice = setup.settings.coalitions.cluster_price == "repriced"
        self._addresses: list[str] = []

    def choose(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[list[Cluster]]:
        """Return the clusters that sell."""
        raise NotImplementedError

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Settle every cluster's sale. The buyer pays the mean price (Clustering eq. 15)."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        book = yield from session.open(buyer)
        opened = yield from self._open_market(session, book)
        clusters = [Cluster(np.arange(len(book.ders)), opened, opened)]
        if opened.converged and opened.supply_kw.any():
            clusters = yield from self.choose(session, book, opened)
        for cluster in clusters:
            if not cluster.sale.converged:
                return Outcome.failed(session.demand_kw, cluster.sale.status)

        supply_kw, prices = np.zeros((2, len(book.ders)))
        labels = np.full(len(session.ids), "", object)
        for number, (rows, _, sale, _) in enumerate(clusters):
            supply_kw[rows], prices[rows] = sale.supply_kw, sale.price_per_kwh
            labels[book.ders[rows]] = _label(number)
        price = clusters[0].sale.price_per_kwh
        if len(clusters) > 1:
            price = float(supply_kw @ prices / supply_kw.sum())
        bids = yield from collect_bids(session.poll, book.ders, buyer)
        trades = yield from session.settle(buyer, book.ders, supply_kw, prices)
        _record(session, book, clusters)
        if (trades.revenue < trades.cost * (1 - 1e-9)).any() and self._reprice:
            session.warn("Re-pricing paid some DERs less than their cost.")
        status = "cleared" if supply_kw.sum() >= demand_kw * (1 - 1e-9) > 0 else opened.status
        outcome = Outcome({buyer: Quote(price, status)}, trades, coalition=labels)
        record_power(session, book, bids, opened, outcome)
        return outcome

    def _open_market(self, session: TradingSession, book: Orderbook) -> Protocol[Clearing]:
        return session.find_price(book, session.demand_kw[book.buyer])

    def _ask(self, session: TradingSession, number: int, order: Fill | Allot) -> Protocol[Clearing]:
        while len(self._addresses) <= number:
            self._addresses.append(
                SellerGroup(self._model, _label(len(self._addresses)), session).name
            )
        return ask(self._addresses[number], order, Clearing)

    def _bid(self, session: TradingSession, number: int, book: Orderbook) -> Protocol[Clearing]:
        """Ask a cluster for its price for the whole demand."""
        return self._ask(session, number, Fill(book, session.demand_kw[book.buyer]))


@MECHANISMS.add("all_together")
class AllTogether(ClusterPolicy):
    """One cluster of all DERs, whose price is the open market's."""

    def _open_market(self, session: TradingSession, book: Orderbook) -> Protocol[Clearing]:
        return self._bid(session, 0, book)

    def choose(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[list[Cluster]]:
        """Return the one cluster, which has already bid."""
        yield from ()
        return [Cluster(np.arange(len(book.ders)), opened, opened)]


@MECHANISMS.add("one_cluster")
class OneCluster(ClusterPolicy):
    """The cheapest cluster sells, enlarged until the others together cannot undercut it."""

    def choose(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[list[Cluster]]:
        """Find the smallest safe cluster (Clustering eq. 12).

        Each DER taken in lowers the cluster's price and raises the others', so halving finds the
        same size as taking them in one by one.
        """
        clusters = form_clusters(book.top_price, book.limit_kw, session.demand_kw[book.buyer])
        order = np.concatenate(clusters)
        low, high, size = len(clusters[0]), len(order), len(clusters[0])
        safe = opened._replace(supply_kw=opened.supply_kw[order])
        while low < high:
            parts = (book.take(order[:size]), book.take(order[size:]))
            own, others = yield from together([self._bid(session, *p) for p in enumerate(parts)])
            for bid in (own, others):
                if not bid.converged:
                    return [Cluster(order, bid, bid)]
            cheaper = others.price_per_kwh < own.price_per_kwh * (1 - 1e-9)
            if own.status != "cleared" or (others.status == "cleared" and cheaper):
                low = size + 1
            else:
                high, safe = size, own
            size = (low + high) // 2
        return [Cluster(order[:high], safe, safe)]


@MECHANISMS.add("fair_sharing")
class FairSharing(ClusterPolicy):
    """Every cluster sells a share of demand, and a larger one if it is small and cheap."""

    def choose(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[list[Cluster]]:
        """Share demand among the clusters by weighted max-min (Clustering eq. 13)."""
        demand_kw = session.demand_kw[book.buyer]
        clusters = form_clusters(book.top_price, book.limit_kw, demand_kw)
        books = [book.take(rows) for rows in clusters]
        bids = yield from together([self._bid(session, *pair) for pair in enumerate(books)])
        if not all(bid.converged for bid in bids):
            return list(map(Cluster, clusters, bids, bids))
        supply_kw = np.array([bid.supply_kw.sum() for bid in bids])
        weights = cluster_weights(
            supply_kw,
            np.array([len(rows) for rows in clusters]),
            np.array([bid.price_per_kwh for bid in bids]),
        )
        shares_kw = share_max_min(demand_kw, supply_kw, weights).tolist()
        orders = [
            Allot(members, kw, bid.supply_kw, self._reprice)
            for members, kw, bid in zip(books, shares_kw, bids, strict=True)
        ]
        sales = yield from together([self._ask(session, *pair) for pair in enumerate(orders)])
        return list(map(Cluster, clusters, bids, sales, weights.tolist()))


def _label(number: int) -> str:
    return f"cluster {number + 1}"


def _record(session: TradingSession, book: Orderbook, clusters: list[Cluster]) -> None:
    for number, (rows, bid, sale, weight) in enumerate(clusters):
        session.record(
            "clusters",
            utility=session.utility[book.buyer],
            cluster=_label(number),
            members=len(rows),
            capacity_kw=float(book.limit_kw[rows].sum()),
            bid_price_per_kwh=bid.price_per_kwh,
            weight=weight,
            sold_kw=float(sale.supply_kw.sum()),
            price_per_kwh=sale.price_per_kwh,
        )
