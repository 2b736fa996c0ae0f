"""The cheapest schedule of a period's offers that an AC power flow confirms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dermarket.grid.arrays import Bools, Complexes, Floats, Ints, beyond_rounding
from dermarket.grid.branch_flow import AcGrid, BranchFlow, LineFlows
from dermarket.grid.network import join_buses
from dermarket.grid.power_flow import PowerFlow
from dermarket.market.clearing.ac_prices import CONFIRMED, AcGridState, priced_state, reason
from dermarket.market.clearing.bus_prices import (
    AMPLE,
    NoScheduleError,
    snap,
    typical_price,
    with_unserved,
)
from dermarket.market.clearing.learned import Blocks
from dermarket.market.clearing.sequential import Controls, Iterate, NoSolutionError, minimise

_MOST_PASSES = 40


class OwnLoads(NamedTuple):
    """Loads that a plant behind the same meter serves. The grid carries only their kvar."""

    bus: Ints
    kw: Floats
    kvar_per_kw: Floats


class ReactivePower(NamedTuple):
    """The reactive side of a period."""

    load_kvar: Floats  # at each bus, if no offer is used and all is served
    relief: Floats  # for each offer, the kvar that go with each kW of it
    less: Bools  # whether it is to take less
    shed_relief: Floats  # then the kvar that go with each kW of that load, if it is shed instead
    firm_kvar: Floats  # at each bus, those of the load that has no such offer
    limit_kvar: Floats  # what the DERs at each bus can give or take
    own: OwnLoads


class _AcPlan(NamedTuple):
    controls: Controls
    optimum: Iterate
    used_kw: Floats  # of each offer
    shed_kva: Complexes  # at each bus
    cut_kw: Floats  # of each own load


def ac_schedule(
    ac: AcGrid,
    power_flow: PowerFlow,
    offers: Blocks,
    load_kw: Floats,
    firm_kw: Floats,
    reactive: ReactivePower,
    price_cap: float,
) -> AcGridState:
    """Serve `load_kw` as `schedule` does, or raise a NoScheduleError that says what prevents it."""
    period = _AcPeriod(ac, offers, load_kw, firm_kw, reactive, price_cap)
    equations, buses = period.equations, ac.buses
    try:
        controls, optimum, used_kw, shed_kva, cut_kw = period.plan()
    except NoSolutionError as error:
        raise NoScheduleError(reason(equations, error)) from None
    served_kw = load_kw - shed_kva.real
    load_kvar = period.load_kvar(used_kw) - shed_kva.imag
    given_kvar, giving = np.zeros(buses), np.flatnonzero(period.limit_kvar)
    given_kvar[giving] = optimum.x[len(optimum.x) - len(giving) :] * equations.kw_unit
    flows = equations.flows(optimum.x[: equations.size])
    net_kw = served_kw - np.bincount(offers.owner, used_kw, buses)
    _confirm(ac, power_flow, flows, net_kw + 1j * (load_kvar - given_kvar), period.total_kw)

    unit, kvar = period.unit * bool(load_kw.any() or used_kw.any()), (load_kvar, given_kvar)
    found = priced_state(equations, controls, optimum, flows, served_kw, kvar, unit, shed_kva)
    found = replace(found, used_kw=used_kw, cut_kw=cut_kw if cut_kw.any() else None)
    return found.capped(price_cap)


class _AcPeriod:
    """A period's offers and loads as an optimal power flow."""

    def __init__(
        self,
        ac: AcGrid,
        offers: Blocks,
        load_kw: Floats,
        firm_kw: Floats,
        reactive: ReactivePower,
        price_cap: float,
    ) -> None:
        self._ac, self._offers, self._reactive, self._cap = ac, offers, reactive, price_cap
        self._load_kw, self._firm_kw = load_kw, firm_kw
        drawn_kva = float(load_kw.sum() + np.abs(reactive.load_kvar).sum())
        self.total_kw = drawn_kva + ac.data.shunt_size_kva or 1.0
        self.equations = BranchFlow(ac, self.total_kw / ac.buses**0.5)
        self.unit = typical_price(offers, price_cap)
        self.limit_kvar = np.minimum(reactive.limit_kvar * ac.balanced, AMPLE * self.total_kw)

    def load_kvar(self, used_kw: Floats) -> Floats:
        """Return what each bus's loads draw if so much of each offer is used, and none is shed."""
        return self._reactive.load_kvar - self._at_buses(used_kw * self._reactive.relief)

    def plan(self) -> _AcPlan:
        """Return the plan in which every load answers its price, or else one that sheds some.

        The last resort is to cut loads that their own plants serve, and those plants with them.
        """
        reactive = self._reactive
        try:
            return self._solve(self._firm_kw + 1j * reactive.firm_kvar, 0 * reactive.own.kw)
        except NoSolutionError:
            drawing = reactive.relief.any() or reactive.firm_kvar.any()
            if drawing and (plan := self._with_rationing(0 * reactive.own.kw)):
                return plan
            if reactive.own.kw.any() and (plan := self._with_rationing(reactive.own.kw)):
                return plan
            raise

    def _with_rationing(self, own_kw: Floats) -> _AcPlan | None:
        """Return a plan that sheds load for the sake of its reactive power too, if one is found.

        Where reactive power fills a line, no price of real power may clear it. All who still want
        power at a bus are then cut alike. Each pass takes what they want from those before it.
        """
        reactive, width_kw = self._reactive, self._offers.width_kw
        matters = reactive.less | (reactive.relief != 0)
        assumed_kw, last_kw, share = 0 * width_kw, 0 * width_kw, 1.0
        for _ in range(_MOST_PASSES):
            left_kw = beyond_rounding(width_kw - assumed_kw, width_kw) * reactive.less
            wanted_kvar = reactive.firm_kvar + self._at_buses(left_kw * reactive.shed_relief)
            wanted_kva = self._firm_kw + self._at_buses(left_kw) + 1j * wanted_kvar
            try:
                plan = self._solve(wanted_kva, own_kw, assumed_kw)
            except NoSolutionError:
                return None
            off_kw = (plan.used_kw - assumed_kw) * matters
            if np.abs(off_kw).sum() <= 1e-10 * self.total_kw:
                return plan
            change = last_kw - off_kw
            if np.abs(change).sum() < 1e-3 * np.abs(off_kw).sum():  # it only creeps
                share *= 2
            elif last_kw.any():  # Aitken's relaxation
                share = float(np.clip(share * (last_kw @ change) / (change @ change), 0.05, 1.5))
            assumed_kw, last_kw = (assumed_kw + share * off_kw).clip(0, width_kw), off_kw
        return None

    def _solve(
        self, firm_kva: Complexes, own_kw: Floats, assumed_kw: Floats | None = None
    ) -> _AcPlan:
        """Return the optimum in which `firm_kva` may be shed, and `own_kw` cut, at the cap.

        Reactive power follows the offers unpriced, or else is that of the `assumed_kw` of each.
        """
        equations, buses, count = self.equations, self._ac.buses, len(self._offers.owner)
        blocks = with_unserved(self._offers, self.total_kw, firm_kva.real, self._cap)
        at, follows = blocks.owner[count:], assumed_kw is None
        per_kw = firm_kva.imag[at] / firm_kva.real[at]
        relief = (
            np.append(self._reactive.relief * follows, per_kw) * self._ac.balanced[blocks.owner]
        )
        cut = np.flatnonzero(own_kw * self._ac.balanced[self._reactive.own.bus])
        own = OwnLoads._make(column[cut] for column in self._reactive.own)
        kvar = own, self.limit_kvar
        controls, pool = _controls(equations, blocks, count, relief, *kvar, self._cap, self.unit)
        load_kvar = self._reactive.load_kvar
        if assumed_kw is not None:
            controls = controls._replace(unpriced=sparse.coo_array(controls.effect.shape))
            load_kvar = self.load_kvar(assumed_kw)
        constant, y = np.zeros((2, equations.rows))
        constant[: 2 * buses] = np.append(self._load_kw, load_kvar * self._ac.balanced)
        y[:buses] = 1.0
        start = Iterate(np.append(equations.flat_start(), 0 * controls.cost), y)
        optimum = minimise(equations, constant / equations.kw_unit, controls, start, self._ac.slack)
        share = (optimum.x[equations.size :] / controls.upper)[pool]
        width_kw, cut_kw = np.append(blocks.width_kw, own.kw), 0 * own_kw
        taken_kw = snap(share * width_kw, width_kw, self.total_kw / 100)
        used_kw, shed_kw, cut_kw[cut] = np.split(taken_kw, [count, len(blocks.owner)])
        shed_kva = np.zeros(buses, complex)
        np.add.at(shed_kva.imag, own.bus, cut_kw[cut] * own.kvar_per_kw)
        shed_kva[at] += shed_kw * (1 + 1j * per_kw)
        return _AcPlan(controls, optimum, used_kw, shed_kva, cut_kw)

    def _at_buses(self, of_offers: Floats) -> Floats:
        return np.bincount(self._offers.owner, of_offers, self._ac.buses).astype(float)


def _controls(
    equations: BranchFlow,
    blocks: Blocks,
    offered: int,
    relief: Floats,
    own: OwnLoads,
    limit_kvar: Floats,
    price_cap: float,
    unit: float,
) -> tuple[Controls, Ints]:
    """Return the controls, and the number of each block's and then of each `own` load's.

    They are the pools of equal blocks, the cuts of `own` loads, and each bus's reactive power.

    Blocks at one place and price are used in proportion to their widths. A load answers the price
    of real power alone, so the reactive power that it gives up has no say in its use.
    """
    ac, kw_unit, grid = equations.ac, equations.kw_unit, equations.ac.grid
    free = (ac.z == 0) & np.isinf(grid.limit_kw) & (ac.data.lines.ratio == 1)
    node = join_buses(ac.buses, grid.from_bus[free], grid.to_bus[free])
    bus, width_kw, first, last = blocks
    keys = np.column_stack([node[bus], first, last])
    _, one, pool = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    pool, giving = pool.ravel(), np.flatnonzero(limit_kvar)
    width, most = np.bincount(pool, width_kw) / kw_unit, limit_kvar[giving] / kw_unit
    kvar_bus, none = np.append(own.bus, giving), np.zeros(len(own.bus) + len(giving))
    share, shape = width_kw / kw_unit / width[pool], (equations.rows, len(one) + len(none))
    goes = np.flatnonzero(relief)
    unpriced = sparse.coo_array(
        (-(share * relief)[goes], (ac.buses + bus[goes], pool[goes])), shape
    )
    rows = np.concatenate([bus, ac.buses + kvar_bus, unpriced.row])
    columns = np.concatenate([pool, len(one) + np.arange(len(none)), unpriced.col])
    data = np.concatenate([-share, -own.kvar_per_kw, -np.ones(len(giving)), unpriced.data])
    return Controls(
        cost=np.concatenate([first[one], 0 * own.kw + price_cap, 0 * most]) / unit,
        slope=np.append((last - first)[one] / unit / width, none),
        lower=np.concatenate([0 * width, 0 * own.kw, -most]),
        upper=np.concatenate([width, own.kw / kw_unit, most]),
        effect=sparse.coo_array((data, (rows, columns)), shape),
        unpriced=unpriced,
        reserve=np.append(one >= offered, none > 0),
    ), np.append(pool, len(one) + np.arange(len(own.bus)))


def _confirm(
    ac: AcGrid, power_flow: PowerFlow, flows: LineFlows, load_kva: Complexes, total_kw: float
) -> None:
    """Refuse a plan unless a separate power flow balances, and finds its voltages and loadings."""
    solved = power_flow.solve(load_kva)
    if solved is None:
        raise NoScheduleError("The AC power flow found no solution for the operator's plan.")
    low, high = ac.low_pu - solved.voltage_pu, solved.voltage_pu - ac.high_pu
    excess = np.concatenate([low, high, np.nan_to_num(solved.loading[ac.rated]) - 1])
    if excess.max() > CONFIRMED:
        limit = ac.limit_name(int(excess.argmax()))
        raise NoScheduleError(f"In the AC power flow, the operator's plan passes {limit}.")
    apart_pu = np.abs(solved.voltage_pu - flows.voltage_pu)
    if apart_pu.max() > CONFIRMED or abs(solved.lacking_kw) > CONFIRMED * max(total_kw, 100.0):
        raise NoScheduleError(
            f"The AC power flow does not confirm the operator's plan: it differs by "
            f"{solved.lacking_kw:.3g} kW, and by {apart_pu.max():.3g} pu at bus "
            f"{ac.grid.buses[int(apart_pu.argmax())]}."
        )
