"""Run this file to write the key tables of docs/scenario.md from the schema."""

import json
import typing
from pathlib import Path

from pydantic import BaseModel

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.market import PRICE_RULES, SHARING_RULES
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.community.rules import rule_names
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.scenarios.schema import Spec

PAGE = Path(__file__).parents[2] / "docs" / "scenario.md"
HEADING = "## Keys\n"
REGISTRIES = {"mechanism": MECHANISMS, "price_rule": PRICE_RULES, "sharing": SHARING_RULES}
# Blocks that stand in many places are described once, under these names.
SHARED = {"SeriesFile": "series", "PriceFile": "price series", "Distribution": "distribution"}
WORDS = {int: "whole number", float: "number", str: "text", bool: "true or false", Path: "file"}


def forms(kind):
    """The forms that a value of type `kind` can take, and the blocks among them."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return forms(parts[0])
    if origin is typing.Literal:
        return [f"`{part}`" for part in parts], []
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return [SHARED.get(kind.__name__, "block")], [kind]
    if origin in (list, tuple, dict):
        blocks = forms(parts[-1 if origin is dict else 0])[1]
        return ["mapping" if origin is dict else "list"], blocks
    if origin is None:
        return [] if kind is type(None) else [WORDS.get(kind, "time")], []
    found = [forms(part) for part in parts]
    return [word for words, _ in found for word in words], [b for _, bs in found for b in bs]


def default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    return "" if value in (None, "", [], {}, ()) else f"`{json.dumps(value)}`".replace('"', "")


def built_in(registry):
    return [
        f"`{name}`"
        for name, entry in registry.items()
        if entry.__module__.startswith("dermarket") and not getattr(entry, "block", "")
    ]


def render():
    waiting, seen, lines = [("", Spec)], {Spec}, [HEADING]
    for path, block in waiting:
        title = SHARED.get(block.__name__)
        lines += [f"### {f'A {title}' if title else f'`{path}`' if path else 'Top level'}", ""]
        fields = dict(block.model_fields)
        if block is not FileSettings and issubclass(block, FileSettings):
            lines += ["It also takes the keys of [`files`](#files), on how to read its file.", ""]
            fields = {
                name: field
                for name, field in fields.items()
                if name == "file" or name not in FileSettings.model_fields
            }
        lines += ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
        for mechanism in MECHANISMS.values() if block is MarketRules else ():
            fields |= mechanism.settings.model_fields
        for name, field in fields.items():
            words, blocks = forms(field.annotation)
            words = sorted(built_in(REGISTRIES[name])) if name in REGISTRIES else words
            if (path, name) == ("community", "sharing"):
                words = [f"`{rule}`" for rule in rule_names() if not SHARING_RULES.plugin(rule)]
            meaning = " ".join((field.description or blocks[0].__doc__.split("\n")[0]).split())
            cells = [f"`{name}`", ", ".join(dict.fromkeys(words)), default(field), meaning]
            lines.append(f"| {' | '.join(cell.replace('|', '∣') for cell in cells)} |")
            waiting += [(f"{path}.{name}".lstrip("."), b) for b in blocks if b not in seen]
            seen.update(blocks)
        lines.append("")
    return PAGE.read_text(encoding="utf-8").partition(HEADING)[0] + "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
