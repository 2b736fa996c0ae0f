"""Carries what a user has registered, such as strategies and handlers, to a worker.

The pickles travel between the user's own processes, and are never written to a file.
"""

import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from dermarket.agents.runtime.actor import _HANDLERS
from dermarket.market.registry import Registry


def pack_extensions() -> list[bytes]:
    """Return every entry of a registry, and each message handler of the user's.

    One that cannot travel is left out, so that it fails only the run that names it.
    """
    import cloudpickle

    packed = []
    for extension in _extensions():
        with suppress(Exception):
            packed.append(cloudpickle.dumps(extension))
    return packed


def install_extensions(packed: Sequence[bytes]) -> None:
    """Register in this process what `pack_extensions` returned in another."""
    for data in packed:
        with suppress(Exception):
            home, key, entry, file = pickle.loads(data)  # noqa: S301
            if home is None:
                _HANDLERS[key] = entry
            else:
                getattr(import_module(home[0]), home[1]).install(key, entry, file)


def own_extensions() -> list[Any]:
    """Return the classes and functions that the user has registered."""
    return [entry for _, _, entry, _ in _extensions() if not _is_ours(entry)]


def _is_ours(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("dermarket.")


def _extensions() -> Iterator[tuple[tuple[str, str] | None, Any, Any, str]]:
    homes = {
        id(value): (value, (module, name))
        for module in sorted(sys.modules, reverse=True)
        if module.startswith("dermarket.")
        for name, value in vars(sys.modules[module]).items()
        if isinstance(value, Registry)
    }
    for registry, home in homes.values():
        # All of a registry, because a user may give one of our own entries a second name.
        yield from ((home, key, one, registry.plugin(key) or "") for key, one in registry.items())
    for key, handler in _HANDLERS.items():
        if not all(map(_is_ours, (*key, handler))):
            yield None, key, handler, ""
