"""The planner for whatever carries energy from period to period: batteries, EVs, stores of heat."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError
from dermarket.market.clearing.day_plans.directions import best_directions
from dermarket.market.clearing.day_plans.levels import END, find_values, flows
from dermarket.market.clearing.day_plans.planner import Planner, rows_of
from dermarket.market.storage import Reservoir

_BLOCK = 16_384  # periods of all reservoirs that are solved at once, so as to stay in the cache
_END_WEIGHT = 30.0  # how much more freely the last column moves than a period
LACK_SHARE = 0.99  # of the price cap: what a kWh costs that is lacking at the end


@dataclass(eq=False)
class Reservoirs(Planner):
    """Levels are in kW × periods against the start, scaled up by what standing would have lost.

    A last column follows the periods. In it a reservoir gives away what it has beyond its end
    state, or buys what it lacks at just under the price cap. So every horizon has a plan.
    Arrays with a middle axis of two are for charging and discharging, or lowest and highest.
    """

    limit_kw: Floats
    gain: Floats  # what a kW adds to the level, and what it takes
    bounds: Floats
    weight_kw: Floats
    wear: Floats
    end_price: Floats
    idle_kwh: Floats  # what it would hold after the last period, had it stood still
    unit_kwh: Floats  # what a unit of the level adds to that
    power_kw: Floats
    value: Floats  # of a unit of the level
    touches: NDArray[np.int8]
    short_kw: Floats  # by which even full power misses the lowest level
    wasteful: Bools  # the periods in which charging and discharging at once has paid
    barred_kw: Floats  # the limit of a direction that it has given up, and may yet return to

    @classmethod
    def of(cls, terms: Reservoir, hours: float, price_cap: float) -> Self:
        """Return idle reservoirs, from terms that each have a row for each and all periods."""
        rows, periods = terms.charge_kw.shape
        kept = terms.retention.cumprod(axis=1)
        if kept.min() < 1e-7:
            raise InputError(
                "a device's Reservoir keeps next to nothing over the horizon. Raise its retention, "
                "or lower market.horizon_periods."
            )
        idle = terms.start_kwh[:, :1] / hours - (terms.drawn_kw / kept).cumsum(axis=1)
        limit_kw, bounds = np.zeros((2, rows, 2, periods + 1))
        gain = np.ones((rows, 2, periods + 1))
        gain[:, 0, :-1] = terms.charge_efficiency / kept
        gain[:, 1, :-1] = 1 / (terms.discharge_efficiency * kept)
        low, high = bounds[:, 0, :-1], bounds[:, 1, :-1]
        low[:], high[:] = (
            kwh / hours / kept - idle for kwh in (terms.lowest_kwh, terms.highest_kwh)
        )
        wanted = low.copy()
        # Bounds that cannot be reached give way, which `short_kw` reports.
        up = (terms.charge_kw * gain[:, 0, :-1]).cumsum(axis=1)
        down = (terms.discharge_kw * gain[:, 1, :-1]).cumsum(axis=1)
        high[:] = np.maximum(high, np.maximum.accumulate(np.maximum(low + down, 0), axis=1) - down)
        high[:] = np.minimum.accumulate(np.minimum(high - up, 0), axis=1) + up
        low[:] = np.maximum.accumulate(np.maximum(np.minimum(low, high) + down, 0), axis=1) - down
        before = np.pad(bounds[:, :, :-2], ((0, 0), (0, 0), (1, 0)))
        limit_kw[:, 0, :-1] = np.minimum(terms.charge_kw, (high - before[:, 0]) / gain[:, 0, :-1])
        limit_kw[:, 1, :-1] = np.minimum(terms.discharge_kw, (before[:, 1] - low) / gain[:, 1, :-1])
        end = np.maximum(terms.end_kwh[:, -1] / hours / kept[:, -1] - idle[:, -1], low[:, -1])
        bounds[:, :, -1] = end[:, None]
        gain[:, :, -1] = gain[:, :1, -2]
        limit_kw[:, :, -1] = np.c_[end - low[:, -1], high[:, -1] - end] / gain[:, :, -1]
        weight_kw = limit_kw.clip(0.0, out=limit_kw).max(axis=1)
        weight_kw[:, -1] = _END_WEIGHT * weight_kw.max(axis=1)
        wear = terms.wear_per_kwh[:, :1]
        worth = np.maximum(price_cap - wear, 0) * gain[:, 0, -2:-1] / gain[:, 1, -2:-1]
        end_price = LACK_SHARE * np.where(terms.discharge_kw.any(axis=1)[:, None], worth, price_cap)
        touches = np.zeros((rows, periods + 1), np.int8)
        touches[:, -1] = END
        short_kw = ((wanted - low) * kept).max(axis=1).clip(0.0)
        state = np.zeros_like(limit_kw), np.zeros_like(weight_kw), touches
        unit_kwh = kept[:, -1] * hours
        fixed = limit_kw, gain, bounds, weight_kw, wear.copy(), end_price
        unchosen = np.zeros(touches.shape, bool), np.zeros(touches.shape)
        at_end = idle[:, -1] * unit_kwh, unit_kwh
        return cls(*fixed, *at_end, *state, short_kw, *unchosen)

    def respond(self, price: Floats, pull: Floats) -> None:
        """Take the step exactly. Where wasting energy pays, it may charge and discharge at once."""
        size = max(_BLOCK // self.value.shape[1], 1)
        for first in range(0, len(self.value), size):
            rows = slice(first, first + size)
            self.take(rows)._respond(rows_of(price, rows), rows_of(pull, rows))

    def _respond(self, price: Floats, pull: Floats) -> None:
        pull = np.concatenate([pull, pull[:, -1:]], axis=1)
        last = self.power_kw
        # Pulling each way towards the net power makes the two one variable.
        anchor = last - last[:, ::-1]
        if self.value.min() < 0:
            pays = self.value * (self.gain[:, 1] - self.gain[:, 0]) + self.wear < -1e-9
            self.wasteful |= pays & self.limit_kw.all(axis=1)
        if self.wasteful.any():
            # There they are two for good, each with half the range. Else the rounds could cycle.
            anchor = np.where(self.wasteful[:, None], last, anchor)
            pull = pull * (1 + self.wasteful)
        self._move(anchor, self._prices(price), pull, self.limit_kw, self.value)

    def adjust(self, shift: Floats) -> None:
        """Keep one direction in each period, and buy no more of the end state than before."""
        self._net()
        shift = np.broadcast_to(np.pad(shift, ((0, 0), (0, 1))), self.value.shape)
        net_kw = self.power_kw[:, 1] - self.power_kw[:, 0]
        gives = np.where(np.abs(net_kw) > 1e-9 * self.weight_kw, net_kw, shift) > 0
        limit_kw = self.limit_kw * np.stack([~gives, gives], axis=1)
        limit_kw[:, 0, -1], limit_kw[:, 1, -1] = self.power_kw[:, 0, -1], self.limit_kw[:, 1, -1]
        anchor = np.stack([-net_kw, net_kw], axis=1)
        self._move(anchor, shift[:, None], np.ones((1, 1)), limit_kw, np.zeros_like(self.value))

    def choose_directions(self, price: Floats, zero: float) -> tuple[Floats, Bools]:
        """Give one direction to each period of a negative price, where it now has both.

        Prices from -`zero` up count as 0. Return a bound on each one's profit that allows only one
        direction at a time, and who chose.
        """
        profit, prices = self.best_profit(price), self._prices(price)
        both = self.power_kw.min(axis=1) > 1e-6 * self.weight_kw
        pays = prices[:, 0] < -zero
        both[:, -1] = False
        wasting, turned = both.any(axis=1), self._turn_where_idle(price, zero)
        for row in np.flatnonzero(wasting).tolist():
            limit_kw, gain = self.limit_kw[row], self.gain[row]
            either = pays[row] & limit_kw.all(axis=0)
            if (either & both[row]).any():
                most, charges = best_directions(
                    prices[row], limit_kw, gain, self.bounds[row], either
                )
                profit[row] = min(profit[row], most)
            else:  # A price of 0 favours no direction, but the others count on its level.
                either = both[row]
                charges = np.greater(*(self.power_kw[row] * gain)[:, either])
            self.barred_kw[row, either] = np.where(charges, *limit_kw[::-1, either])
            limit_kw[:, either] *= [charges, ~charges]
            self.touches[row, :-1], self.wasteful[row, either] = 0, False
        np.minimum(self.power_kw, self.limit_kw, out=self.power_kw)
        return profit, wasting | turned

    def _turn_where_idle(self, price: Floats, zero: float) -> Bools:
        """Swap a chosen direction that lies unused for one that pays, once. Return who did.

        The choice took the prices as given, and has since moved them. The schedule stays possible,
        so a swap cannot make the plan dearer.
        """
        idle = (self.barred_kw > 0) & (self.power_kw.max(axis=1) <= 1e-6 * self.weight_kw)
        opens = idle[:, None] & (self.limit_kw == 0) & (self._margins(price) > zero)
        turns = opens.any(axis=1)
        np.copyto(self.limit_kw, opens * self.barred_kw[:, None], where=turns[:, None])
        self.barred_kw[turns] = 0.0
        return np.asarray(turns.any(axis=1))

    def best_profit(self, price: Floats) -> Floats:
        """Return the profit if it could trade its level at `value` (a Lagrangian bound)."""
        margin = self._margins(price)
        trading = np.einsum("rwt,rwt->r", margin.clip(0.0, out=margin), self.limit_kw)
        rise = np.diff(self.value, append=0.0)
        holding = rise * np.where(rise > 0, self.bounds[:, 1], self.bounds[:, 0])
        return np.asarray(trading + holding.sum(axis=1))

    @property
    def kw(self) -> Floats:
        """Discharging less charging."""
        return self.power_kw[:, 1, :-1] - self.power_kw[:, 0, :-1]

    @property
    def cost(self) -> Floats:
        """The wear, and in the last period the price of what the end state lacks."""
        cost = self.wear * self.power_kw[:, 1, :-1]
        cost[:, -1] += self.lack_cost
        return cost

    @property
    def lack_cost(self) -> Floats:
        """The price of what the end state lacks, as a cost per hour for one period."""
        return self.end_price[:, 0] * self.power_kw[:, 0, -1]

    @property
    def range_kw(self) -> Floats:
        """The larger of its two limits."""
        return self.weight_kw[:, :-1]

    @property
    def left_kwh(self) -> Floats:
        """What each holds after the last period."""
        charged, drained = (self.power_kw * self.gain)[:, :, :-1].sum(axis=2).T
        return np.asarray(self.idle_kwh + self.unit_kwh * (charged - drained)).clip(0.0)

    @property
    def lacking_kw(self) -> Floats:
        """What each one's schedule leaves it short of, as power for one period."""
        lacking_kw = self.power_kw[:, 0, -1] + self.short_kw
        return np.asarray(lacking_kw * (lacking_kw > 1e-7 * self.weight_kw[:, -1]))

    def _margins(self, price: Floats) -> Floats:
        """Return what a kW of charging and of discharging earns, with the level at `value`."""
        margin = self.value[:, None] * self.gain - self._prices(price)
        margin[:, 1] *= -1
        return margin

    def _prices(self, price: Floats) -> Floats:
        """Return what charging costs and discharging earns, with the last column."""
        prices = np.empty_like(self.limit_kw)
        prices[:, 0, :-1], prices[:, 1, :-1] = price, price - self.wear
        prices[:, 0, -1], prices[:, 1, -1] = self.end_price[:, 0], 0.0
        return prices

    def _move(
        self, anchor: Floats, prices: Floats, pull: Floats, limit_kw: Floats, value: Floats
    ) -> None:
        """Trade at `prices`, with a pull towards `anchor`."""
        stiffness = pull / np.where(self.weight_kw > 0, self.weight_kw, 1.0)
        gain, limit_kw = self.gain.swapaxes(0, 1), limit_kw.swapaxes(0, 1)
        ramps = np.empty((6, *value.shape))
        np.multiply(anchor.swapaxes(0, 1), stiffness, out=ramps[:2])
        ramps[0] *= -1
        ramps[:2] += prices.swapaxes(0, 1)
        ramps[:2] /= gain
        per_kw = stiffness / gain
        np.multiply(limit_kw, per_kw, out=ramps[2:4])
        np.divide(gain, per_kw, out=ramps[4:])
        ramps[4:] *= limit_kw > 0
        flat, bounds = ramps.reshape(6, -1), self.bounds.swapaxes(0, 1).reshape(2, -1)
        tolerance = (1e-12 * self.weight_kw[:, -1] * gain[0, :, -1] + 1e-100).repeat(value.shape[1])
        find_values(flat, bounds, tolerance, self.touches.reshape(-1), value.reshape(-1))
        power_kw = flows(flat, value.reshape(-1)).reshape(gain.shape) / gain
        np.minimum(power_kw, limit_kw, out=self.power_kw.swapaxes(0, 1))

    def _net(self) -> None:
        """Replace charging and discharging at once by the one that moves the level as much."""
        moved = self.power_kw * self.gain
        self.power_kw[:] = np.maximum(moved - moved[:, ::-1], 0.0) / self.gain
