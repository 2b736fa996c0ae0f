"""A control as one scenario has it, with its value, choices and help taken from the schema."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.grid.errors import InputError
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.community.rules import CommunityRules
from dermarket.market.games.rules import Cheating
from dermarket.runs.dashboard.control import SWITCH, Control
from dermarket.runs.scenarios.grids import GridSpec
from dermarket.runs.scenarios.upstream import UpstreamSpec

# The blocks that the page can add to a scenario, or take from it.
OPTIONAL: dict[str, type[BaseModel]] = {
    "upstream": UpstreamSpec,
    "community": CommunityRules,
    "coalitions.cheating": Cheating,
    "grid": GridSpec,
}


class Entry(NamedTuple):
    """Values are text, as they are in a scenario file."""

    control: Control
    own: str  # the scenario's value
    text: str  # what the control starts with
    help: str
    choices: Sequence[str] = ()
    default: Any = None

    @property
    def several(self) -> bool:
        """Whether it takes any number of its choices, which its text then lists line by line."""
        return isinstance(self.default, list) and not self.control.notation

    @property
    def default_text(self) -> str:
        """What it says if the scenario leaves its key out."""
        return _shown(self.control, self.default, self.choices)

    def takes(self, text: str) -> bool:
        """Return whether its field can show `text`."""
        picked = text.splitlines() if self.several else [text]
        return not self.choices or set(picked) <= set(self.choices)

    def overrides(self, text: str) -> dict[str, Any]:
        """Return the keys that `text` sets, or raise an InputError."""
        control = self.control
        if not self.takes(text):
            raise InputError("choose from the list.")
        if control.names is SWITCH:
            return {control.key: {} if text == SWITCH[1] else None}
        if control.notation:
            return {control.key: control.notation.read(text)}
        if text == self.default_text and self.default is None:
            return {control.key: None}
        if self.choices or control.words:
            return {control.key: text.splitlines() if self.several else text}
        if parse_number(text) > (control.most or math.inf):
            raise InputError(
                f"the page takes at most {control.most:,}. `dermarket run` takes more."
            )
        return {control.key: text} | ({control.clears: None} if control.clears else {})


def entry_of(control: Control, spec: BaseModel) -> Entry | None:
    """Return the entry, or None if the scenario lacks the key or has a series under it."""
    value, info = look_up(spec, control.key)
    if info is None:
        return None
    default = None if info.is_required() else info.get_default(call_default_factory=True)
    names = control.names() if callable(control.names) else control.names
    choices = [] if control.words else list(names) or _literals(info.annotation)
    if not (choices or control.notation) and isinstance(value, list | BaseModel):
        return None
    own = _shown(control, value, choices)
    if choices and not isinstance(value, list):
        unset = [control.blank] if control.blank and default is None else []
        choices = list(dict.fromkeys([*choices, *unset, own]))
    about = control.help or info.description or OPTIONAL[control.key].__doc__ or ""
    return Entry(control, own, own, " ".join(about.replace("`", "").split()), choices, default)


def look_up(spec: BaseModel, key: str) -> tuple[Any, FieldInfo | None]:
    """Return the value and the field at a dotted key, or Nones if the scenario cannot have it."""
    if "." not in key:
        return getattr(spec, key, None), type(spec).model_fields.get(key)
    path, _, name = key.rpartition(".")
    block = look_up(spec, path)[0]
    if isinstance(block, list):
        return next(iter(block[int(name) :]), None), None
    if block is None and path in OPTIONAL:
        block = OPTIONAL[path].model_construct()
    if isinstance(block, MarketRules):
        for owner in MECHANISMS.values():
            if name in owner.settings.model_fields:
                return look_up(owner.read_options(block.model_extra or {}), name)
    return look_up(block, name) if isinstance(block, BaseModel) else (None, None)


def parse_number(text: str) -> float:
    """Return the finite number that `text` is, or raise an InputError."""
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    found = f"'{text[:40]}'" if text else "nothing"
    raise InputError(f"expected a number, such as 0.25, but found {found}.")


def as_text(value: Any) -> str:
    """Return a value of the scenario or of the page as an entry's text."""
    if isinstance(value, list):
        return "\n".join(map(str, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


def _shown(control: Control, value: Any, choices: Sequence[str]) -> str:
    if control.names is SWITCH:
        return SWITCH[value is not None]
    if control.notation:
        return control.notation.write(value)
    return control.blank if choices and value is None else as_text(value)


def _literals(annotation: Any) -> list[str]:
    if annotation is bool:
        return ["false", "true"]
    if get_origin(annotation) is Literal:
        return [str(choice) for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in _literals(part)]
