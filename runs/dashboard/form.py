"""The controls of one scenario: their first values, and the changes that new values mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args, get_origin

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard.controls import CONTROLS, DEMAND, LED, SELECTED, Control, Current
from dermarket.runs.scenarios.scenario import Scenario


class Entry(NamedTuple):
    """A control as one scenario has it. Values are text, as they are in a scenario file."""

    control: Control
    own: str  # the scenario's value
    text: str  # what the control starts with
    help: str
    choices: Sequence[str] = ()
    default: Any = ""

    @property
    def several(self) -> bool:
        """Whether it takes any number of its choices, which its text then lists line by line."""
        return isinstance(self.default, list)


@dataclass
class FormChanges:
    """What the values on the page come to."""

    overrides: dict[str, Any] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)  # the changes, in words
    offered: list[str] = field(default_factory=list)  # the keys of the controls that apply
    problems: dict[str, str] = field(default_factory=dict)
    members: tuple[int, ...] = ()  # of a coalition that was selected on the map

    def place(self, message: str, touched: str | None) -> dict[str, str]:
        """Return an error under the control that it names, or else the one changed last."""
        problem = message.partition(".yaml")[2].partition(": ")[2] or message
        key, _, rest = problem.partition(": ")
        if key in self.overrides and key in self.offered and touched in (key, None):
            return {key: rest}
        return {touched if touched in self.offered else key if key in self.offered else "": problem}


class Form:
    """Only the keys of `CONTROLS` get from the page into a scenario, and none of them is a path."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        entries = (self._entry(control) for control in CONTROLS.values())
        self.entries = {entry.control.key: entry for entry in entries if entry}

    def offered(self, texts: Mapping[str, str]) -> list[str]:
        """Return the keys of the controls that apply, given what some of them say."""
        current = self._current(texts)
        return [key for key, entry in self.entries.items() if entry.control.applies(current)]

    def plan(self, values: Mapping[str, Any], members: Sequence[int] = ()) -> FormChanges:
        """Return the overrides for the page's `values` and selection, or their problems."""
        if unknown := [key for key in values if key not in self.entries]:
            raise InputError(f"There is no control '{unknown[0]}'. Reload the page.")
        texts = {key: _text(values.get(key, e.text)).strip() for key, e in self.entries.items()}
        chosen = tuple(sorted(set(members))) if LED(self._current(texts)) else ()
        texts[SELECTED] = "yes" * bool(chosen)
        plan, before = FormChanges(offered=self.offered(texts), members=chosen), self.offered({})
        for key, entry in self.entries.items():
            if key not in plan.offered:
                if key in before and entry.own != _text(entry.default):
                    plan.overrides[key] = entry.default
            elif texts[key] != entry.own:
                try:
                    plan.overrides |= self._overrides(entry, texts[key])
                except InputError as error:
                    plan.problems[key] = str(error)
                value = texts[key].replace("\n", ", ") or "none"
                plan.labels.append(f"{entry.control.label} {value}" + " %" * (key == DEMAND))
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

    def _current(self, texts: Mapping[str, str]) -> Current:
        def current(key: str) -> Any:
            if key in texts:
                return texts[key]
            value = _look_up(self.scenario.spec, key)[0]
            return _text(value) if key in CONTROLS else value

        return current

    def _entry(self, control: Control) -> Entry | None:
        if control.key == DEMAND:
            return Entry(control, "100", "100", control.help, default="100")
        value, info = _look_up(self.scenario.spec, control.key)
        if info is None:
            return None
        names = control.names() if callable(control.names) else control.names
        own, choices = _text(value), list(names) or _literals(info.annotation)
        if choices and not isinstance(value, list) and own not in choices:
            choices.append(own)
        text = own
        if value is None and control.suggest and not control.applies(self._current({})):
            text = _text(control.suggest(self.scenario))
        help_text = control.help or " ".join((info.description or "").replace("`", "").split())
        default = info.get_default(call_default_factory=True)
        return Entry(control, own, text, help_text, choices, default)

    def _overrides(self, entry: Entry, text: str) -> dict[str, Any]:
        control = entry.control
        if entry.choices:
            picked = text.splitlines() if entry.several else [text]
            if not set(picked) <= set(entry.choices):
                raise InputError("choose from the list.")
            return {control.key: picked if entry.several else text}
        if not text and entry.default is None:
            return {control.key: None}
        number = parse_number(text)
        if control.most is not None and number > control.most:
            raise InputError(
                f"the page takes at most {control.most:,}. `dermarket run` takes more."
            )
        if control.key == DEMAND:
            return self._scaled_demand(number)
        return {control.key: text} | ({control.clears: None} if control.clears else {})

    def _scaled_demand(self, percent: float) -> dict[str, Any]:
        if not 0 < percent <= 1e6:
            raise InputError(f"expected more than 0 and at most 1,000,000, but found {percent:g}.")
        scaled = []
        for utility in self.scenario.spec.model_dump(exclude_unset=True)["utilities"]:
            demand = utility["demand_kw"]
            if isinstance(demand, dict):
                demand = demand | {"scale": demand.get("scale", 1.0) * percent / 100}
            else:
                demand = (np.array(demand) * percent / 100).tolist()
            scaled.append(utility | {"demand_kw": demand})
        return {"utilities": scaled}


def parse_number(text: str) -> float:
    """Return the finite number that `text` is, or raise an InputError."""
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    found = f"'{text[:40]}'" if text else "nothing"
    raise InputError(f"expected a number, such as 0.25, but found {found}.")


def _look_up(spec: BaseModel, key: str) -> tuple[Any, FieldInfo | None]:
    """Return the value and the field at a dotted key, or Nones if this scenario has no such key."""
    value: Any = spec
    info = None
    for part in key.split("."):
        if not isinstance(value, BaseModel) or part not in type(value).model_fields:
            return None, None
        value, info = getattr(value, part), type(value).model_fields[part]
    return value, info


def _literals(annotation: Any) -> list[str]:
    if annotation is bool:
        return ["false", "true"]
    if get_origin(annotation) is Literal:
        return [str(choice) for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in _literals(part)]


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "\n".join(map(str, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)
