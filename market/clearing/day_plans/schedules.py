"""All the devices behind some meters, and their plan for one horizon."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.clearing.day_plans.offers import Offers, Shedding
from dermarket.market.clearing.day_plans.planner import Planner, rows_of
from dermarket.market.clearing.day_plans.reservoirs import Reservoirs
from dermarket.market.devices import PowerRange
from dermarket.market.piecewise import Piece
from dermarket.market.storage import Reservoir


class Schedules:
    """The schedules of `meters`, each in as many `copies` as it takes part in plans.

    Add the devices, and call `close`. Every array then has a row for each copy of each meter.
    Methods work on the rows that `chosen` marks, or on all. The others' figures mean nothing.
    """

    def __init__(self, meters: int, copies: int, periods: int, hours: float, cap: float) -> None:
        self.meters, self.copies, self.periods = meters, copies, periods
        self._hours, self._price_cap = hours, cap
        self._least_kw, self._least_cost = np.zeros((2, meters * copies, periods))
        self._offers: list[Offers] = []
        # For each device that offers: its least power, its pieces, and what it sheds.
        self._devices: list[tuple[Floats, list[Offers], Shedding | None]] = []
        self._parts: list[Reservoirs] = []
        self._owners: list[Ints] = []
        self._reservoirs: Reservoirs | None = None

    def add_offers(self, ranges: Sequence[PowerRange], least_cost: Sequence[Values] = ()) -> int:
        """Add a device with a range for each period, and return its number among such devices."""
        least_kw, pieces = self._by_period([one.least_kw for one in ranges]), []
        firm_kw, cap, none = -least_kw, self._price_cap, Piece(0.0, 0.0, 0.0)
        for number in range(max(len(one.pieces) for one in ranges)):
            own = [one.pieces[number] if number < len(one.pieces) else none for one in ranges]
            if (size_kw := self._by_period([piece.kw for piece in own])).any():
                low, high = (_narrow(self._by_period([p[end] for p in own])) for end in (0, 1))
                if high.max() > cap:
                    size_kw, high = Piece(low, high, size_kw).at(cap), high.clip(max=cap)
                rise = np.maximum(high - low, 0.0)
                pieces.append(Offers(low, rise, size_kw, np.zeros_like(size_kw)))
                firm_kw = firm_kw - size_kw
        shedding = None
        if firm_kw.max() > 0:
            price, size_kw = np.full((len(firm_kw), 1), cap), firm_kw.clip(0.0)
            shedding = Shedding(price, 0 * price, size_kw, np.zeros_like(size_kw))
        self._offers += [*pieces, *([shedding] if shedding else [])]
        self._devices.append((_narrow(least_kw), pieces, shedding))
        self._least_kw += least_kw
        if len(least_cost):
            self._least_cost += self._by_period(least_cost)
        return len(self._devices) - 1

    def add_reservoirs(self, terms: Reservoir, meter: Ints, held_kwh: Floats | None) -> slice:
        """Add a reservoir behind each of `meter`, and return their place among all reservoirs.

        Each term is a number, or has a column for each reservoir and perhaps a row for each period.
        `held_kwh` gives each copy a start of its own, unless it is NaN.
        """
        first, shape = sum(map(len, self._owners)), (self.periods, len(meter))
        if len(meter):
            whole = Reservoir._make(np.broadcast_to(np.asarray(t, float), shape).T for t in terms)
            rows = np.arange(len(meter)).repeat(self.copies)
            if held_kwh is None:
                self._parts.append(Reservoirs.of(whole, self._hours, self._price_cap).take(rows))
            else:
                whole = Reservoir._make(term[rows] for term in whole)
                np.copyto(whole.start_kwh[:, 0], held_kwh, where=~np.isnan(held_kwh))
                self._parts.append(Reservoirs.of(whole, self._hours, self._price_cap))
            self._owners.append((meter[:, None] * self.copies + np.arange(self.copies)).ravel())
        return slice(first, first + len(meter) * self.copies)

    def close(self) -> None:
        """Put all reservoirs into one planner."""
        if self._parts:
            self._reservoirs, self._parts = Reservoirs.join(self._parts), []
            self._owner = owner = np.concatenate(self._owners)
            places, shape = (owner, np.arange(len(owner))), (len(self._least_kw), len(owner))
            self._behind = sparse.csr_array((np.ones(len(owner)), places), shape=shape)

    def respond(self, price: Floats, pull: Floats, chosen: Bools | None) -> None:
        """Let every device answer `price`."""
        for part, rows, _ in self._chosen(chosen):
            part.respond(rows_of(price, rows), rows_of(pull, rows))

    def adjust(self, shift: Floats, chosen: Bools | None) -> None:
        """Let every device give `shift` times its range more, as far as it can."""
        for part, rows, _ in self._chosen(chosen):
            part.adjust(rows_of(shift, rows))

    def best_profit(
        self, price: Floats, chosen: Bools | None, choose: bool, zero: float = 0.0
    ) -> tuple[Floats, Bools]:
        """Return a bound on the profit at `price`, and who has just chosen directions."""
        profit = (self._least_kw * price - self._least_cost).sum(axis=1)
        chose = np.zeros(len(profit), bool)
        for part, rows, owner in self._chosen(chosen):
            if choose and isinstance(part, Reservoirs):
                own, wasting = part.choose_directions(rows_of(price, rows), zero)
                chose[owner[wasting]] = True
            else:
                own = part.best_profit(rows_of(price, rows))
            profit += np.bincount(owner, own, len(profit))
        return profit, chose

    def net_kw(self) -> Floats:
        """Return what each meter gives."""
        return self._total(self._least_kw, lambda planner: planner.kw)

    def cost(self) -> Floats:
        """Return each meter's cost per hour, less the value of its loads."""
        return self._total(self._least_cost, lambda planner: planner.cost)

    def range_kw(self) -> Floats:
        """Return how far each meter's power moves, at most, for a price that is off by the pull."""
        none = np.zeros_like(self._least_kw)
        return self._total(none, lambda planner: planner.range_kw, idle_too=True)

    def lacking_kwh(self) -> Floats:
        """Return what each meter's reservoirs stay short of their end states and lowest levels."""
        if self._reservoirs is None:
            return np.zeros(len(self._least_kw))
        return np.asarray(self._behind @ self._reservoirs.lacking_kw * self._hours)

    def lack_cost(self, skip: slice) -> Floats:
        """Return what that adds to each meter's cost, without the reservoirs in `skip`."""
        if self._reservoirs is None:
            return np.zeros(len(self._least_kw))
        cost = self._reservoirs.lack_cost * self._hours
        cost[skip] = 0.0
        return np.asarray(self._behind @ cost)

    def load_kw(self, skip: slice) -> tuple[Floats, Floats]:
        """Return what the devices but the reservoirs in `skip` take, and the load left unserved."""
        load_kw, unserved_kw = np.zeros((2, *self._least_kw.shape))
        for kw, shed_kw in map(self.offered_kw, range(len(self._devices))):
            load_kw -= kw.clip(max=0.0)
            unserved_kw += shed_kw
        if self._reservoirs is not None:
            kw = self._reservoirs.kw.clip(max=0.0)
            kw[skip] = 0.0
            load_kw -= self._behind @ kw
        return load_kw, unserved_kw

    def offered_kw(self, device: int) -> tuple[Floats, Floats]:
        """Return the schedule of a device that offers, and the load that it leaves unserved."""
        least_kw, pieces, shedding = self._devices[device]
        none = np.zeros_like(self._least_kw)
        shed_kw = shedding.kw if shedding else none
        return sum((piece.kw for piece in pieces), least_kw + shed_kw), shed_kw

    def reservoir_kw(self, rows: slice) -> Floats:
        """Return the schedules of some reservoirs."""
        if self._reservoirs is None:
            return np.zeros((0, self.periods))
        return self._reservoirs.take(rows).kw

    def left_kwh(self, rows: slice) -> Floats:
        """Return what some reservoirs hold after the last period."""
        return np.zeros(0) if self._reservoirs is None else self._reservoirs.take(rows).left_kwh

    def wear(self, rows: slice) -> Floats:
        """Return what each kWh that some reservoirs give costs them."""
        assert self._reservoirs is not None
        return self._reservoirs.wear[rows, 0]

    def _total(
        self, start: Floats, figure: Callable[[Planner], Floats], idle_too: bool = False
    ) -> Floats:
        total = start.copy()
        for offers in self._offers:
            if not isinstance(offers, Shedding) or offers.share.any() or idle_too:
                total += figure(offers)
        if self._reservoirs is not None:
            total += self._behind @ figure(self._reservoirs)
        return total

    def _chosen(self, chosen: Bools | None) -> Iterator[tuple[Planner, Any, Ints]]:
        """Yield each planner's chosen devices, with their rows as an index and as numbers."""
        everyone = np.arange(len(self._least_kw))
        planners: list[tuple[Planner, Any, Ints]] = [
            (o, slice(None), everyone) for o in self._offers
        ]
        if self._reservoirs is not None:
            planners.append((self._reservoirs, self._owner, self._owner))
        for planner, index, owner in planners:
            if chosen is None:
                yield planner, index, owner
            elif len(rows := np.flatnonzero(chosen[owner])):
                part = planner.take(rows)
                yield part, owner[rows], owner[rows]
                planner.put(rows, part)

    def _by_period(self, values: Sequence[Values]) -> Floats:
        table = np.empty((self.periods, self.meters))
        for period, value in enumerate(values):
            table[period] = value
        return table.T.repeat(self.copies, axis=0)


def _narrow(table: Floats) -> Floats:
    """Return one column for all periods, if they are alike."""
    return table[:, :1].copy() if (table == table[:, :1]).all() else table
