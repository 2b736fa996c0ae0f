"""The `remuneration` block, and which keys go with consumers and which do not."""

from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from dermarket.market.response.rules import DayRules
from dermarket.runs.scenarios.timeline import PriceSpec

if TYPE_CHECKING:
    from dermarket.runs.scenarios.schema import Spec

_OWN = ("consumers", "suppliers", "vpp", "remuneration")
# Any other key must keep its default, so one that is added later is refused until it is listed.
_APPLY = {
    *_OWN,
    *("seed", "description", "periods", "ders", "profiles", "messages", "engine.mode"),
    *("files", "output"),
    *("grid.lines", "grid.buses", "grid.generate", "grid.voltage_kv", "grid.ohm_per_km"),
}
_REASONS = {
    "utilities": "the consumers are the load",
    "market": "its operator has its own way of buying",
    "grid": "it takes only a table of lines or a generated grid, with path losses",
}


class RemunerationSpec(DayRules):
    """An aggregator plans each day ahead, and bids its resources in groups."""

    market_price_per_kwh: PriceSpec
    """The price at which bids clear: a number, a list with one for each period, or a series."""


def check_keys(spec: "Spec") -> None:
    """Raise a ValueError unless `spec` is either a market or one demand-response model."""
    blocks = [name for name in ("vpp", "remuneration") if getattr(spec, name)]
    if len(blocks) > 1:
        raise ValueError("vpp and remuneration are two models. Keep one of them.")
    if not blocks:
        if spec.consumers or spec.suppliers:
            raise ValueError(
                "consumers and suppliers need an operator. Add `vpp: {}` or a remuneration block."
            )
        if not spec.utilities:
            raise ValueError("utilities: a market needs a buyer. Add one with its demand_kw.")
        return
    (block,) = blocks
    if spec.consumers is None:
        raise ValueError(f"consumers: {block} needs a consumers.csv. Add this key.")
    if spec.engine.mode not in ("agents", "fleet"):
        raise ValueError(f"engine.mode: {block} runs with agents or fleet. Choose one of them.")
    if getattr(spec, block).bus and not (spec.grid and spec.grid.lines):
        raise ValueError(f"{block}.bus: there is no grid from a file. Remove the bus, or add one.")
    for key in _changed_keys(spec, _APPLY | ({"market.max_rounds"} if spec.vpp else set())):
        reason = _REASONS.get(key.partition(".")[0], "it has no part in that model")
        raise ValueError(f"{key}: this does not go with {block}, because {reason}. Remove it.")


def _changed_keys(block: BaseModel, allowed: set[str], prefix: str = "") -> list[str]:
    keys = []
    for name in sorted(block.model_fields_set):
        key, value = prefix + name, getattr(block, name)
        if key in allowed:
            continue
        default: Any = type(block).model_fields[name].get_default(call_default_factory=True)
        if isinstance(value, BaseModel) and (default or key == "grid"):
            keys += _changed_keys(value, allowed, f"{key}.")
        elif value != default:
            keys.append(key)
    return keys
