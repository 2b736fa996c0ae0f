"""The controls of one scenario: their first values, and the changes that new values mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args, get_origin

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard.controls import CONTROLS, DEMAND, Control
from dermarket.runs.scenarios.scenario import Scenario


class Entry(NamedTuple):
    """A control as one scenario has it. Values are text, as they are in a scenario file."""

    control: Control
    text: str
    help: str
    choices: Sequence[str] = ()
    default: Any = None
    unset: bool = False  # whether `text` is only a suggestion for a key that has no value


@dataclass
class Plan:
    """What the values on the page come to."""

    overrides: dict[str, Any] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)  # the changes, in words
    offered: list[str] = field(default_factory=list)  # the keys of the controls that apply
    problems: dict[str, str] = field(default_factory=dict)
    members: tuple[int, ...] = ()  # of a coalition that was selected on the map

    def place(self, message: str, touched: str | None) -> dict[str, str]:
        """Return an error under the control that it names, or else the one changed last."""
        for key in self.offered:
            if f" {key}: " in message:
                return {key: message.partition(f" {key}: ")[2]}
        problem = message.partition(".yaml")[2].partition(": ")[2] or message
        return {touched if touched in self.offered else "": problem}


class Form:
    """Only the keys of `CONTROLS` get from the page into a scenario, and none of them is a path."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        entries = (self._entry(control) for control in CONTROLS.values())
        self.entries = {entry.control.key: entry for entry in entries if entry}

    def offered(self, texts: Mapping[str, str]) -> list[str]:
        """Return the keys of the controls that apply, given what some of them say."""

        def current(key: str) -> Any:
            return texts[key] if key in texts else _look_up(self.scenario.spec, key)[0]

        return [key for key, entry in self.entries.items() if entry.control.applies(current)]

    def plan(self, values: Mapping[str, Any], members: Sequence[int] | None = None) -> Plan:
        """Return the overrides for the page's `values`, or what is wrong with them."""
        if unknown := [key for key in values if key not in self.entries]:
            raise InputError(f"There is no control '{unknown[0]}'. Reload the page.")
        texts = {key: _text(value).strip() for key, value in values.items()}
        plan, before = Plan(offered=self.offered(texts)), self.offered({})
        for key, entry in self.entries.items():
            text = texts.get(key, entry.text)
            if key not in plan.offered:
                if key in before and entry.text != _text(entry.default):
                    plan.overrides[key] = entry.default
            elif text != entry.text or entry.unset:
                try:
                    plan.overrides |= self._overrides(entry, text)
                except InputError as error:
                    plan.problems[key] = str(error)
                unit = " %" * (key == DEMAND)
                plan.labels.append(f"{entry.control.label} {text or 'unset'}{unit}")
        return plan

    def _entry(self, control: Control) -> Entry | None:
        if control.key == DEMAND:
            buys = getattr(self.scenario.spec, "utilities", None)
            return Entry(control, "100", control.help) if buys else None
        value, info = _look_up(self.scenario.spec, control.key)
        if info is None:
            return None
        choices = list(control.names) or _literals(info.annotation)
        text, unset = _text(value), control.key == "market.step" and value is None
        if choices and text not in choices:
            choices.append(text)
        help_text = control.help or " ".join((info.description or "").replace("`", "").split())
        text = _text(suggest_step(self.scenario)) if unset else text
        return Entry(control, text, help_text, choices, info.default, unset)

    def _overrides(self, entry: Entry, text: str) -> dict[str, Any]:
        control = entry.control
        if entry.choices:
            if text not in entry.choices:
                raise InputError("Choose from the list.")
        elif text or entry.default is not None or control.key == DEMAND:
            number = parse_number(text)
            if control.most is not None and number > control.most:
                raise InputError(
                    f"the page takes at most {control.most:,}. Use `dermarket run` for more."
                )
            if control.key == DEMAND:
                return self._scaled_demand(number)
        return {control.key: text or None}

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


def suggest_step(scenario: Scenario) -> float:
    """Return a round φ near the inverse of the supply curve's mean slope."""
    ders = scenario.setup.ders
    available_kw = ders.availability.mean(axis=0)[ders.profile] * ders.capacity_kw
    tops = ders.cost_per_kwh + 2 * ders.quadratic_cost * available_kw
    spread = tops.max() - ders.cost_per_kwh.min() or tops.max() / 10 or 0.01
    return float(f"{spread / (available_kw.sum() or 1.0):.0e}")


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
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)
