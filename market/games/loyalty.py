"""What a punishment is worth to a member that looks ahead."""

import math

import scipy  # loads a subpackage when it is first used


def future_weight(patience: float, periods: float) -> float:
    """Return δ + δ² + … over the `periods` of a punishment, which may be none or endless."""
    return patience * (1 - patience**periods) / (1 - patience) if periods else 0.0


def patience_needed(gain: float, loss: float, periods: float) -> float:
    """Return the least δ at which a `loss` in each of `periods` outweighs a `gain` now.

    It is NaN if no patience below 1 does.
    """
    if gain <= 0:
        return 0.0
    if loss <= 0 or gain >= loss * periods * (1 - 1e-9):
        return math.nan
    if math.isinf(periods):
        return gain / (gain + loss)
    return float(
        scipy.optimize.brentq(
            lambda delta: loss * future_weight(delta, periods) - gain, 0, 1 - 1e-12
        )
    )
