"""GraphML, with the attributes that `Grid.graph` has, and loads on the nodes."""

import difflib
import io
import math
import warnings
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import Case, assemble

_NODE = {"x_km": math.nan, "y_km": math.nan, "load_kw": 0.0, "load_kvar": 0.0, "substation": 0.0}
_EDGE = {"r_ohm": math.nan, "x_ohm": math.nan, "limit_kw": math.inf, "voltage_kv": math.nan}


def read_graphml(content: bytes, voltage_kv: float | None) -> Case:
    """Read a GraphML file. `voltage_kv` is for edges that have none."""
    graph = _parse(content)
    ends = list(graph.edges())
    for start, end in ends:
        if graph.is_directed() and start != end and graph.has_edge(end, start):
            raise InputError(
                f"edges lead from {start} to {end} and back, which may be one line or two. "
                "Save the graph as undirected."
            )
    rows = [(f"node {node}", data) for node, data in graph.nodes(data=True)]
    buses = _table(rows, _NODE, graph.graph["node_default"])
    rows = [(f"edge {start} – {end}", data) for start, end, data in graph.edges(data=True)]
    lines = _table(rows, _EDGE, graph.graph["edge_default"])
    for name in lines.index[lines.r_ohm.isna()]:
        raise InputError(f"{name} has no r_ohm. Give every edge its resistance.")
    lines = lines.fillna({"voltage_kv": voltage_kv or math.nan})
    for name in lines.index[lines.voltage_kv.isna()]:
        raise InputError(f"{name} has no voltage_kv. Add it, or set grid.voltage_kv.")
    lines = lines.assign(from_bus=[a for a, _ in ends], to_bus=[b for _, b in ends])
    loads = pd.DataFrame({"bus": list(graph), "kw": buses.load_kw, "kvar": buses.load_kvar})
    buses = buses.set_axis(list(graph))
    return assemble(buses, lines, loads, [(bus, 1.0) for bus in buses.index[buses.substation != 0]])


def _parse(content: bytes) -> nx.MultiGraph:
    if b"<!ENTITY" in content.replace(b"\0", b""):  # in UTF-16 too
        raise InputError("it defines XML entities, which are not read. Save it without them.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of keys without a type, and of ports
            return nx.read_graphml(io.BytesIO(content), force_multigraph=True)
    except (ParseError, nx.NetworkXError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"not GraphML that can be read ({error}). Export it again.") from None


def _table(
    rows: list[tuple[str, Mapping[str, Any]]], known: Mapping[str, float], defaults: dict[str, Any]
) -> pd.DataFrame:
    used = {key for _, data in rows for key in data} | set(defaults)
    for key in sorted(set(known) - used):
        for slip in sorted(used - set(known)):
            if difflib.SequenceMatcher(None, key, slip.lower()).ratio() >= 0.85:
                raise InputError(f"unknown attribute '{slip}'. Did you mean {key}?")
    values = [
        [_number(name, key, data.get(key, defaults.get(key)), known[key]) for key in known]
        for name, data in rows
    ]
    return pd.DataFrame(values, [name for name, _ in rows], list(known), dtype=float)


def _number(name: str, key: str, value: Any, default: float) -> float:
    try:
        number = math.nan if value in (None, "") else float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{name}: {key} is '{value}'. Write a number like 12.5.") from None
    return default if math.isnan(number) else number
