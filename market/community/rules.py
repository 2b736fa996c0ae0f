"""The `community` block of a scenario."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dermarket.grid.errors import suggest
from dermarket.market.games.sharing import MOST_EXACT, SHARING_RULES
from dermarket.market.registry import OWN_NAME_ADVICE
from dermarket.market.settings import Count, NonNegative, Number, Settings

METERED_RULES = ("market", "pro_rata", "static")  # those that need nothing but the meters
_OF_CARTELS = ("production", "gain")  # they go by a price that the members have raised


def rule_names() -> list[str]:
    """Return the rules that a community can share by."""
    return [*METERED_RULES, *(name for name in SHARING_RULES if name not in _OF_CARTELS)]


def _known(name: str) -> str:
    if name in _OF_CARTELS or (name not in rule_names() and not SHARING_RULES.excuses(name)):
        advice = f"{suggest(name, rule_names())} {OWN_NAME_ADVICE}"
        raise ValueError(f"a community has no sharing rule '{name}'. {advice}")
    return name


_Rule = Annotated[str, AfterValidator(_known)]


class CommunityRules(Settings):
    """All DERs pay the upstream tariff together, and share what that saves."""

    sharing: _Rule = "market"
    """The rule by which the bills are paid."""
    compare_sharing: list[_Rule] = Field(default_factory=list)
    """Further rules whose bills are listed in community.csv, but not paid."""
    price_per_kwh: Number | None = None
    """The price of shared energy under `pro_rata` and `static`. By default midway between the
    upstream prices."""
    fee_per_kwh: NonNegative = 0.0
    """What the community pays on each shared kWh, such as a network charge."""
    incentive_per_kwh: NonNegative = 0.0
    """What it is paid for each shared kWh."""
    shapley_samples: Count | None = Field(default=None, ge=2, le=1000)
    """Orders of arrival drawn for the Shapley value of more than 12 members. By default 10 if
    each group must plan, and otherwise 100."""

    formation: Literal["fixed", "proposals"] = "fixed"
    """Whether all DERs are one community, or found and join communities by their own proposals."""
    max_members: Count | None = Field(default=None, ge=2)
    """The largest community that may form by proposals. With a rule that values groups, it is at
    most 12."""

    @property
    def most_members(self) -> float:
        """The largest community that may form, and that every rule can bill exactly."""
        return min(self.max_members or math.inf, MOST_EXACT if self.game_rules else math.inf)

    @property
    def rules_to_report(self) -> list[str]:
        """The sharing rule that is paid, then those that it is compared with."""
        return list(dict.fromkeys([self.sharing, *self.compare_sharing]))

    @property
    def game_rules(self) -> list[str]:
        """Those of them that go by what groups of members would save."""
        return [rule for rule in self.rules_to_report if rule not in METERED_RULES]

    @property
    def charge_per_kwh(self) -> float:
        """The fee less the incentive."""
        return self.fee_per_kwh - self.incentive_per_kwh

    @model_validator(mode="after")
    def _all_have_a_meaning(self) -> Self:
        rules = set(self.rules_to_report)
        for key, needs in (("price_per_kwh", METERED_RULES[1:]), ("shapley_samples", ["shapley"])):
            if getattr(self, key) is not None and rules.isdisjoint(needs):
                raise ValueError(
                    f"{key} has no effect without the sharing rule {' or '.join(needs)}. Add that "
                    "to compare_sharing, or remove the key."
                )
        if self.max_members and self.formation == "fixed":
            raise ValueError("max_members has no effect without formation: proposals. Set that.")
        return self
