"""Local electricity markets of autonomous agents: `import dermarket as dm`, then `dm.run("rural")`.

This has the public names of `dermarket.runs`, `dermarket.market` and `dermarket.agents`. Each is
imported on first use, so that `dermarket --help` loads neither Mesa nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_HOMES = ("runs", "market", "agents")  # the quickest to import first

if TYPE_CHECKING:
    from dermarket.agents import *  # noqa: F403
    from dermarket.market import *  # noqa: F403
    from dermarket.runs import *  # noqa: F403
    from dermarket.runs import MarketEnv as MarketEnv

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name == "__all__":
            return sorted({public for home in _HOMES for public in __getattr__(home).__all__})
        if name in (*_HOMES, "grid"):
            return import_module(f"{__name__}.{name}")
        for home in map(__getattr__, () if name.startswith("_") else _HOMES):
            if name in home.__all__ or name in getattr(home, "_HOMES", ()):
                return getattr(home, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
