"""GraphML, with the attributes that `Grid.graph` has, and loads on the nodes."""

import difflib
import io
import math
import warnings
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import networkx as nx
import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import ImportedGrid, assemble

_NODE = {"x_km": math.nan, "y_km": math.nan, "load_kw": 0.0, "load_kvar": 0.0, "substation": 0.0}
_EDGE = {"r_ohm": math.nan, "x_ohm": math.nan, "limit_kw": math.inf, "voltage_kv": math.nan}
_LABELS = {"id", "key", "name", "label", "description"}


def read_graphml(content: bytes, voltage_kv: float | None) -> ImportedGrid:
    """Read a GraphML file. `voltage_kv` is for edges that have none."""
    graph, root = _parse(content)
    ends = list(graph.edges())
    for start, end in ends:
        if graph.is_directed() and start != end and graph.has_edge(end, start):
            raise InputError(
                f"edges lead from {start} to {end} and back, which may be one line or two. "
                "Save the graph as undirected."
            )
    rows = [(f"node {node}", data) for node, data in graph.nodes(data=True)]
    buses = _table(rows, _NODE, _defaults(root, "node", _NODE))
    rows = [(f"edge {start} – {end}", data) for start, end, data in graph.edges(data=True)]
    lines = _table(rows, _EDGE, _defaults(root, "edge", _EDGE))
    for name in lines.index[lines.r_ohm.isna()]:
        raise InputError(f"{name} has no r_ohm. Give every edge its resistance.")
    lines = lines.fillna({"voltage_kv": voltage_kv or math.nan})
    for name in lines.index[lines.voltage_kv.isna()]:
        raise InputError(f"{name} has no voltage_kv. Add it, or set grid.voltage_kv.")
    lines = lines.assign(from_bus=[a for a, _ in ends], to_bus=[b for _, b in ends])
    loads = pd.DataFrame({"bus": list(graph), "kw": buses.load_kw, "kvar": buses.load_kvar})
    buses = buses.set_axis(list(graph))
    substations = [(bus, 1.0, 0.0) for bus in buses.index[buses.substation != 0]]
    return assemble(buses, lines, loads, substations, unused=_unused(graph, root))


def _stated_defaults(root: Element, scope: str) -> dict[str, Any]:
    """Return the defaults of the keys that are `for` this scope. networkx reads only two scopes."""
    defaults: dict[str, Any] = {}
    for key in root.findall("{*}key"):
        text = (key.findtext("{*}default") or "").strip()
        if text and key.get("for", "all") == scope and (name := key.get("attr.name")):
            defaults[name] = {"true": 1, "false": 0}.get(text.lower(), text)
    return defaults


def _defaults(root: Element, scope: str, known: Mapping[str, float]) -> dict[str, Any]:
    shared = _stated_defaults(root, "all")
    of_other = {*_NODE, *_EDGE} - set(known)
    return {k: v for k, v in shared.items() if k not in of_other} | _stated_defaults(root, scope)


def _unused(graph: nx.MultiGraph, root: Element) -> list[str]:
    """Name the attributes, nodes and edges of the file that the grid does not have."""
    names = []
    for scope, known, rows in (
        ("node", _NODE, graph.nodes.values()),
        ("edge", _EDGE, graph.edges.values()),
    ):
        given = {key for data in rows for key in data} | set(_defaults(root, scope, known))
        names += [f"the {scope} attribute {key}" for key in sorted(given - {*known, *_LABELS})]
        if (more := len(root.findall(f".//{{*}}{scope}")) - len(rows)) > 0:
            names.append(f"{more} {scope}s that repeat an id or belong to another graph")
    given = {*graph.graph, *_stated_defaults(root, "graph")} - {"node_default", "edge_default"}
    return names + [f"the graph attribute {key}" for key in sorted(given - _LABELS)]


def _parse(content: bytes) -> tuple[nx.MultiGraph, Element]:
    if b"<!ENTITY" in content.replace(b"\0", b""):  # in UTF-16 too
        raise InputError("it defines XML entities, which are not read. Save it without them.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of keys without a type, and of ports
            return nx.read_graphml(io.BytesIO(content), force_multigraph=True), fromstring(content)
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
