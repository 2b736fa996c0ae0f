"""Turns a scenario written in Python into plain data, with a MemoryFile for each table or grid."""

import io
import json
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa

from dermarket.grid.errors import InputError
from dermarket.runs.readers import limits
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.readers.units import split_header

_TIMES = ("datetime64", "datetime", "date", "time", "period", "timedelta64")


def plain_data(value: Any, key: str = "", mark: str = "") -> Any:
    """Return a copy of the value of a dotted `key`. `mark` is added to its objects' names."""
    return _plain(value, key, mark, {}, 0)


def is_input(value: Any) -> bool:
    """Return whether `value` is a table or a grid, and not a collection of values."""
    return isinstance(value, pd.DataFrame | nx.Graph) or _is_net(value)


def _plain(value: Any, key: str, mark: str, block: Mapping[str, Any], depth: int) -> Any:
    if isinstance(value, str | int | float | None) and not isinstance(value, np.generic):
        return value
    if depth > limits.YAML_DEPTH:
        raise InputError(f"{key.partition('.')[0]}: it is nested without end. Write it out.")
    if isinstance(value, np.ndarray) and value.ndim == 1 and key.endswith(".file"):
        value = pd.Series(value)
    if is_input(value) or isinstance(value, pd.Series):
        file = _file(value, key, key + mark, block)
        return {"file": file} if key == "grid" else file
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return value.tolist()
    prefix = f"{key}." if key else ""
    if isinstance(value, Mapping):
        return {k: _plain(v, f"{prefix}{k}", mark, value, depth + 1) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(v, f"{prefix}{n}", mark, {}, depth + 1) for n, v in enumerate(value)]
    return value


def _is_net(value: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def _file(value: Any, key: str, name: str, block: Mapping[str, Any]) -> MemoryFile:
    if isinstance(value, pd.Series):
        frame = value.to_frame(_heading(value, key, block if key.endswith(".file") else {}))
        return MemoryFile.of(name, "Series", ".csv", table_bytes(frame), value.index)
    if isinstance(value, pd.DataFrame):
        if value.columns.nlevels > 1:
            raise InputError(f"{name}: its columns have several levels. Give each a single name.")
        if value.columns.inferred_type == value.index.inferred_type == "integer" and value.size:
            raise InputError(f"{name}: its columns are only numbered. Name them, or give a Series.")
        return MemoryFile.of(name, "DataFrame", ".csv", table_bytes(value), value.index)
    if key not in ("grid", "grid.file"):
        raise InputError(f"{name}: a graph or a pandapower net is a whole grid. Give it as `grid`.")
    if _is_net(value):
        return MemoryFile.of(name, "pandapower net", ".json", _net_bytes(value))
    return MemoryFile.of(name, "graph", ".graphml", _graph_bytes(value, name))


def _heading(series: pd.Series, key: str, block: Mapping[str, Any]) -> str:
    """Return a Series' header. Its name outlives arithmetic, so a unit in it may be stale."""
    name = "" if series.name is None else str(series.name)
    unit = split_header(name)[1]
    if unit and (unit.factor != 1 or unit.kind == "energy") and not block.get("unit"):
        raise InputError(
            f"{key}: the Series is named '{name}'. If its values are in {unit.text}, write "
            f"{{'file': series, 'unit': '{unit.text}'}}. If you have converted them, rename it."
        )
    if key == "profiles" or block.get("column"):
        return (split_header(name)[0] if unit and block.get("unit") else name) or "value"
    return "value"


def table_bytes(frame: pd.DataFrame) -> bytes:
    """Return a table as CSV with every digit, and with its index unless that only numbers rows."""
    names, columns = [], []
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name in frame.columns or (name is None and index.inferred_type in ("integer", "empty")):
            continue
        names.append(str(name or ("time" if index.inferred_type in _TIMES else "index")))
        columns.append(pd.Series(index))
    names += map(str, frame.columns)
    columns += [frame.iloc[:, place] for place in range(frame.shape[1])]
    cells = pd.DataFrame({place: _texts(column) for place, column in enumerate(columns)})
    cells[(cells == "").all(axis=1)] = "NaN"  # an empty line would be skipped, and not be a gap
    header = [_with_zone(name, column) for name, column in zip(names, columns, strict=True)]
    text: str = cells.to_csv(index=False, header=header, lineterminator="\r\n")
    return text.encode(errors="replace")


def _with_zone(name: str, column: pd.Series) -> str:
    """Name the zone of a column of times, which their offsets alone do not tell."""
    zone = str(getattr(column.dtype, "tz", "")).rpartition("zoneinfo/")[2].rstrip("')")
    return f"{name} ({zone})" if "/" in zone else name


def _texts(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "f":  # the shortest text that reads back the same, and 7.0 as 7
        numbers = pa.array(column.to_numpy(float, na_value=np.nan), from_pandas=True)
        return numbers.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
    texts = np.array([_text(cell) for cell in column.tolist()], dtype=object)
    return np.where(column.isna(), "", texts)


def _text(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, pd.Timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell.isoformat() if hasattr(cell, "isoformat") else cell)


def _graph_bytes(graph: nx.Graph, key: str) -> bytes:
    if len(set(map(str, graph))) < len(graph):
        raise InputError(
            f"{key}: two nodes have the same name as text, like 1 and '1'. Rename one."
        )
    copy = nx.MultiDiGraph() if graph.is_directed() else nx.MultiGraph()
    defaults = {
        name: _scalars(graph.graph.get(name, {})) for name in ("node_default", "edge_default")
    }
    copy.graph.update(_scalars(graph.graph) | defaults)
    copy.add_nodes_from((str(node), _scalars(data)) for node, data in graph.nodes(data=True))
    copy.add_edges_from((str(a), str(b), _scalars(data)) for a, b, data in graph.edges(data=True))
    content = io.BytesIO()
    nx.write_graphml_xml(copy, content)
    return content.getvalue()


def _scalars(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as GraphML can hold them. The importer names those that it does not use."""
    items = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in attributes.items()}
    return {
        name: value if type(value) in (bool, int, float) else str(value)
        for name, value in items.items()
        if value is not None and value is not pd.NA
    }


def _net_bytes(net: Any) -> bytes:
    """Return pandapower's JSON of a net, with the digits that its writer rounds away put back."""
    import pandapower

    document = json.loads(pandapower.to_json(net))
    for name, entry in document["_object"].items():
        if not isinstance(net.get(name), pd.DataFrame):
            continue
        table = json.loads(entry["_object"])
        for written, row in zip(table["data"], net[name].to_numpy(object), strict=True):
            for place, cell in enumerate(row):
                if isinstance(cell, float) and np.isfinite(cell):
                    written[place] = cell
        entry["_object"] = json.dumps(table)
    return json.dumps(document, indent=2).encode()
