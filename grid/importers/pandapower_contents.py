"""Which parts of a pandapower network are used. Whatever is not listed here is named as unused."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.importers.pandapower_tables import ElementTable, LiveElements
from dermarket.grid.importers.pandapower_trafos import idle_taps

_TAPS = (
    r"tap2?_(pos|neutral|min|max|step_percent|step_degree|phase_shifter)|tap_dependency_table"
    r"|id_characteristic_table|pfe_kw|i0_percent|max_loading_percent|.v_bus|vn_.v_kv"
)
_WARD = r"bus|ps_mw|qs_mvar|pz_mw|qz_mvar"
# The columns that the market or the AC check uses, and nameplate data that changes no power flow.
_COLUMNS = {
    "bus": r"vn_kv|m(in|ax)_vm_pu",
    "line": r"(from|to)_bus|length_km|[rx]_ohm_per_km|c_nf_per_km|g_us_per_km|max_i_ka|df|parallel"
    r"|max_loading_percent",
    "trafo": _TAPS + r"|sn_mva|vkr?_percent|shift_degree|parallel|df|leakage_\w+_ratio_hv",
    "trafo3w": _TAPS + r"|sn_.v_mva|vkr?_.v_percent|shift_.v_degree|tap_at_star_point",
    "impedance": r"(from|to)_bus|[rx](ft|tf)_pu|[gb][ft]_pu|sn_mva",
    "switch": r"bus|element|closed|z_ohm|in_ka",
    "load": r"bus|p_mw|q_mvar|scaling|sn_mva|const_[zi](_[pq])?_percent",
    "asymmetric_load": r"bus|p_._mw|q_._mvar|scaling|sn(_.)?_mva",
    "motor": r"bus|pn_mech_mw|loading_percent|cos_phi(_n)?|efficiency(_n)?_percent|scaling|vn_kv",
    "ward": _WARD,
    "xward": _WARD + r"|[rx]_ohm|vm_pu|slack_weight",
    "shunt": r"bus|p_mw|q_mvar|vn_kv|(max_)?step|step_dependency_table|id_characteristic_table",
    "ext_grid": r"bus|vm_pu|va_degree|slack_weight",
    **dict.fromkeys(("svc", "ssc", "gen"), r".*"),
    **dict.fromkeys(("trafo_characteristic_table", "shunt_characteristic_table"), r".*"),
}
TABLES = tuple(_COLUMNS)
GENERATORS = ("sgen", "gen", "storage", "asymmetric_sgen")
_LABELS = r"in_service|name|type|std_type|zone|geo|subnet|substation|voltLvl|(.*_)?id"
_LABEL_TABLES = r"(res)?_.*|.*_geodata|group|substation"
# The settings of pandapower's power flow that change its answer, and those that only steer it.
_OPTIONS = (
    *("trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio", "enforce_q_lims"),
    *("calculate_voltage_angles", "voltage_depend_loads", "consider_line_temperature"),
    "neglect_open_switch_branches",
)
_SOLVER_OPTIONS = r"algorithm|init.*|max_iteration|tolerance_mva|numba|lightsim2grid"


def is_data(name: str) -> bool:
    """Return whether a table describes the network, and not its results or its drawing."""
    return not re.fullmatch(_LABEL_TABLES, name)


def for_ac_check(network: LiveElements) -> dict[str, Any]:
    """Return what pandapower needs of the network, once the market's powers replace the file's."""
    net = network.net
    names = [name for name in TABLES if name in net and name not in ("motor", "asymmetric_load")]
    own = {name: net[name].drop(columns="geo", errors="ignore") for name in names}
    own |= {name: net[name] for name in ("f_hz", "sn_mva", "version") if name in net}
    if "version" in net:
        own["format_version"] = net.get("format_version", net["version"])
    return own | {"user_pf_options": {k: v for k, v in network.options.items() if k in _OPTIONS}}


def unused(network: LiveElements) -> list[str]:
    """Name each table, column and setting that holds something and is not used."""
    net, names = network.net, []
    for name, table in net.items():
        if not isinstance(table, pd.DataFrame) or not is_data(name) or name in GENERATORS:
            continue
        rows = ElementTable(net, name).rows
        if name in _COLUMNS:
            used = f"{_COLUMNS[name]}|{_LABELS}"
            if name == "line" and network.options.get("consider_line_temperature"):
                used += "|temperature_degree_celsius|alpha"
            others = [column for column in rows if not re.fullmatch(used, str(column))]
            names += [f"{name}.{column}" for column in others if _has_figures(rows[column])]
        elif len(rows):
            names.append(name)
    switch = network.switch
    at_branch = switch.text("et") != "b"
    for column in ("z_ohm", "in_ka"):
        if switch.get(column, 0.0)[at_branch].any():
            names.append(f"switch.{column} at lines and transformers")
    for name in ("trafo", "trafo3w"):
        if idle_taps(ElementTable(net, name)).any():
            names.append(f"{name}.tap_pos where no tap changer's type and side are given")
    return names + _unused_options(network.options)


def _unused_options(options: Mapping[str, Any]) -> list[str]:
    return [
        f"user_pf_options.{name}"
        for name, value in options.items()
        if value and name not in _OPTIONS and not re.fullmatch(_SOLVER_OPTIONS, name)
    ]


def _has_figures(cells: pd.Series) -> bool:
    """Return whether a column holds a number other than 0, or a flag that is set."""
    kinds = (int, float, np.number, np.bool_)
    return any(isinstance(cell, kinds) and cell != 0 for cell in cells.dropna())
