"""Which plugins a saved scenario was run with, as the summary beside it lists them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dermarket.grid.errors import InputError
from dermarket.market.registry import OWN_NAME_ADVICE

SUMMARY = "summary.json"
REMEDY = "pass it with --plugin, or in Python import it first."


@contextmanager
def naming_plugins(scenario_file: Path) -> Iterator[None]:
    """Have the error for an unknown name say which plugin it had, if the scenario was saved."""
    try:
        yield
    except InputError as error:
        text = str(error)
        for (kind, name), file in recorded_plugins(scenario_file).items():
            if file and OWN_NAME_ADVICE in text and f"{kind} '{name}'" in text:
                advice = f"It came from the plugin {file}: {REMEDY}"
                raise InputError(text.replace(OWN_NAME_ADVICE, advice)) from None
        raise


def recorded_plugins(scenario_file: Path) -> dict[tuple[str, str], str]:
    """Return by kind and name the plugins' files that the summary beside a saved scenario lists."""
    if scenario_file.name != "scenario.yaml":
        return {}
    try:
        added = json.loads(scenario_file.with_name(SUMMARY).read_bytes())["plugins"]
        return {(one["kind"], one["name"]): str(one["file"]) for one in added}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
