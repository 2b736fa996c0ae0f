"""Things that a scenario chooses by name, and that users add to from their own files."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Generic, TypeVar

from dermarket.grid.errors import InputError, suggest

T = TypeVar("T")

OWN_NAME_ADVICE = "If it is your own, pass its file with --plugin, or in Python import that first."
_excusing = ContextVar("excusing", default=False)


class UnknownNameError(InputError, KeyError):
    """A registry lacks a name."""

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def excusing_unknown_names() -> Iterator[None]:
    """Let any name pass `Registry.check`, to read a scenario that need not be run."""
    token = _excusing.set(True)
    try:
        yield
    finally:
        _excusing.reset(token)


class Registry(Mapping[str, T], Generic[T]):
    """A mapping from names to price rules, strategies or the like."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self._entries: dict[str, T] = {}
        self._built_in: dict[str, T] = {}
        self._files: dict[str, str] = {}

    def add(self, name: str) -> Callable[[T], T]:
        """Return a decorator that files a function or class under `name`.

        It warns if that replaces a built-in one.
        """
        # The caller tells whose the name is. The entry does not: it may be ours, under a new name.
        caller = sys._getframe(1).f_globals

        def register(entry: T) -> T:
            if str(caller.get("__name__")).startswith("dermarket."):
                self._built_in[name] = entry
            elif self._built_in.get(name, entry) is not entry:
                warnings.warn(
                    f"The built-in {self.kind} '{name}' is replaced, for every scenario that uses "
                    "it. To keep both, give yours another name.",
                    stacklevel=2,
                )
            self.install(name, entry, Path(caller.get("__file__") or "").name)
            return entry

        return register

    def install(self, name: str, entry: T, file: str) -> None:
        """File an entry that `file` has added, here or in another process."""
        self._entries[name] = entry
        self._files[name] = file

    def plugin(self, name: str) -> str | None:
        """Return the name of the user's file that added `name`, or None if no user added it.

        It is empty for code that has no file, such as a notebook's.
        """
        ours = self._entries.get(name) is self._built_in.get(name)
        return None if ours else self._files.get(name, "")

    def is_built_in(self, name: str) -> bool:
        """Return whether dermarket has an entry of this name, even if it has been replaced."""
        return name in self._built_in

    def excuses(self, name: str) -> bool:
        """Return whether `name` is unknown, but passes under `excusing_unknown_names`."""
        return _excusing.get() and name not in self._entries

    def check(self, name: str) -> str:
        """Return `name` if it is known, and otherwise raise an error that offers the nearest."""
        if name not in self._entries and not self.excuses(name):
            raise self._unknown(name)
        return name

    def _unknown(self, name: str) -> UnknownNameError:
        advice = f"{suggest(str(name), self._entries)} {OWN_NAME_ADVICE}"
        return UnknownNameError(f"there is no {self.kind} '{name}'. {advice}")

    def __getitem__(self, name: str) -> T:
        if name not in self._entries:
            raise self._unknown(name)
        return self._entries[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
