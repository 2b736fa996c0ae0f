"""The `coalitions` block of a scenario."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dermarket.market.games.sharing import SHARING_RULES
from dermarket.market.settings import Count, Name, NonNegative, Settings, Share, Whole

DEFAULT_NAME = "coalition"
BY_VALUES = {"shapley", "nucleolus", "bargaining"}  # the rules that ask what subsets could earn

SharingRule = Annotated[str, AfterValidator(SHARING_RULES.check)]


def _named(members: Any) -> Any:
    return {DEFAULT_NAME: members} if isinstance(members, list | tuple) else members


def _punishment(value: Any) -> Any:
    if str(value).isdecimal() and int(value) > 0:
        return int(value)
    if value not in ("none", "grim"):
        raise ValueError(f"expected none, grim or a number of periods, but found '{value}'.")
    return value


class Cheating(Settings):
    """Members sell above their quotas when they expect that to pay."""

    detection: Share = 0.5
    """The chance that a member's excess sale is found out in its period."""
    fine_per_kwh: NonNegative = 0.0
    """What a member that is found out pays the others, per kWh above its quota."""
    expel: bool = False
    """Whether a member that is found out is barred from all coalitions from the next period on."""
    punishment: Annotated[Literal["none", "grim"] | Count, BeforeValidator(_punishment)] = "none"
    """For how long a coalition that finds a cheat returns to the open market: not at all, for ever
    (`grim`), or for a number of periods."""
    patience: Share = Field(default=0.9, lt=1)
    """What money in the next period is worth to a member, as a share of money now."""

    @property
    def punished_periods(self) -> float:
        """The length of a punishment."""
        if isinstance(self.punishment, int):
            return self.punishment
        return math.inf if self.punishment == "grim" else 0


class CoalitionRules(Settings):
    """Who acts together, and how. Only `coalition` and `fair_sharing` markets read this block."""

    members: Annotated[dict[Name, list[Name]], BeforeValidator(_named)] | None = None
    """DER ids: one list, or a list under each coalition's name. Replaces the `coalition` column."""
    production_share: Share | None = None
    """Make one coalition of the DERs nearest the buyer, up to this share of all available energy.
    Replaces the `coalition` column."""
    formation: Literal["fixed", "open", "contracts", "proposals"] = "fixed"
    """Whether members stay, join and leave at will, merge and split by consent, or invite their
    neighbours."""
    reach_hops: Whole = 2
    """Across how many lines a DER invites others, under `proposals`. 0 is its own bus."""
    foresight: bool | None = None
    """Whether a move under `proposals` is weighed with the rival coalitions' answer, or as if they
    kept their sales. By default it is, in a market of up to 12 DERs."""
    sharing: SharingRule = "production"
    """How a coalition's profit is paid out: production, gain, shapley, nucleolus, bargaining or
    your own."""
    compare_sharing: list[SharingRule] = Field(default_factory=list)
    """Further rules whose payouts are listed in payouts.csv, but not paid."""
    shapley_samples: Count = Field(default=100, ge=2, le=1_000_000)
    """Orders of arrival drawn for the Shapley value of more than 12 members."""
    pricing: Literal["best", "first_peak", "learning", "plan"] = "best"
    """How a coalition finds its price: the period's best, the first peak of its profit, from past
    profits, or by a plan for its members' stores over the day."""
    information: Literal["ladder", "probes"] = "ladder"
    """What a coalition learns of the outsiders: their total supply at every price, for which all
    send the aggregator their curves, or only at the prices that it names."""
    first_peak_steps: Count = Field(default=100, le=1_000_000)
    """The equal steps that `first_peak` has from the open price to the highest possible one."""
    learning_periods: Count = 50
    """Periods in which a `learning` coalition only experiments. It does so ever less after them."""
    plan_periods: Count | None = None
    """The periods that one `plan` covers. By default a day."""
    most_programs: Count = 40
    """Convex programs after which the search for a `plan` stops, and reports its bound."""
    markups: Literal["by_bus", "common"] = "by_bus"
    """At bus prices, whether each bus with members has a mark-up of its own, or all have one."""
    most_trials: Count = 300
    """Trial clearings in a period for mark-ups `by_bus`, after those for the best common one."""
    exit_fee: NonNegative | None = None
    """Money that a member pays the others to leave. Without it, leaving needs their consent under
    `contracts`, and is otherwise free."""
    max_coalitions: Count | None = Field(default=None, le=100)
    """How many coalitions may exist while they form. By default those named, or else one. Under
    `proposals` there is no limit by default."""
    max_passes: Count = 30
    """Turns that each DER gets in a period before formation is out of budget."""
    max_responses: Count = 500
    """Offers that each rival coalition may make before their bidding is out of budget."""
    cheating: Cheating | None = None
    """Without this block, members keep to their quotas."""
    cluster_price: Literal["marginal_cost", "repriced"] = "marginal_cost"
    """A cluster's price under `fair_sharing`: its members' highest marginal cost, or the paper's
    new price search, which can pay a member less than its cost."""

    @property
    def rules_to_report(self) -> list[str]:
        """The sharing rule that is paid, then those that it is compared with."""
        return list(dict.fromkeys([self.sharing, *self.compare_sharing]))

    @model_validator(mode="after")
    def _all_have_a_meaning(self) -> Self:
        if self.members is not None and self.production_share is not None:
            raise ValueError(
                "members and production_share both choose the members. Set one of them to null."
            )
        forming = (self.formation != "fixed", "formation: open, contracts or proposals")
        for key, (used, needs) in {
            "reach_hops": (self.formation == "proposals", "formation: proposals"),
            "foresight": (self.formation == "proposals", "formation: proposals"),
            "exit_fee": forming,
            "max_coalitions": forming,
            "max_passes": forming,
            "first_peak_steps": (self.pricing == "first_peak", "pricing: first_peak"),
            "learning_periods": (self.pricing == "learning", "pricing: learning"),
            "plan_periods": (self.pricing == "plan", "pricing: plan"),
            "most_programs": (self.pricing == "plan", "pricing: plan"),
            "most_trials": (self.markups == "by_bus", "markups: by_bus"),
            "shapley_samples": ("shapley" in self.rules_to_report, "the sharing rule shapley"),
        }.items():
            if not used and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} has no effect without {needs}. Set that, or remove it.")
        if self.pricing != "best" and self.formation != "fixed":
            raise ValueError(
                f"DERs weigh their moves at the best price, which pricing: {self.pricing} does not "
                "find. Use pricing: best, or formation: fixed."
            )
        if self.pricing == "learning" and BY_VALUES & set(self.rules_to_report):
            raise ValueError(
                "shapley, nucleolus and bargaining need the outsiders' supply, which a learning "
                "coalition does not know. Share by production or gain."
            )
        cheating = self.cheating
        if self.pricing == "plan" and cheating:
            raise ValueError(
                "a member weighs cheating with no thought of what its store is worth later, so "
                "that does not go with pricing: plan. Remove cheating, or use pricing: best."
            )
        if (
            self.formation == "proposals"
            and cheating
            and (cheating.expel or cheating.punished_periods)
        ):
            raise ValueError(
                "the aggregator expels and punishes by its register, and under formation: "
                "proposals it has none. Keep to fines, or use formation: open."
            )
        for needs_ladder, what in (
            (self.pricing in ("first_peak", "plan"), f"pricing: {self.pricing}"),
            (self.cheating is not None, "cheating"),
            *((rule in BY_VALUES, f"the sharing rule {rule}") for rule in self.rules_to_report),
        ):
            if needs_ladder and self.information == "probes":
                raise ValueError(
                    f"{what} needs the outsiders' supply at every price, which probes do not "
                    "show. Remove it, or use information: ladder."
                )
        return self
