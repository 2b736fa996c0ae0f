"""The messages by which a plan is delivered, and its meters are read."""

from typing import NamedTuple

from dermarket.grid.arrays import Floats, Values


class RollCall(NamedTuple):
    """Asks a DER that is in no plan whether it is back."""


class Present(NamedTuple):
    """Answers RollCall."""

    present: bool = True


class Preview(NamedTuple):
    """Asks what a DER would give under its plan, now that it knows its production."""

    period: int
    price_per_kwh: Values


class NetPower(NamedTuple):
    """Answers Preview."""

    net_kw: Values


class Follow(NamedTuple):
    """Tells a DER to deliver a period of its plan."""

    period: int
    price_per_kwh: Values
    export_price_per_kwh: float


class Metered(NamedTuple):
    """Answers Follow. All but the first is for the record."""

    net_kw: Values
    unplanned_kw: Values  # with its store idle, its EVs charging on arrival, and no curtailment
    load_kw: Values
    unserved_kw: Values
    value_per_hour: Values
    cost_per_hour: Values
    ev_unserved_kwh: Values  # in all sessions that have ended
    lack_cost: Values  # what a plan counts for the EVs and end states that fall short just now
    storage_kwh: Values
    production_kw: Values
    charge_kw: Values
    discharge_kw: Values
    stored_kwh: Values
    loss_kw: Values


class LoadsCall(NamedTuple):
    """Asks, for the record, how its loads fare in the plan that has just closed."""

    trial: bool


class PlannedLoads(NamedTuple):
    """Answers LoadsCall."""

    load_kw: Floats
    unserved_kw: Floats
