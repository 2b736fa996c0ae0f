"""The controls of one scenario: their first values, and the changes that new values mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from dermarket.grid.errors import InputError
from dermarket.market.strategies import STRATEGIES
from dermarket.runs.dashboard import conditions, own_tables
from dermarket.runs.dashboard.controls import CONTROLS
from dermarket.runs.dashboard.entries import OPTIONAL, Entry, as_text, entry_of, look_up
from dermarket.runs.dashboard.entries import parse_number as parse_number
from dermarket.runs.dashboard.own_tables import TABLES, Files
from dermarket.runs.scenarios.scenario import Scenario


@dataclass
class FormChanges:
    """What the values on the page come to."""

    overrides: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)  # of the controls that were changed
    labels: list[str] = field(default_factory=list)  # the changes, in words
    offered: list[str] = field(default_factory=list)  # the keys of the controls that apply
    problems: dict[str, str] = field(default_factory=dict)
    members: tuple[int, ...] = ()  # of a coalition that was selected on the map
    files: Files = field(default_factory=dict)  # the user's own tables

    def place(self, message: str, touched: str | None) -> dict[str, str]:
        """Return an error under the table or control that it names, or else the one used last."""
        for key, file in self.files.items():
            if message.startswith((f"{file}:", f"{file},")):
                return {key: message}
        problem = re.sub(r"^(.*?\.ya?ml|scenario)(, as changed|, line \d+)?: ", "", message)
        key, _, rest = problem.partition(": ")
        key = re.sub(r"\.[0-9]+$", "", key)  # an item's problem is its list's
        caused = key in self.overrides and touched in (key, None)
        if key in self.offered and (caused or touched in TABLES):
            return {key: rest}
        return {touched if touched in self.offered else key if key in self.offered else "": problem}


class Form:
    """Only the keys of `CONTROLS` get from the page into a scenario, and none of them is a path."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        entries = (entry_of(control, scenario.spec) for control in CONTROLS.values())
        self.entries = {entry.control.key: entry for entry in entries if entry}
        self._at_first = self._applying(self._current({}, {}, at_first=True))
        for key, entry in self.entries.items():
            if entry.control.suggest and not entry.own and key not in self._at_first:
                self.entries[key] = entry._replace(text=as_text(entry.control.suggest(scenario)))

    def offered(self, texts: Mapping[str, str], tables: Sequence[str] = ()) -> list[str]:
        """Return the keys that apply, given what some controls say and which tables are own."""
        return self._applying(self._current(texts, dict.fromkeys(tables)))

    def plan(
        self, values: Mapping[str, Any], members: Sequence[int] = (), files: Files | None = None
    ) -> FormChanges:
        """Return the overrides for the page's `values`, selection and tables, or their problems."""
        files = files or {}
        if unknown := [*(values.keys() - self.entries), *(files.keys() - TABLES)]:
            raise InputError(f"There is no control '{unknown[0]}'. Reload the page.")
        texts = {key: as_text(values.get(key, e.text)).strip() for key, e in self.entries.items()}
        chosen = tuple(sorted(set(members))) if conditions.LED(self._current(texts, {})) else ()
        texts[conditions.SELECTED] = "yes" * bool(chosen)
        current = self._current(texts, files)
        plan = FormChanges(offered=self._applying(current), members=chosen)
        plan.files = {key: file for key, file in files.items() if key in plan.offered}
        plan.overrides = own_tables.overrides(self.scenario, plan.files)
        plan.labels = [f"{TABLES[key].label} from {file}" for key, file in plan.files.items()]
        for key, entry in self.entries.items():
            if key in plan.offered:
                self._read(entry, texts[key], plan)
            elif current(key) != entry.own and not self._replaced(key, plan):
                plan.overrides[key] = entry.default
        if self.scenario.spec.upstream and not conditions.UPSTREAM(current):
            plan.overrides["upstream"] = None
        gone = tuple(f"{block}." for block in OPTIONAL if plan.overrides.get(block, {}) is None)
        plan.overrides = {k: value for k, value in plan.overrides.items() if not k.startswith(gone)}
        plan.labels += [f"{len(chosen):,} selected as the coalition"] * bool(chosen)
        return plan

    def apply(self, plan: FormChanges) -> Scenario:
        """Return the scenario that `plan` asks for, which without changes is the form's own."""
        scenario = self.scenario.changed(plan.overrides) if plan.overrides else self.scenario
        if not plan.members:
            return scenario
        ids = scenario.setup.ders.ids
        if not all(number in range(len(ids)) for number in plan.members):
            raise InputError("the selected coalition has DERs that this leaves out. Dissolve it.")
        members = {"coalitions.members": ids[list(plan.members)].tolist()}
        return scenario.changed(members | {"coalitions.production_share": None})

    @staticmethod
    def _read(entry: Entry, text: str, plan: FormChanges) -> None:
        key = entry.control.key
        if text != entry.own or text != entry.text:
            plan.texts[key] = text
        if text == entry.own:
            return
        try:
            plan.overrides |= entry.overrides(text)
        except InputError as error:
            plan.problems[key] = str(error)
        value = text.replace("\n", ", ") or entry.control.blank or "none"
        plan.labels.append(f"{entry.control.label} {value}")

    @staticmethod
    def _replaced(key: str, plan: FormChanges) -> bool:
        return key.startswith("ders.") and "ders" in plan.overrides

    def _applying(self, current: conditions.Current) -> list[str]:
        rules = {key: entry.control.applies for key, entry in self.entries.items()}
        rules |= {key: table.applies for key, table in TABLES.items()}
        return [key for key, applies in rules.items() if applies(current)]

    def _current(
        self, texts: Mapping[str, str], files: Mapping[str, Any], at_first: bool = False
    ) -> conditions.Current:
        """Return what is in effect. What a hidden control says is not."""
        setup = self.scenario.setup

        @cache
        def current(key: str) -> Any:
            if entry := self.entries.get(key):
                if at_first or entry.control.applies(current):
                    return texts.get(key, entry.own)
                return entry.default_text if key in self._at_first else entry.own
            if key in TABLES:
                return key in files and TABLES[key].applies(current)
            if key == conditions.TABLE_STRATEGIES:
                unread = files.get("own.ders", True) is None  # it may have any
                return set(STRATEGIES) if unread else own_tables.strategies(self.scenario, files)
            if key in (conditions.LOADS, conditions.VALUES):
                valued = any(buyer.value_per_kwh is not None for buyer in setup.buyers)
                if key == conditions.VALUES:
                    own = setup.ders.own_columns.get("value_per_kwh", np.empty(0))
                    return valued or np.isfinite(own).any()
                return valued or bool(setup.ders.devices) or (setup.ders.cost_per_kwh < 0).any()
            return texts.get(key) or look_up(self.scenario.spec, key)[0]

        return current
