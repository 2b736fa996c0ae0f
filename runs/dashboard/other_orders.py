"""The loads, the buyers and the upstream grid in a replayed period, as an observer sees them."""

import numpy as np

from dermarket.agents.messages import Demand, LoadAnnouncement, Tariff
from dermarket.agents.runtime.post import Sent
from dermarket.agents.setup import Setup
from dermarket.market.assets import Asset
from dermarket.market.curves import QuadraticCurve
from dermarket.market.orders import METER
from dermarket.runs.dashboard.replay import Replay


class OtherOrders:
    """Reads all but the DERs' offers to sell from the period's messages.

    A connection without a limit is drawn as far as the rounds used it.
    """

    def __init__(self, setup: Setup, replay: Replay) -> None:
        self._setup, self._replay = setup, replay
        self.price_floor = setup.settings.market.price_floor
        self._load_kw, self._home = np.zeros(len(setup.ders)), setup.nearest_buyer()
        self._demands: dict[int, Demand] = {}
        self._tariff: Tariff | None = None
        self._to_loads: set[tuple[str, int]] = set()
        for letter in (sent.letter for sent in replay.post.trace):
            message = letter.message
            if isinstance(message, Tariff):
                self._tariff = message
            elif isinstance(message, Demand):
                self._demands[message.buyer] = message
            elif isinstance(message, LoadAnnouncement):
                self._load_kw[letter.numbers] = message.demand_kw
            elif np.array_equal(
                getattr(message, "buyers", [getattr(message, "buyer", 0)]), [METER]
            ):
                self._to_loads.add((letter.sender, letter.ticket))
        powers = (row[name] for row in replay.rounds for name in ("supply_kw", "demand_kw"))
        self._most_kw = max(powers, default=0.0)
        self.imports = bool(self._tariff and self._tariff.import_limit_kw)

    def is_of_a_load(self, answer: Sent) -> bool:
        """Return whether DERs said in `answer` how much less they would buy."""
        return (answer.letter.recipient, answer.letter.ticket) in self._to_loads

    def may_import(self, price: float) -> bool:
        """Return whether the upstream grid sells at `price`."""
        return self._tariff is not None and price >= self._tariff.import_price_per_kwh

    def import_curve(self, buyer: int) -> QuadraticCurve | None:
        """Return what the upstream grid would deliver to `buyer`, if it sells at all."""
        if self._tariff is None or not self.imports:
            return None
        limit_kw = min(self._tariff.import_limit_kw, self._most_kw)
        grid = Asset(limit_kw, self._tariff.import_price_per_kwh, 0, 0, self._tariff.loss_per_kw)
        return grid.curve(limit_kw, buyer)

    def demand_kw(self, buyer: int, price: float) -> float:
        """Return what a utility, the loads in its market and any export would take at `price`."""
        setup, tariff, bids, total_kw = self._setup, self._tariff, self._replay.bids[-1], 0.0
        if buyer in self._demands:
            _, _, total_kw, value, q = self._demands[buyer]
            if value is not None:
                wanted_kw = (value - price) / (2 * q) if q else total_kw * (value > price)
                total_kw = min(max(wanted_kw, 0.0), total_kw)
        load_kw = self._load_kw.copy()
        for numbers, curves in zip(bids.owners, bids.curves, strict=True):
            if len(curves) > len(setup.buyers) and curves[METER] is not None:
                load_kw[numbers] -= curves[METER].supply_kw(price)
        total_kw += float(load_kw[self._home == buyer].clip(min=0.0).sum())
        if tariff and setup.upstream and price < tariff.export_price_per_kwh:
            home = setup.nearest_buyer(np.array([setup.upstream.bus or 0]))[0]
            total_kw += min(tariff.export_limit_kw, self._most_kw) * (home == buyer)
        return float(total_kw)
