"""Changes to the `vpp` example's data, for new draws and to trace a difference to its cause."""

import numpy as np
import pandas as pd

from dermarket.market.streams import stream
from dermarket.runs.studies.variants import example_table


def without_fuel_cells(ders: pd.DataFrame) -> pd.DataFrame:
    """Return the DERs of the other types. The paper's Table IV pays no fuel cell."""
    return ders[ders["type"] != "fuel_cell"]


def draw_ders(seed: int, sigma: float) -> pd.DataFrame:
    """Return the DERs with each type's capacity split anew, by log-normal weights."""
    ders = example_table("vpp", "ders")
    weight = pd.Series(stream(seed, "study DER sizes").lognormal(0, sigma, len(ders)))
    share = weight / weight.groupby(ders["type"]).transform("sum")
    return ders.assign(capacity_kw=share * ders.groupby("type").capacity_kw.transform("sum"))


def draw_consumers(seed: int, sigma: float) -> pd.DataFrame:
    """Return the consumers with medium commerce split by log-normal weights."""
    types = example_table("vpp", "consumers")
    medium = types[types["type"] == "MC"]
    rows = medium.loc[medium.index.repeat(medium["count"])]
    weight = stream(seed, "study MC sizes").lognormal(0, sigma, len(rows))
    sizes = {name: rows[name] * weight / weight.sum() for name in rows if name.endswith("_kw")}
    ids = [f"MC-{number}" for number in np.arange(len(rows)) + 1]
    return pd.concat([types.drop(medium.index), rows.assign(id=ids, count=1, **sizes)])
