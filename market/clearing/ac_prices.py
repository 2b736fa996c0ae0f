"""Bus prices under the AC power flow, split into energy, losses, congestion and voltage."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Complexes, Floats, Ints
from dermarket.grid.branch_flow import AcGrid, BranchFlow, LineFlows
from dermarket.grid.network import join_buses
from dermarket.grid.power_flow import PowerFlow
from dermarket.market.clearing.bus_prices import (
    AMPLE,
    GridState,
    NoScheduleError,
    lowest_weights,
    snap,
    typical_price,
    with_unserved,
)
from dermarket.market.clearing.learned import Blocks
from dermarket.market.clearing.sequential import Controls, NoSolutionError, Point, minimise

CONFIRMED = 1e-6  # how closely the power flow must agree: in pu, in loading, and of the load
_BINDING = 1e-9


class ReactivePower(NamedTuple):
    """The reactive side of a period."""

    load_kvar: Floats  # at each bus, if no offer is used and all is served
    relief: Floats  # for each offer, the kvar that go with each kW of it
    firm_relief: Floats  # at each bus, those that go with each kW that is left unserved
    limit_kvar: Floats  # what the DERs at each bus can give or take


@dataclass(frozen=True, eq=False)
class AcGridState(GridState):
    """A state that the AC power flow has confirmed."""

    flows: LineFlows
    load_kvar: Floats  # at each bus
    given_kvar: Floats  # by the DERs there
    reactive_price: Floats
    congestion_price: Floats  # a part of the bus's price
    voltage_price: Floats  # another
    binding: list[int]  # the limits that have a price, the one that moves prices most first

    @property
    def congested(self) -> bool:
        """Whether a limit of the grid bears on the prices."""
        return bool(self.binding)

    def scaled(self, factor: float) -> Self:
        """Return this schedule with every price multiplied by `factor`."""
        return replace(
            super().scaled(factor),
            reactive_price=self.reactive_price * factor,
            congestion_price=self.congestion_price * factor,
            voltage_price=self.voltage_price * factor,
        )


def unsupplied(ac: AcGrid, less: Blocks, firm_kw: Floats, price_cap: float) -> AcGridState:
    """Return the state of a grid without supply, where all offers are to take `less`."""
    price = price_cap if firm_kw.any() else float(less.last_price.max(initial=0.0))
    none, still = np.zeros(ac.buses), np.zeros(ac.lines)
    kva = np.zeros(ac.lines, complex)
    flows = LineFlows(none + np.nan, kva, kva, still, ac.grid.loading(still), 0.0)
    served_kw = np.bincount(less.owner, less.width_kw, ac.buses).astype(float)
    state = less.width_kw, served_kw, still, none + price, none + 1, still
    return AcGridState(*state, flows, none, none, none, none, none, [])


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
    buses, count = ac.buses, len(offers.owner)
    total_kw = (
        float(load_kw.sum() + np.abs(reactive.load_kvar).sum()) + ac.data.shunt_size_kva or 1.0
    )
    blocks = with_unserved(offers, total_kw, firm_kw, price_cap)
    relief = np.append(reactive.relief, reactive.firm_relief[blocks.owner[count:]])
    equations, unit = BranchFlow(ac, total_kw / buses**0.5), typical_price(offers, price_cap)
    balanced = ac.balanced
    limit_kvar = np.minimum(reactive.limit_kvar * balanced, AMPLE * total_kw)
    controls, pool = _controls(
        equations, blocks, count, relief * balanced[blocks.owner], limit_kvar, unit
    )
    constant, y = np.zeros((2, equations.rows))
    constant[: 2 * buses] = np.append(load_kw, reactive.load_kvar * balanced) / equations.kw_unit
    y[:buses] = 1.0
    start = Point(np.append(equations.flat_start(), 0 * controls.cost), y)
    controls, point = _optimum(equations, constant, controls, start)

    state, chosen = np.split(point.x, [equations.size])
    used_kw = snap(
        (chosen / controls.upper)[pool] * blocks.width_kw, blocks.width_kw, total_kw / 100
    )
    served_kw = load_kw - np.bincount(blocks.owner[count:], used_kw[count:], buses)
    load_kvar = reactive.load_kvar - np.bincount(blocks.owner, used_kw * relief, buses)
    given_kvar, giving = np.zeros(buses), np.flatnonzero(limit_kvar)
    given_kvar[giving] = chosen[len(chosen) - len(giving) :] * equations.kw_unit
    flows = equations.flows(state)
    net_kw = load_kw - np.bincount(blocks.owner, used_kw, buses)
    _confirm(ac, power_flow, flows, net_kw + 1j * (load_kvar - given_kvar), total_kw)

    unit *= bool(load_kw.any() or used_kw.any())
    found = priced_state(
        equations, controls, point, flows, served_kw, (load_kvar, given_kvar), unit
    )
    return replace(found, used_kw=used_kw[:count], price=found.price.clip(max=price_cap))


def priced_state(
    equations: BranchFlow,
    controls: Controls,
    optimum: Point,
    flows: LineFlows,
    served_kw: Floats,
    kvar: tuple[Floats, Floats],
    unit: float,
) -> AcGridState:
    """Return `flows` with the prices of `optimum`. `kvar` are the loads' and the DERs'."""
    ac, buses = equations.ac, equations.ac.buses
    limits, effects, weights = _price_parts(equations, controls, optimum, served_kw)
    weights *= unit
    parts, of_lines = effects[:buses] * weights, limits >= 2 * buses
    price, shadow = parts.sum(axis=1), np.zeros(ac.lines)
    lines = np.tile(ac.rated, 2)[limits[of_lines] - 2 * buses]
    np.add.at(shadow, lines, weights[1:][of_lines] * equations.kw_unit / ac.grid.limit_kw[lines])
    sent_kw, received_kw = flows.sent_kva.real, flows.received_kva.real
    flow_kw = np.where(sent_kw + received_kw >= 0, sent_kw, received_kw)
    price = np.where(np.abs(price) < 1e-10 * unit, 0.0, price)
    moved = np.abs(parts[:, 1:]).max(axis=0, initial=0.0)
    return AcGridState(
        *(np.empty(0), served_kw, flow_kw, price, effects[:buses, 0], shadow, flows),
        load_kvar=kvar[0],
        given_kvar=kvar[1],
        reactive_price=effects[buses : 2 * buses] @ weights * ac.balanced,
        congestion_price=parts[:, 1:][:, of_lines].sum(axis=1),
        voltage_price=parts[:, 1:][:, ~of_lines].sum(axis=1),
        binding=limits[np.argsort(-moved, kind="stable")][: np.count_nonzero(moved)].tolist(),
    )


def _optimum(
    equations: BranchFlow, constant: Floats, controls: Controls, start: Point
) -> tuple[Controls, Point]:
    """Return the optimum, with the controls for which it is one.

    Where reactive power fills a line, no price of real power may clear it. Load is then shed for
    the sake of its reactive power too.
    """
    try:
        return controls, minimise(equations, constant, controls, start, equations.ac.slack)
    except NoSolutionError as error:
        own = controls.unpriced
        kept = ~controls.reserve[own.col]
        if error.infeasible or kept.all():
            raise NoScheduleError(reason(equations, error)) from None
    unpriced = sparse.coo_array((own.data[kept], (own.row[kept], own.col[kept])), own.shape)
    return _optimum(equations, constant, controls._replace(unpriced=unpriced), start)


def _controls(
    equations: BranchFlow,
    blocks: Blocks,
    offered: int,
    relief: Floats,
    limit_kvar: Floats,
    unit: float,
) -> tuple[Controls, Ints]:
    """Return the pools of equal blocks and then each bus's reactive power, and each block's pool.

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
    share, shape = width_kw / kw_unit / width[pool], (equations.rows, len(one) + len(giving))
    goes = np.flatnonzero(relief)
    unpriced = sparse.coo_array(
        (-(share * relief)[goes], (ac.buses + bus[goes], pool[goes])), shape
    )
    rows = np.concatenate([bus, ac.buses + giving, unpriced.row])
    columns = np.concatenate([pool, len(one) + np.arange(len(giving)), unpriced.col])
    data = np.concatenate([-share, -np.ones(len(giving)), unpriced.data])
    return Controls(
        cost=np.append(first[one] / unit, 0 * most),
        slope=np.append((last - first)[one] / unit / width, 0 * most),
        lower=np.append(0 * width, -most),
        upper=np.append(width, most),
        effect=sparse.coo_array((data, (rows, columns)), shape),
        unpriced=unpriced,
        reserve=np.append(one >= offered, np.zeros(len(giving), bool)),
    ), pool


def _price_parts(
    equations: BranchFlow, controls: Controls, point: Point, served_kw: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return the limits that bind, and the multipliers of the equalities as `effects @ weights`.

    The weights are the price at the slack, and then each of those limits' shadow price.
    """
    size, equalities, slack = equations.size, equations.equalities, equations.ac.slack
    state, chosen = np.split(point.x, [size])
    values, (rows, columns, data) = equations.linearise(state)
    slopes = sparse.csr_array((data, (rows, columns)), (equations.rows, size))
    limits = np.flatnonzero((values[equalities:] > -_BINDING) | (point.y[equalities:] > _BINDING))
    causes, others = np.append(slack, equalities + limits), np.delete(np.arange(equalities), slack)
    effects = np.zeros((equalities, len(causes)))
    effects[slack, 0] = 1.0
    effects[others] = -splu(slopes[others].T).solve(slopes[causes].T.toarray())
    weights = point.y[causes]
    paid = -((controls.effect - controls.unpriced).tocsr()[:equalities].T @ effects)
    near = _BINDING * np.minimum(controls.upper, 0.1)
    weights = weights + lowest_weights(
        paid,
        controls.cost + controls.slope * chosen - paid @ weights,
        *(chosen <= controls.lower + near, chosen >= controls.upper - near, weights[1:]),
        served_kw @ effects[: len(served_kw)] / (served_kw.sum() or 1.0),
    )
    weights[1:] *= weights[1:] > 1e-10 * max(1.0, np.abs(weights).max())
    return limits, effects, weights


def reason(equations: BranchFlow, error: NoSolutionError) -> str:
    """Return for the user why no plan was found."""
    if error.row is None:
        return "The search for an AC power flow within the limits did not converge."
    if error.row < equations.equalities:
        return "The supply does not cover what the grid itself draws. Add supply, or an upstream."
    limit = equations.ac.limit_name(error.row - equations.equalities)
    if not error.infeasible:
        return (
            f"No prices were found that keep {limit}. Reactive power may be what fills it. Widen "
            "the limit, or give a DER there a reactive_limit_kvar."
        )
    return (
        f"No plan was found that keeps {limit}, even with load shed and DERs curtailed. "
        "Widen the limit, or change grid.substation_voltage_pu."
    )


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
