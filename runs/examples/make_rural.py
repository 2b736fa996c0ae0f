"""Makes the data of the `rural` example from SimBench. Needs the `grids` extra.

python -m dermarket.runs.examples.make_rural FOLDER
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dermarket.market.streams import stream

CODE = "1-MV-rural--0-sw"
DAY = "27.05.2016"  # wind and sun both vary, and the load takes between 19% and 80% of them
# SimBench has no costs. These ranges, per kWh, are our assumption.
COSTS = {
    "Wind_MV": ("wind", 0.040, 0.085),
    "PV_MV": ("pv", 0.040, 0.070),
    "lv_RES": ("roof", 0.030, 0.110),
    "Hydro_MV": ("hydro", 0.050, 0.070),
    "Biomass_MV": ("biomass", 0.080, 0.120),
}


def extract(folder: Path) -> None:
    """Write the example's five tables into `folder`."""
    import simbench

    net = simbench.get_simbench_net(CODE)
    ders = _ders(net)
    today = net.profiles["load"].time.str.startswith(DAY)
    time = pd.to_datetime(net.profiles["load"].time[today], format="%d.%m.%Y %H:%M")
    clock = pd.DataFrame({"time": time.dt.strftime("%Y-%m-%d %H:%M")})
    load_mw = simbench.get_absolute_values(net, True)["load", "p_mw"][today].sum(axis=1)
    shares = net.profiles["renewables"].loc[today, sorted(set(ders.profile))].clip(0, 1)
    tables = {
        "ders": ders,
        "lines": _lines(net),
        "buses": _buses(net),
        "profiles": clock.join(shares.round(5)),
        "load": clock.assign(load_kw=(1000 * load_mw).round(2)),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


def _ders(net: Any) -> pd.DataFrame:
    kind, low, high = zip(*(COSTS[kind] for kind in net.sgen.type), strict=True)
    return pd.DataFrame(
        {
            "id": [f"{name}{number + 1}" for number, name in enumerate(kind)],
            "bus": "b" + net.sgen.bus.astype(str),
            "capacity_kw": (1000 * net.sgen.p_mw).round(3),
            "cost_per_kwh": stream(0, "rural costs").uniform(low, high).round(4),
            "profile": net.sgen.profile,
        }
    )


def _lines(net: Any) -> pd.DataFrame:
    """Return lines, transformers and bus couplers with the switches as set, all at 20 kV."""
    switch = net.switch
    line = net.line.drop(switch.element[(switch.et == "l") & ~switch.closed])
    ohm = line.length_km / line.parallel
    line_kw = math.sqrt(3) * 20 * line.max_i_ka * line.parallel * 1000
    trafo = net.trafo.drop(switch.element[(switch.et == "t") & ~switch.closed])
    base_ohm = trafo.vn_lv_kv**2 / trafo.sn_mva / 100
    trafo_x = np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2) * base_ohm
    coupler = switch[(switch.et == "b") & switch.closed]
    parts = [
        (line.from_bus, line.to_bus, line.r_ohm_per_km * ohm, line.x_ohm_per_km * ohm, line_kw),
        (trafo.hv_bus, trafo.lv_bus, trafo.vkr_percent * base_ohm, trafo_x, 1000 * trafo.sn_mva),
        (coupler.bus, coupler.element, 0.0, 0.0, math.nan),
    ]
    names = ("from_bus", "to_bus", "r_ohm", "x_ohm", "limit_kw")
    lines = pd.concat(pd.DataFrame(dict(zip(names, part, strict=True))) for part in parts)
    lines[["from_bus", "to_bus"]] = "b" + lines[["from_bus", "to_bus"]].astype(str)
    return lines.round({"r_ohm": 6, "x_ohm": 6, "limit_kw": 0})


def _buses(net: Any) -> pd.DataFrame:
    degrees = np.array([json.loads(place)["coordinates"] for place in net.bus.geo])
    km = (degrees - degrees[0]) * 111.2 * [math.cos(math.radians(degrees[0, 1])), 1]
    names = "b" + net.bus.index.astype(str)
    return pd.DataFrame({"bus": names, "x_km": km[:, 0], "y_km": km[:, 1]}).round(3)


if __name__ == "__main__":
    extract(Path(sys.argv[1]))
