"""Digests of data and of users' code, by which a sweep sees that it may not resume."""

import hashlib
import inspect
import json
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import Any


def digest(data: Any) -> str:
    """Return a short digest of bytes, or of anything that JSON can hold."""
    content = data if isinstance(data, bytes) else json.dumps(data, default=str).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def identity(thing: Any) -> Any:
    """Describe a function or class by its code, and by the values and code that it refers to.

    Code is followed within its own module. That of other modules goes by its name.
    """
    if isinstance(thing, partial):
        bound = [thing.func, *thing.args, *thing.keywords.values()]
        return [*thing.keywords, *map(identity, bound)]
    return _Walk(getattr(thing, "__module__", None)).describe(thing)


class _Walk:
    def __init__(self, module: str | None) -> None:
        self._module = module
        self._seen: dict[int, object] = {}  # holds each, so that no id is used twice

    def describe(self, thing: Any) -> Any:
        if isinstance(thing, str | int | float | None):
            return thing
        if id(thing) in self._seen:
            return "seen"
        self._seen[id(thing)] = thing
        if isinstance(thing, list | tuple):
            return [self.describe(item) for item in thing]
        if isinstance(thing, Mapping):
            return [self.describe(item) for item in thing.items()]
        if isinstance(thing, set | frozenset):  # whose order differs between processes
            return sorted(map(repr, thing))
        if isinstance(thing, CodeType):
            return [thing.co_code.hex(), thing.co_names, self.describe(thing.co_consts)]
        if inspect.ismodule(thing):
            return thing.__name__
        if inspect.isfunction(thing) or inspect.isclass(thing):
            return self._code(thing)
        with suppress(Exception):
            return digest(pickle.dumps(thing, protocol=5))
        return type(thing).__qualname__

    def _code(self, thing: FunctionType | type) -> Any:
        if thing.__module__ != self._module:
            return thing.__qualname__
        if isinstance(thing, type):
            own = {k: v for k, v in vars(thing).items() if callable(v) or not k.startswith("__")}
            return self.describe([thing.__bases__, own])
        cells = []
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # an empty one
                cells.append(cell.cell_contents)
        names = sorted(thing.__globals__.keys() & set(_names(thing.__code__)))
        used = {name: thing.__globals__[name] for name in names}
        return self.describe(
            [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
        )


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
        elif isinstance(constant, str):
            yield from re.findall(r"@(\w+)", constant)  # as in pandas' query("der == @name")
