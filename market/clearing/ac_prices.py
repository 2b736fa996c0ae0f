"""Bus prices under the AC power flow, split into energy, losses, congestion and voltage."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Complexes, Floats, Ints
from dermarket.grid.branch_flow import AcGrid, BranchFlow, LineFlows
from dermarket.market.clearing.bus_prices import (
    GridState,
    lowest_weights,
)
from dermarket.market.clearing.learned import Blocks
from dermarket.market.clearing.sequential import Controls, Iterate, NoSolutionError

CONFIRMED = 1e-6  # how closely the power flow must agree: in pu, in loading, and of the load
_BINDING = 1e-9


@dataclass(frozen=True, eq=False)
class AcGridState(GridState):
    """A state that the AC power flow has confirmed."""

    flows: LineFlows
    load_kvar: Floats  # at each bus
    given_kvar: Floats  # by the DERs there
    reactive_price: Floats
    congestion_price: Floats  # a part of the bus's price
    voltage_price: Floats  # another
    binding: list[int]  # the limits that have a price, first the one that sheds or costs most
    cut_kw: Floats | None = None  # of each load that its own plant serves, if any must be cut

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

    def capped(self, price_cap: float) -> Self:
        """Return this with no price above the cap. What is cut off comes from the limits' parts."""
        raised = np.maximum([self.congestion_price, self.voltage_price], 0.0)
        total = raised.sum(axis=0)
        cut = raised * (self.price - price_cap).clip(0, total) / (total + (total == 0))
        return replace(
            self,
            price=self.price.clip(max=price_cap),
            congestion_price=self.congestion_price - cut[0],
            voltage_price=self.voltage_price - cut[1],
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


def priced_state(
    equations: BranchFlow,
    controls: Controls,
    optimum: Iterate,
    flows: LineFlows,
    served_kw: Floats,
    kvar: tuple[Floats, Floats],
    unit: float,
    shed_kva: Complexes | None = None,  # at each bus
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
    blame = np.zeros(len(limits))
    if shed_kva is not None:
        shed = np.append(shed_kva.real, shed_kva.imag * ac.balanced)
        blame = (shed @ effects[: 2 * buses] * weights)[1:]
        blame *= blame > 1e-6 * unit * shed_kva.real.sum()
    return AcGridState(
        *(np.empty(0), served_kw, flow_kw, price, effects[:buses, 0], shadow, flows),
        load_kvar=kvar[0],
        given_kvar=kvar[1],
        reactive_price=effects[buses : 2 * buses] @ weights * ac.balanced,
        congestion_price=parts[:, 1:][:, of_lines].sum(axis=1),
        voltage_price=parts[:, 1:][:, ~of_lines].sum(axis=1),
        binding=limits[np.lexsort((-moved, -blame))][: np.count_nonzero(moved + blame)].tolist(),
    )


def _price_parts(
    equations: BranchFlow, controls: Controls, point: Iterate, served_kw: Floats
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
    if not error.infeasible or error.row >= equations.equalities + 2 * equations.ac.buses:
        return (
            f"No prices were found that keep {limit}. Reactive power may be what fills it. Widen "
            "the limit, or give a DER there a reactive_limit_kvar."
        )
    return (
        f"No plan was found that keeps {limit}, even with load shed and DERs curtailed. "
        "Widen the limit, or change grid.substation_voltage_pu."
    )
