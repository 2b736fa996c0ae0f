"""The `learning` block of a scenario."""

from typing import Self

from pydantic import Field, model_validator

from dermarket.market.settings import Count, Name, Positive, Settings, Share, Whole

_MOST_MEASURED = 100  # periods, each of which is traded twice more for the yardsticks


class LearningRules(Settings):
    """How DERs with the strategy `q_learning` or `roth_erev` learn."""

    actions: Count = Field(default=21, ge=2, le=1000)
    """How many asks a learner has, from its own cost to the highest."""
    ask_power: Positive = Field(default=2.0, le=10)
    """Ask k of 0 to n lies (k/n) to this power of the way up. With 1 they are evenly spaced."""
    highest_ask_per_kwh: Positive | None = None
    """The highest of them. By default the price cap."""
    price_levels: Count = Field(default=11, le=1000)
    """How many levels of the last price `q_learning` tells apart. With 1 it has no memory."""
    rate: Share = 0.15
    """α of `q_learning`: the least weight of the latest period. An untried ask gives it more."""
    discount: Share = Field(default=0.9, lt=1)
    """δ of `q_learning`: the weight of the next period against this one."""
    exploring_periods: Positive = 2000.0
    """After t periods, `q_learning` asks at random with the chance exp(−t / this)."""
    recency: Share = 0.005
    """φ of `roth_erev`: the share of each propensity that is forgotten in a period."""
    experimentation: Share = 0.01
    """ε of `roth_erev`: the share of a reward that goes to the asks that were not made."""
    test_periods: Whole = 0
    """In so many periods at the end, each learner makes its best ask and learns no more."""
    deviator: Name | None = None
    """The id of a learner that is forced to undercut once, halfway through those."""

    @model_validator(mode="after")
    def _deviation_has_room(self) -> Self:
        if self.deviator is not None and self.test_periods < 4:
            raise ValueError("a deviator needs 4 or more test_periods. Set that, perhaps to 40.")
        return self

    def test(self, periods: int) -> range:
        """Return the test periods of a run of so many `periods`."""
        return range(max(periods - self.test_periods, 0), periods)

    def deviation_period(self, periods: int) -> int | None:
        """Return the period of the forced deviation, if there is one and the run has room."""
        test = self.test(periods)
        return test[len(test) // 2] if self.deviator is not None and len(test) >= 4 else None

    def measured(self, periods: int) -> range:
        """Return the periods of the collusion index: the undisturbed test, or the last tenth."""
        end = self.deviation_period(periods) or periods
        start = self.test(periods).start if self.test_periods else periods - max(periods // 10, 1)
        return range(max(start, end - _MOST_MEASURED), end)
