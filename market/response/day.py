"""An aggregator's plan for a day, as a mixed-integer linear program (Remuneration eq. 1).

Every array has a row for each period and a column for each resource.
"""

from typing import NamedTuple

import numpy as np
import scipy  # loads a subpackage when it is first used
from numpy.typing import NDArray
from scipy import sparse

from dermarket.grid.arrays import Floats
from dermarket.market.response.rules import DayRules

# Free shifting has many equally cheap plans. This cost per kWh picks one that moves the least.
_SHIFT_FRICTION = 1e-6
_COST_SCALE = 1e3  # lifts that friction well clear of the solver's tolerances
_DUST_KW = 1e-9


class Block(NamedTuple):
    """Power on offer at a price."""

    limit_kw: Floats
    price_per_kwh: Floats


class DayOffers(NamedTuple):
    """What the aggregator was offered. Curtailment is taken whole or not at all."""

    load_kw: Floats
    blocks: dict[str, Block]  # dg, regular, additional, reduction, curtailment, shift_out, shift_in

    def without_shifting(self) -> "DayOffers":
        """Return the same offers, with no load free to move."""
        nothing = Block(*np.zeros((2, *self.load_kw.shape)))
        return self._replace(blocks=self.blocks | {"shift_out": nothing, "shift_in": nothing})


class DaySchedule(NamedTuple):
    """The power taken from each block of offers, and from `unserved`, with what it costs."""

    kw: dict[str, Floats]
    cost_per_hour: dict[str, Floats]
    proven: bool  # whether the solver closed the gap in time

    def total_cost_per_hour(self, *names: str) -> float:
        """Return the cost of the blocks with those names, or of all, added over the periods."""
        return float(sum(self.cost_per_hour[name].sum() for name in names or self.kw))


class NoPlanError(Exception):
    """The solver stopped without any plan."""


def plan_day(offers: DayOffers, rules: DayRules) -> DaySchedule:
    """Return the cheapest way to balance every period, found by HiGHS.

    What a consumer shifts out of some periods it shifts into others of the same day. Which period
    feeds which changes neither cost nor balance, so only the sums out and in are variables.
    """
    load_kw = offers.load_kw.sum(axis=1, keepdims=True)
    unserved = Block(load_kw, np.full(load_kw.shape, rules.unserved_cost_per_kwh))
    blocks = offers.blocks | {"unserved": unserved}
    limit_kw = np.concatenate([block.limit_kw.ravel() for block in blocks.values()])
    price = np.concatenate([block.price_per_kwh.ravel() for block in blocks.values()])
    kind = np.repeat(list(blocks), [block.limit_kw.size for block in blocks.values()])
    whole = (kind == "curtailment") & (limit_kw > 0)
    unit_kw = np.where(whole, limit_kw, 1.0)  # a curtailment's variable is 0 or 1
    solution = scipy.optimize.milp(
        _COST_SCALE * unit_kw * (price + _SHIFT_FRICTION * (kind == "shift_out")),
        integrality=whole,
        bounds=scipy.optimize.Bounds(0, limit_kw / unit_kw),
        constraints=_balances(blocks, kind, unit_kw, load_kw.ravel()),
        options={"mip_rel_gap": rules.mip_gap, "time_limit": rules.max_seconds},
    )
    if solution.x is None:
        raise NoPlanError(solution.message)
    taken_kw = np.minimum(np.where(whole, solution.x.round(), solution.x) * unit_kw, limit_kw)
    taken_kw[taken_kw < _DUST_KW] = 0.0
    kw = {name: taken_kw[kind == name].reshape(b.limit_kw.shape) for name, b in blocks.items()}
    cost = {name: kw[name] * block.price_per_kwh for name, block in blocks.items()}
    return DaySchedule(kw, cost, solution.status == 0)


def _balances(
    blocks: dict[str, Block], kind: NDArray[np.str_], unit_kw: Floats, load_kw: Floats
) -> "scipy.optimize.LinearConstraint":
    """Return the balance of each period, and then that of each consumer's shifted energy."""
    places = [np.indices(block.limit_kw.shape).reshape(2, -1) for block in blocks.values()]
    period, member = np.concatenate(places, axis=1)
    sign_kw = np.where(kind == "shift_in", -unit_kw, unit_kw)
    shifts = np.flatnonzero((kind == "shift_in") | (kind == "shift_out"))
    rows = np.concatenate([period, len(load_kw) + member[shifts]])
    columns = np.concatenate([np.arange(len(kind)), shifts])
    sums_kw = np.concatenate([load_kw, np.zeros(blocks["shift_in"].limit_kw.shape[1])])
    matrix = sparse.csc_matrix((sign_kw[columns], (rows, columns)), (len(sums_kw), len(kind)))
    return scipy.optimize.LinearConstraint(matrix, sums_kw, sums_kw)
