"""Figures as plain dicts, for the report.

Plotly checks and copies every property that is set, which took most of a run's time. A Sketch has
the methods of a plotly figure that the views use, and only collects what they are given.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partialmethod
from typing import Any, Self

import numpy as np
import pandas as pd

SKETCHING = ContextVar("sketching", default=False)
_WHOLE = ("error_x", "error_y", "paper_bgcolor", "plot_bgcolor")  # other underscores nest


@contextmanager
def sketching() -> Iterator[None]:
    """Have the theme hand out sketches in place of plotly's figures and traces."""
    token = SKETCHING.set(True)
    try:
        yield
    finally:
        SKETCHING.reset(token)


class Properties(dict[str, Any]):
    """A trace, a layout or a part of one. As in plotly, `line_color` is the color of `line`."""

    def update(self, given: Mapping[str, Any] | None = None, /, **more: Any) -> Self:  # type: ignore[override]
        """Merge properties into these, and remove any that are given as None."""
        for key, value in (*(given or {}).items(), *more.items()):
            name, rest = _split(key)
            if rest:
                value = {rest: value}
            elif name == "title" and isinstance(value, str):
                value = {"text": value}
            if value is None:
                self.pop(name, None)
            elif isinstance(value, dict):
                self.setdefault(name, Properties()).update(value)
            else:
                self[name] = value if name == "args" else _plain(value)  # those are plotly.js's
        return self

    def __getattr__(self, name: str) -> Any:
        if "_" in name:
            raise AttributeError(name)
        return self.get(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self.update({name: value})


@cache
def _split(key: str) -> tuple[str, str]:
    key = key.replace(".", "_")
    name = next((whole for whole in _WHOLE if key.startswith(whole)), key.partition("_")[0])
    return name, key[len(name) + 1 :]


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Series | pd.Index | pd.DataFrame):
        return np.asarray(value)
    if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        return [Properties().update(item) for item in value]
    return value


class Sketch:
    """Stands in for a plotly figure of one column. It lacks what no view has needed."""

    def __init__(self, data: Iterable[Any] = (), layout: Mapping[str, Any] | None = None) -> None:
        self.data: list[Properties] = []
        self.layout = Properties().update(layout)
        self.add_traces(data)

    def add_traces(self, data: Iterable[Any], rows: int | None = None, cols: Any = None) -> Self:
        """Add copies of traces, which may be plotly's."""
        axes = {"xaxis": _axis("x", rows), "yaxis": _axis("y", rows)} if rows else {}
        for trace in data:
            given = trace if isinstance(trace, dict) else trace.to_plotly_json()
            self.data.append(Properties().update(given, **axes))
        return self

    def add_trace(self, trace: Any, row: int | None = None, col: Any = None) -> Self:
        """Add a copy of a trace."""
        return self.add_traces([trace], row)

    def _add(self, kind: str, row: int | None = None, col: Any = None, **given: Any) -> Self:
        return self.add_trace({"type": kind} | given, row)

    add_scatter = partialmethod(_add, "scatter")
    add_bar = partialmethod(_add, "bar")

    def update_layout(self, given: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Merge properties into the layout."""
        self.layout.update(given, **more)
        return self

    def update_traces(self, **given: Any) -> Self:
        """Merge properties into every trace."""
        if given.keys() & {"row", "selector"}:
            raise NotImplementedError("a sketch cannot choose among its traces")
        for trace in self.data:
            trace.update(given)
        return self

    def _update_axes(
        self, name: str, row: int | None = None, col: Any = None, **given: Any
    ) -> Self:
        every = [key for key in self.layout if key.startswith(name)]
        return self.update_layout(dict.fromkeys([_axis(name, row)] if row else every, given))

    update_xaxes = partialmethod(_update_axes, "xaxis")
    update_yaxes = partialmethod(_update_axes, "yaxis")

    def to_dict(self) -> dict[str, Any]:
        """Return the figure as plotly.js takes it."""
        return {"data": self.data, "layout": self.layout}


def _axis(name: str, row: int) -> str:
    return name if row == 1 else f"{name}{row}"
