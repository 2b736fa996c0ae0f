"""A store behind a DER's meter."""

from typing import NamedTuple

from dermarket.grid.arrays import Values, beyond_rounding, minimum


class StoreFlows(NamedTuple):
    """A store's period: mean power at its terminals, and its content at the end."""

    charge_kw: Values
    discharge_kw: Values
    stored_kwh: Values


class Reservoir(NamedTuple):
    """Energy that a device carries from period to period, for a mechanism that plans.

    In a period the level becomes retention · level + (charge_efficiency · charging − discharging /
    discharge_efficiency − drawn_kw) · hours. A term is a number, or has a row for each period.
    """

    start_kwh: Values
    highest_kwh: Values
    charge_kw: Values  # the most that it takes at the meter
    discharge_kw: Values = 0.0
    lowest_kwh: Values = 0.0
    end_kwh: Values = 0.0  # the least after the last period
    charge_efficiency: Values = 1.0
    discharge_efficiency: Values = 1.0
    drawn_kw: Values = 0.0  # what leaves it other than through the meter
    retention: Values = 1.0
    wear_per_kwh: Values = 0.0  # on what it gives at the meter


class Storage(NamedTuple):
    """One store's limits, or as arrays those of many. A DER without one has `energy_kwh` 0."""

    energy_kwh: Values
    power_kw: Values  # at the terminals, in either direction
    efficiency: Values  # of the round trip; charging and discharging each keep its square root
    end_kwh: Values = 0.0  # the least at the end of a plan
    wear_per_kwh: Values = 0.0  # on what it gives under a plan

    def reservoir(self, stored_kwh: Values) -> Reservoir:
        """Return its terms for a plan that starts from `stored_kwh`."""
        kept, power_kw = self.efficiency**0.5, self.power_kw
        return Reservoir(
            *(stored_kwh, self.energy_kwh, power_kw, power_kw),
            end_kwh=self.end_kwh,
            charge_efficiency=kept,
            discharge_efficiency=kept,
            wear_per_kwh=self.wear_per_kwh,
        )

    def can_give_kw(self, stored_kwh: Values, hours: float) -> Values:
        """Return the most power that it can give for a whole period."""
        stored_kwh = beyond_rounding(stored_kwh, self.energy_kwh)
        return minimum(self.power_kw, stored_kwh * self.efficiency**0.5 / hours)

    def flows(self, stored_kwh: Values, surplus_kw: Values, hours: float) -> StoreFlows:
        """Take in what fits of a surplus, or give what it can towards a negative one."""
        kept = self.efficiency**0.5
        room_kw = minimum(self.power_kw, (self.energy_kwh - stored_kwh) / (kept * hours))
        charge_kw = minimum(surplus_kw, room_kw)
        discharge_kw = minimum(-surplus_kw, self.can_give_kw(stored_kwh, hours))
        charge_kw, discharge_kw = (
            beyond_rounding(kw, self.energy_kwh / hours) for kw in (charge_kw, discharge_kw)
        )
        after_kwh = stored_kwh + (charge_kw * kept - discharge_kw / kept) * hours
        after_kwh = beyond_rounding(minimum(after_kwh, self.energy_kwh), self.energy_kwh)
        return StoreFlows(charge_kw, discharge_kw, after_kwh)

    def mixed_loss(self, loss_per_kwh: Values, flows: StoreFlows, hours: float) -> Values:
        """Return what the round trip has lost for each kWh that it can give, after `flows`."""
        charge_kw, _, stored_kwh = flows
        fresh = charge_kw * hours * self.efficiency**0.5 / (stored_kwh + (stored_kwh == 0))
        return (1 - fresh) * loss_per_kwh + fresh * (1 / self.efficiency - 1)
