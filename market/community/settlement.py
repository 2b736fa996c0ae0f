"""A community's accounts for a whole run, under each rule, and what they show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.errors import listing
from dermarket.market.community import game
from dermarket.market.community.bills import Bills, Metering, Retail
from dermarket.market.community.rules import METERED_RULES, CommunityRules
from dermarket.market.games.sharing import MOST_EXACT


class Alone(NamedTuple):
    """What the members would do and pay without the community."""

    net_kw: Floats
    bill: Floats
    own_cost: Floats  # production and wear, less the value of loads
    tolerance: Floats  # how far each member's whole cost may be from its least
    # Whether `net_kw` is a schedule that could be kept, and not pieces of several plans.
    whole: bool = True


class RuleAccount(NamedTuple):
    """What one rule comes to."""

    rule: str
    bills: Bills
    saving: Floats
    standard_error: Floats
    split: Bools  # the group that would gain most on its own, if any would
    split_gain: float


@dataclass(frozen=True, eq=False)
class Settlement:
    """Everything that the bills go by.

    `planned` is the value of the groups that were planned. With `fixed` schedules none need be.
    """

    rules: CommunityRules
    metering: Metering
    own_cost: Floats
    alone: Alone
    keys: Floats
    fixed: bool
    planned: game.Value | None
    samples: int
    seed: int
    # The members of each community that has formed, if all are not one. Schedules are then fixed.
    communities: Sequence[Ints] | None = None

    @property
    def extra_cost(self) -> Floats:
        """What each member bears in the community beyond its own costs alone."""
        return self.own_cost - self.alone.own_cost

    @property
    def exact(self) -> bool:
        """Whether the value of every group is known."""
        return len(self.keys) <= MOST_EXACT and (self.fixed or self.planned is not None)

    @cached_property
    def tolerance(self) -> float:
        """The gain or loss that could be only the error of the plans, or rounding."""
        share = 1e-7 if self.fixed else 5e-4  # a plan's prices are less exact than its cost
        size = float(np.abs(self.alone.bill).sum())
        return 2 * float(self.alone.tolerance.sum()) + share * size + 1e-12

    def accounts(self) -> list[RuleAccount]:
        """Return the account of each rule, the paid one first."""
        bills, accounts = self.bills() if self.communities is None else self._bills_of_each(), []
        for rule in self.rules.rules_to_report:
            saving = self.alone.bill - self.extra_cost - bills[rule].bill
            error = bills[rule].standard_error + np.zeros(len(saving))
            accounts.append(
                RuleAccount(rule, bills[rule], saving, error, *self._split(saving, error))
            )
        return accounts

    def bills(self) -> dict[str, Bills]:
        """Return the bills by rule, if all members are one community."""
        rules, metering, members = self.rules, self.metering, len(self.keys)
        bills = {
            rule: metering.bills(rule, rules, self.keys)
            for rule in METERED_RULES
            if rule in rules.rules_to_report or (rule == "market" and rules.game_rules)
        }
        if rules.game_rules:
            allowance, market = self.alone.bill - self.extra_cost, bills["market"]
            value, earned = self.planned or self._netted, allowance - market.bill
            # Groups are valued without the lines. What those cost goes by use, as under any rule.
            use = np.abs(metering.net_kw).sum(axis=1) + 1e-12
            lost = (value(np.ones((1, members), bool))[0] - earned.sum()) * use / use.sum()
            for one in game.shares(value, earned + lost, rules.game_rules, self.samples, self.seed):
                bill = allowance - one.payout + lost
                bills[one.rule] = market._replace(bill=bill, standard_error=one.standard_error)
        return bills

    def _bills_of_each(self) -> dict[str, Bills]:
        """Bill each community by itself. What passes between them counts as export and import."""
        metering, bills = self.metering, {}
        upstream = float(metering.retail.bill(metering.exchange_kw).sum())
        for rule in self.rules.rules_to_report:
            bill, shared_kwh = self.alone.bill.copy(), 0.0
            for members in self.communities or ():
                own = fixed_bills(metering.net_kw[members], metering.retail, self.rules, rule)
                bill[members], shared_kwh = own.bill, shared_kwh + own.shared_kwh
            unshared = float(bill.sum()) - upstream - self.rules.charge_per_kwh * shared_kwh
            bills[rule] = Bills(bill, shared_kwh, unshared)
        return bills

    @cached_property
    def _netted(self) -> game.Value:
        """What a group saves by keeping its schedules from the community, or those from alone."""
        retail, alone, charge = self.metering.retail, self.alone, self.rules.charge_per_kwh
        ways = [game.Netting(retail, self.metering.net_kw, alone.bill - self.extra_cost, charge)]
        if alone.whole and not self.fixed:
            ways.append(game.Netting(retail, alone.net_kw, alone.bill, charge))
        known: dict[bytes, Floats] = {}  # every rule asks about the same groups

        def value(groups: Bools) -> Floats:
            if (key := groups.tobytes()) not in known:
                known[key] = np.max([way(groups) for way in ways], axis=0)
            return known[key]

        return value

    def _split(self, saving: Floats, error: Floats) -> tuple[Bools, float]:
        if 1 < len(saving) <= game.MOST_SAMPLED:
            value = self.planned if self.planned and self.exact else self._netted
            # A group's value knows no lines, but splitting off would not rid it of their losses.
            group, gain = game.best_split(value, saving + self.metering.loss_cost)
            if gain > self.tolerance + 2 * np.linalg.norm(error[group]):
                return group, gain
        return np.zeros(len(saving), bool), 0.0

    def findings(
        self, accounts: Sequence[RuleAccount], ids: Sequence[str], currency: str
    ) -> list[str]:
        """Say what the community saves, and for each rule who loses and who would split off."""
        names = np.array(ids, dtype=object)

        def money(amount: float) -> str:
            digits = 0 if abs(amount) >= 100 else 2 if abs(amount) >= 0.1 else 4
            return f"{amount:z,.{digits}f} {currency}".rstrip()

        paid, extra = accounts[0], float(self.extra_cost.sum())
        total = float(paid.saving.sum())
        own = f", counting {money(abs(extra))} {'more' if extra > 0 else 'less'} in their own costs"
        own *= abs(extra) > self.tolerance
        together, alone = (
            f"{'pay' if bill >= 0 else 'earn'} {money(abs(bill))}"
            for bill in (paid.bills.bill.sum(), self.alone.bill.sum())
        )
        findings = [
            f"Together the members {together}, and alone they would {alone}, so they "
            f"{'save' if total >= 0 else 'lose'} {money(abs(total))}{own}."
        ]
        if self.communities is not None:
            sizes = sorted(map(len, self.communities), reverse=True)
            formed = (
                f"The largest of the communities, {len(sizes)} in all, has {sizes[0]}"
                if sizes
                else "No community was founded"
            )
            findings.append(f"{sum(sizes)} of {len(names)} prosumers are members. {formed}.")
        noise = self.alone.tolerance + self.tolerance / len(names)
        for rule, _, saving, error, split, gain in accounts:
            losers = np.flatnonzero(saving < -noise - 2 * error)
            who = "nobody would be better off alone"
            if len(losers):
                worst = listing(names[losers[saving[losers].argsort()]].tolist())
                who = f"{worst} would be better off alone, by up to {money(-saving.min())}"
            if split.sum() > 1:
                group, least = listing(names[split].tolist()), "" if self.exact else "at least "
                splits = f"The group of {group} would gain {least}{money(gain)} by splitting off"
                splits += f", or {gain / total:.1%} of the saving" if total > 0 else ""
            elif len(names) > game.MOST_SAMPLED:
                splits = "The members are too many to look for a group that would split off"
            else:
                gains = f"would gain{' more' * bool(split.any())} by splitting off"
                searched = f"Of the groups that were tried, none {gains}"
                splits = f"No group {gains}" if self.exact else searched
            findings.append(f"With the sharing rule '{rule}', {who}. {splits}.")
        return findings


def fixed_bills(net_kw: Floats, retail: Retail, rules: CommunityRules, rule: str) -> Bills:
    """Return the bills of a community without keys or lines, whose members have no choice."""
    exchange_kw, (imports, exports) = net_kw.sum(axis=0), retail[:2]
    price = (imports + exports - np.sign(exchange_kw.round(9)) * (imports - exports)) / 2
    metering = Metering(retail, net_kw, -price * net_kw * retail.hours, exchange_kw)
    none, rules = (
        np.zeros(len(net_kw)),
        rules.model_copy(update={"sharing": rule, "compare_sharing": []}),
    )
    alone = Alone(net_kw, retail.bill(net_kw).sum(axis=1), none, none)
    return Settlement(rules, metering, none, alone, none + np.nan, True, None, 0, 0).bills()[rule]


def exchange_figures(
    exchange_kw: Floats, net_kw: Floats, load_kwh: float, hours: float
) -> dict[str, float]:
    """Return self-consumption, self-sufficiency and the peaks, with a row for each connection.

    Production is the load and the members' net sum, and so is counted after the stores' losses.
    """
    import_kwh, export_kwh = (float((sign * exchange_kw).clip(0).sum()) * hours for sign in (-1, 1))
    produced_kwh, total_kw = load_kwh + float(net_kw.sum()) * hours, exchange_kw.sum(axis=0)

    def rest(part_kwh: float, whole_kwh: float) -> float:
        return max(1 - part_kwh / whole_kwh, 0.0) if whole_kwh > 1e-9 else np.nan

    return {
        "self_consumption": rest(export_kwh, produced_kwh),
        "self_sufficiency": rest(import_kwh, load_kwh),
        "peak_import_kw": float((-total_kw).max(initial=0.0)),
        "peak_export_kw": float(total_kw.max(initial=0.0)),
    }
