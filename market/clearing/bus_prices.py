"""Bus prices: the marginal cost of serving each bus, split into energy, loss and congestion."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # loads a subpackage when it is first used
from scipy.linalg import null_space

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.flow import FlowModel
from dermarket.market.clearing.interior import Optimum, least_cost
from dermarket.market.clearing.learned import Blocks

TOLERANCE = 1e-7  # of a balance relative to the load, and of a flow relative to its limit
AMPLE = 1e3  # times the load: no block or line is ever used that far
_AT_BOUND = 1e-6  # a block or line this close to an end of its range may be at it
_PREFER_SUPPLY = 1 + 1e-8  # an offer at the cap comes before leaving demand unserved


class NoScheduleError(Exception):
    """The grid has no state within its limits. The argument says why, if that is known."""


@dataclass(frozen=True, eq=False)
class GridState:
    """A balanced state of the grid within its limits, and the prices that support it."""

    used_kw: Floats  # of each block
    served_kw: Floats  # at each bus
    flow_kw: Floats
    price: Floats  # at each bus
    loss_factor: Floats  # what the reference bus must give for one more kW at each bus
    shadow_price: Floats  # what one more kW of a line's flow limit would save, per hour

    @property
    def congested(self) -> bool:
        """Whether a limit of the grid bears on the prices."""
        return bool(self.shadow_price.any())

    def scaled(self, factor: float) -> Self:
        """Return this schedule with every price multiplied by `factor`."""
        return replace(self, price=self.price * factor, shadow_price=self.shadow_price * factor)


def schedule(
    model: FlowModel, offers: Blocks, load_kw: Floats, firm_kw: Floats, price_cap: float
) -> GridState:
    """Serve `load_kw` from `offers`, which are owned by buses. Raise NoScheduleError if that fails.

    Of that, `firm_kw` has no offer to take less. It is left unserved where it would cost more than
    `price_cap`.
    """
    total_kw, count = float(load_kw.sum()), len(offers.owner)
    if not total_kw or not count:
        price = np.full(model.buses, price_cap if total_kw else 0.0)
        still = np.zeros(model.lines)
        return GridState(np.zeros(count), 0 * load_kw, still, price, np.ones(model.buses), still)
    blocks = with_unserved(offers, total_kw, firm_kw, price_cap)
    # Past 1/k, sending more into a line would bring less out of it.
    most_kw = np.minimum(model.most_flow_kw, 0.999 / np.maximum(model.k, 1 / (AMPLE * total_kw)))
    at_nodes = blocks._replace(owner=model.node[blocks.owner])
    unit = typical_price(offers, price_cap)
    optimum = least_cost(model, at_nodes, load_kw, most_kw, unit)
    if optimum is None:
        raise NoScheduleError
    used_kw = snap(optimum.used_kw, blocks.width_kw, total_kw)
    injection_kw = np.bincount(blocks.owner, used_kw, model.buses) - load_kw
    flow_kw = model.flows(injection_kw, optimum.flow_kw)
    balanced = abs(injection_kw.sum() - model.loss_kw(flow_kw).sum()) <= TOLERANCE * total_kw
    if not (balanced and (np.abs(flow_kw) <= most_kw * (1 + TOLERANCE)).all()):
        raise NoScheduleError
    served_kw = load_kw - np.bincount(blocks.owner[count:], used_kw[count:], model.buses)
    full = np.flatnonzero(np.abs(flow_kw) >= most_kw * (1 - _AT_BOUND))
    optimum = optimum._replace(used_kw=used_kw, flow_kw=flow_kw)
    price, loss_factor, shadow = _lowest_prices(model, blocks, optimum, full, served_kw, unit)
    return GridState(
        used_kw[:count], served_kw, flow_kw, price.clip(max=price_cap), loss_factor, shadow
    )


def typical_price(offers: Blocks, price_cap: float) -> float:
    """Return the price against which small differences in price are measured."""
    prices = np.abs(offers.last_price[offers.last_price != 0])
    return max(float(np.median(prices)), 1e-6 * float(prices.max())) if len(prices) else price_cap


def with_unserved(offers: Blocks, total_kw: float, load_kw: Floats, price_cap: float) -> Blocks:
    """Return the offers, cut to a size that can matter, and a block at the cap for each load."""
    bus, width_kw, first, last = offers
    share = np.minimum(1.0, AMPLE * total_kw / width_kw)
    offers = Blocks(bus, width_kw * share, first, first + (last - first) * share)
    loaded = np.flatnonzero(load_kw > 0)
    cap = np.full(len(loaded), price_cap * _PREFER_SUPPLY)
    return Blocks._make(map(np.append, offers, (loaded, load_kw[loaded], cap, cap)))


def snap(used_kw: Floats, width_kw: Floats, total_kw: float) -> Floats:
    """Put on its bound what an interior point leaves just short of it."""
    near_kw = np.minimum(_AT_BOUND * width_kw, 1e-9 * total_kw)
    return np.where(used_kw < near_kw, 0, np.where(used_kw > width_kw - near_kw, width_kw, used_kw))


def _lowest_prices(
    model: FlowModel, blocks: Blocks, optimum: Optimum, full: Ints, served_kw: Floats, unit: float
) -> tuple[Floats, Floats, Floats]:
    """Return the bus prices, the loss factors and the lines' shadow prices.

    The energy price and the shadow prices of the `full` lines give every bus's price. Blocks that
    are partly used normally fix them all. If not, buyers get the lowest that support the schedule.
    """
    used_kw, flow_kw, price, signed = optimum
    loss_factor, shifts = model.sensitivities(flow_kw, full)
    effects = np.column_stack([loss_factor, shifts * np.sign(flow_kw[full])])
    shadow = np.zeros(model.lines)
    shadow[full] = np.abs(signed[full])
    # Even a sliver that only covers the losses sets the price, or its DER would not supply it.
    empty, spent = used_kw <= 0, used_kw >= blocks.width_kw
    above = (np.where(spent, blocks.last_price, blocks.first_price) - price[blocks.owner]) / unit
    bill = served_kw @ effects / (served_kw.sum() or 1.0)
    change = unit * lowest_weights(
        effects[blocks.owner], above, empty, spent, shadow[full] / unit, bill
    )
    price = price + effects @ change
    shadow[full] += change[1:]
    return np.where(np.abs(price) < 1e-11 * unit, 0.0, price), loss_factor, shadow.clip(0)


def lowest_weights(
    effects: Floats, above: Floats, empty: Bools, spent: Bools, shadow: Floats, bill: Floats
) -> Floats:
    """Return the change in the energy price and the `shadow` prices that lowers the `bill` most.

    `effects` says how those move each block's price, and `above` is how much more it asks.
    """
    setters = effects[~empty & ~spent]
    free = null_space(np.linalg.qr(setters, mode="r"), 1e-9) if len(setters) else np.eye(len(bill))
    if free.size:
        rows = np.vstack([effects[empty], -effects[spent], -np.eye(len(bill))[1:]]) @ free
        room = np.concatenate([above[empty], -above[spent], shadow]).clip(0)
        best = scipy.optimize.linprog(
            bill @ free, rows, room, bounds=(None, None), options=_PRECISE
        )
        if best.success:
            return np.asarray(free @ best.x)
    return np.zeros(len(bill))


_PRECISE = {"primal_feasibility_tolerance": 1e-10}
