"""Things that a scenario chooses by name, and that users add to from their own files."""

from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

from dermarket.grid.errors import InputError, suggest

T = TypeVar("T")


class Registry(Mapping[str, T], Generic[T]):
    """A mapping from names to price rules, strategies or the like."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self._entries: dict[str, T] = {}

    def add(self, name: str) -> Callable[[T], T]:
        """Return a decorator that files a function or class under `name`."""

        def register(entry: T) -> T:
            self._entries[name] = entry
            return entry

        return register

    def check(self, name: str) -> str:
        """Return `name` if it is known, and otherwise raise an error that offers the nearest."""
        if name not in self._entries:
            raise InputError(f"there is no {self.kind} '{name}'. {suggest(name, self._entries)}")
        return name

    def __getitem__(self, name: str) -> T:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
