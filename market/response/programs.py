"""A consumer's answer to the prices of the two programs (Programs eqs. 3 and 12 to 16).

With the elasticity of eq. 16 put into eq. 3, a reduction r under real-time pricing costs
−C(1/ε − 1)·r + C·r²/(εP), which is convex. The incentive program's cost is linear.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats, Values
from dermarket.market.response.members import ProgramTerms
from dermarket.market.response.rules import VppRules

_ROUNDING = 1 + 1e-13


class Flexibility(NamedTuple):
    """What one consumer, or each of many, can give in one period."""

    load_kw: Values
    idr_kw: Values
    idr_price_per_kwh: Values
    rtp_kw: Values
    joint_kw: Values
    rtp_from_price: Values  # the marginal cost of the first kW under RTP
    kw_per_rise: Values  # εP/C: the reduction for each unit of price rise

    @classmethod
    def of(cls, terms: ProgramTerms, load_share: Values) -> "Flexibility":
        """Return the limits at `load_share` of the consumer's load."""
        load_kw = terms.load_kw * load_share
        price, elasticity = terms.price_per_kwh, terms.elasticity
        joint_kw = np.minimum(terms.joint_kw, terms.joint_share * load_kw)
        # Adding (x == 0) keeps a quotient finite for consumers outside RTP, who never use it.
        kw_per_rise = elasticity * load_kw / (price + (price == 0))
        rtp_kw = np.minimum(terms.rtp_kw, kw_per_rise * terms.max_rise_per_kwh)
        return cls(
            load_kw,
            np.minimum(terms.idr_kw, joint_kw),
            terms.idr_price_per_kwh,
            np.minimum(rtp_kw, joint_kw),
            joint_kw,
            price - price / (elasticity + (elasticity == 0)),
            kw_per_rise,
        )

    def reduction_kw(self, idr_price: float, rtp_price: float) -> tuple[Values, Values]:
        """Return the IDR and RTP reductions that are worth the most at the two prices.

        Where the joint limit binds, each kW under RTP gives up the gain on a kW of IDR.
        """
        gain = idr_price - self.idr_price_per_kwh
        crowded_kw = self._rtp_alone_kw(rtp_price - np.maximum(gain, 0.0))
        rtp_kw = np.minimum(
            self._rtp_alone_kw(rtp_price), np.maximum(self.joint_kw - self.idr_kw, crowded_kw)
        )
        return (gain >= 0) * np.minimum(self.idr_kw, self.joint_kw - rtp_kw), rtp_kw

    def rise_per_kwh(self, rtp_kw: Values) -> Values:
        """Return the price rise that brings about a reduction of `rtp_kw` (eq. 16)."""
        return rtp_kw / (self.kw_per_rise + (self.kw_per_rise == 0))

    def _rtp_alone_kw(self, price: Values) -> Values:
        wanted_kw = (price - self.rtp_from_price) * self.kw_per_rise / 2
        return np.minimum(np.maximum(wanted_kw, 0.0), self.rtp_kw)


def dg_limit_kw(rules: VppRules, load_kw: float) -> tuple[str, float]:
    """Return the key and the size of the tighter limit on all DERs (eqs. 11 and 17)."""
    share_kw = rules.alpha_dg * load_kw
    if rules.dg_total_kw is not None and rules.dg_total_kw < share_kw:
        return "vpp.dg_total_kw", rules.dg_total_kw
    return "vpp.alpha_dg", share_kw


def minimums_kw(rules: VppRules, min_kw: Floats, limit_kw: Floats) -> Floats:
    """Return what each DER must deliver (eq. 10)."""
    return np.maximum(min_kw, rules.dg_minimum * limit_kw)


def why_infeasible(
    rules: VppRules, ids: NDArray[np.object_], min_kw: Floats, limit_kw: Floats, load_kw: float
) -> str | None:
    """Return the limit that leaves no schedule, and its remedy, or None if there is a schedule.

    Unserved power can fill any gap, so only the DERs' minimums can be at fault.
    """
    short = np.flatnonzero(min_kw > limit_kw * _ROUNDING)
    if len(short):
        return (
            f"DER '{ids[short[0]]}' has a min_kw of {min_kw[short[0]]:,.6g}, but can deliver only "
            f"{limit_kw[short[0]]:,.6g} kW. Lower it, or use vpp.dg_minimum, which is a share."
        )
    total_kw = float(minimums_kw(rules, min_kw, limit_kw).sum())
    key, most_kw = dg_limit_kw(rules, load_kw)
    if total_kw <= most_kw * _ROUNDING:
        return None
    name, remedy = ("the load is", "the load") if most_kw == load_kw else (f"{key} allows", key)
    return (
        f"the DERs' minimums add up to {total_kw:,.6g} kW, but {name} only {most_kw:,.6g} kW. "
        f"Lower vpp.dg_minimum or min_kw, or raise {remedy}."
    )
