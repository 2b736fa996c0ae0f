"""Tariff groups of the selected scenario, for several draws of the unpublished unit sizes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies.evidence import DEFAULT, PRINTED
from dermarket.runs.studies.programs import inputs
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.variants import run_variant

NO_FUEL_CELLS, SKEWED = "as printed, no fuel cells", "as printed, no fuel cells, skewed sizes"
LINKAGE, FUZZY = "single_linkage", "fuzzy_c_means"
_AS_PRINTED = {"vpp.features": ["price_per_kwh", "capacity_kw"], "vpp.scaling": "none"}
_SIGMA, _SKEWED_SIGMA = 0.5, 1.5  # of the logarithms of sizes; the first is the example's
_KEYS = ["program", "method", "k"]


class Draws(NamedTuple):
    """The results of each case, with the columns `case` and `repeat`."""

    groupings: pd.DataFrame  # a row for each program, method and k
    groups: pd.DataFrame
    types: pd.DataFrame  # the pay of each type
    ders: pd.DataFrame  # each scheduled DER and its groups


def draw_groups(study: Study[Any], repeats: int) -> Draws:
    """Run the four cases on each draw. The last two trace differences to their causes."""
    parts = []
    for repeat in range(repeats):
        seed = study.settings.seed + repeat
        ders = inputs.draw_ders(seed, _SIGMA)
        skewed = {
            "ders": inputs.without_fuel_cells(inputs.draw_ders(seed, _SKEWED_SIGMA)),
            "consumers": inputs.draw_consumers(seed, _SKEWED_SIGMA),
        }
        for case, tables in (
            (DEFAULT, {"ders": ders}),
            (PRINTED, {"ders": ders}),
            (NO_FUEL_CELLS, {"ders": inputs.without_fuel_cells(ders)}),
            (SKEWED, skewed),
        ):
            result = run_variant("vpp", seed, {} if case == DEFAULT else _AS_PRINTED, **tables)
            parts.append([table.assign(case=case, repeat=repeat) for table in _measure(result)])
        if study.progress:
            study.progress(repeat + 1, repeats)
    return Draws._make(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True))


def _measure(result: Result) -> Draws:
    members = result["tariff_members"].query("program != 'rtp'")
    groups = result["tariff_groups"].query("program != 'rtp'").drop(columns="period")
    rows = [
        dict(zip(_KEYS, key, strict=True)) | _describe(members, some, *key)
        for key, some in groups.groupby(_KEYS)
    ]
    types = result["schedule"].query("program in ('dg', 'idr')").rename(columns={"cost": "pay"})
    ders = members.query("program == 'dg'")
    return Draws(pd.DataFrame(rows), groups, types.drop(columns="period"), ders)


def _describe(
    members: pd.DataFrame, groups: pd.DataFrame, program: str, method: str, k: int
) -> dict[str, float]:
    """Return what the paper's text says of one grouping, as numbers."""
    rows = members.program.to_numpy() == program
    group_of = members["type_group" if method == "type" else f"{method}_{k}"].to_numpy()[rows]
    group_of = group_of.astype(int)
    kw, kinds = (members[c].to_numpy()[rows] for c in ("capacity_kw", "type"))
    groups = groups.sort_values("group")
    sizes = groups.members.to_numpy()
    chp = kinds == "chp"
    return {
        "pay": groups.pay.sum(),
        "largest_group_share": sizes.max() / sizes.sum(),
        "beside_largest_unit": sizes[group_of[kw.argmax()]] - 1,
        "groups_with_mc": len(np.unique(group_of[kinds == "MC"])) / len(sizes),
        "groups_with_chp": len(np.unique(group_of[chp])),
        "chp_among_others": np.isin(group_of[chp], group_of[~chp]).sum(),
    }
