"""The keys in which a scenario differs from what was written, as text for people."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dermarket.runs.scenarios.document import numbered
from dermarket.runs.scenarios.schema import Spec

_LONGEST = 80
# These say how a run is computed, kept or labelled, and leave its market as it is.
_NEUTRAL = ("output.", "engine.", "currency.", "description.", "messages.trace.")


def changed_keys(written: Spec | None, spec: Spec, keys: Sequence[str]) -> dict[str, str]:
    """Return the new value of each dotted key that differs from `written`, or of all without it."""
    keys = [key for key in keys if not f"{key}.".startswith(_NEUTRAL)]
    if not keys:
        return {}
    before, after = written.model_dump() if written else None, spec.model_dump()
    given = spec.model_dump(exclude_unset=True)  # a block is shown without its defaults
    texts = {
        key: _text(_at(given, key))
        for key in keys
        if before is None or _at(after, key) != _at(before, key)
    }
    return {key: t if len(t) <= _LONGEST else f"{t[: _LONGEST - 1]}…" for key, t in texts.items()}


def _at(data: Any, dotted: str) -> Any:
    with suppress(LookupError, TypeError, ValueError):
        for key in numbered(data, dotted).split("."):
            data = data[key if isinstance(data, Mapping) else int(key)]
        return data
    return None


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key}: {_text(item)}' for key, item in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value[:_LONGEST]))}]"
    if isinstance(value, Path):
        return value.name
    if isinstance(value, bool | None):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
