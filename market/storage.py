"""A store behind a DER's meter."""

from typing import NamedTuple

from dermarket.grid.arrays import Values, beyond_rounding, minimum


class StoreFlows(NamedTuple):
    """A store's period: mean power at its terminals, and its content at the end."""

    charge_kw: Values
    discharge_kw: Values
    stored_kwh: Values


class Storage(NamedTuple):
    """One store's limits, or as arrays those of many. A DER without one has `energy_kwh` 0."""

    energy_kwh: Values
    power_kw: Values  # at the terminals, in either direction
    efficiency: Values  # of the round trip; charging and discharging each keep its square root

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
