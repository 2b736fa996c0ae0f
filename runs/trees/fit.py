"""Fits decision trees to a sweep of a virtual power player's scenarios."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.market.streams import stream
from dermarket.runs.sweeps.journal import TABLE
from dermarket.runs.sweeps.result import Sweep
from dermarket.runs.trees.tree import Branch, Errors, Leaf, Tree
from dermarket.runs.trees.trees import Trees

# The 2,592 scenarios of Programs Table III, as `sweep` takes them.
PROGRAMS_GRID = {
    "vpp.supplier_cost": [0.8, 1.0, 1.2],
    "vpp.dg_cost": [1.0, 1.2],
    "vpp.load": [0.8, 1.0, 1.2],
    "vpp.idr_capacity": [1.0, 1.2],
    "vpp.rtp_capacity": [1.0, 1.2],
    "vpp.alpha_dg": [0.0, 0.3, 0.6],
    "vpp.alpha_idr": [0.0, 0.15, 0.3],
    "vpp.alpha_rtp": [0.0, 0.05, 0.1, 0.15],
}
_TARGETS = {"dg": "dg_kwh", "idr": "idr_kwh", "rtp": "rtp_kwh"}
_FEWEST_SCENARIOS = 4
_MOST_LEAVES = 500


def fit_trees(
    source: Sweep | str | PathLike[str], leaves: int = 20, holdout: float = 0.25, seed: int = 0
) -> Trees:
    """Fit four regression trees to a sweep of a `vpp` scenario, or to its folder.

    Each has at most `leaves` leaves. The share `holdout` of the settings, drawn from `seed`, is
    left out of the fit and gives the errors. Repeats are averaged, and failed runs left out.
    """
    if not 2 <= leaves <= _MOST_LEAVES:
        raise InputError(f"leaves: expected 2 to {_MOST_LEAVES}, but found {leaves}.")
    if not 0 < holdout < 1:
        raise InputError(f"holdout: expected a share between 0 and 1, but found {holdout}.")
    if seed < 0:
        raise InputError(f"seed: expected at least 0, but found {seed}.")
    name = source.name if isinstance(source, Sweep) else Path(source).absolute().name
    runs = source.runs if isinstance(source, Sweep) else _read(source)
    keys, energy = _scenarios(runs, name)
    order = stream(seed, "holdout").permutation(len(keys))
    left_out, fitted = np.split(order, [min(max(round(holdout * len(keys)), 1), len(keys) - 2)])
    known, unseen = keys.iloc[fitted], keys.iloc[left_out]
    trees = {}
    for target, kwh in energy.assign(all=energy.sum(axis=1)).items():
        tree = _fit(known, kwh.iloc[fitted], leaves)
        trees[target] = Tree(nodes=tree.nodes, errors=_errors(tree, unseen, kwh.iloc[left_out]))
    ranges = {key: (values.min(), values.max()) for key, values in known.items()}
    return Trees(
        name=name,
        fitted=len(known),
        left_out=len(unseen),
        failed=int((~runs.converged).sum()),
        ranges=ranges,
        trees=trees,
    )


def _read(folder: str | PathLike[str]) -> pd.DataFrame:
    file = Path(folder, TABLE)
    try:
        runs = pd.read_csv(file)
    except (OSError, ValueError):
        runs = pd.DataFrame()
    if not {"setting", "seed", "converged"} <= set(runs):
        raise InputError(f"{file}: cannot be opened. Name a folder that `dermarket sweep` wrote.")
    return runs


def _scenarios(runs: pd.DataFrame, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the varied keys and the energies, with a row for each different setting."""
    if not set(_TARGETS.values()) <= set(runs):
        raise InputError(f"{name}: it has no dg_kwh, idr_kwh and rtp_kwh. Sweep a `vpp` scenario.")
    varied = [key for key in _varied(runs) if runs[key].astype(str).nunique() > 1]
    runs = runs[runs.converged]
    numbers = {key: pd.to_numeric(runs[key], errors="coerce") for key in varied}
    for key, values in numbers.items():
        if values.isna().any() or values.dtype == bool:
            raise InputError(
                f"{name}: trees split on numbers, and {key} is not always one. Fix it."
            )
    means = runs.assign(**numbers).groupby(varied)[list(_TARGETS.values())].mean() if varied else ()
    if len(means) < _FEWEST_SCENARIOS:
        raise InputError(
            f"{name}: trees need at least {_FEWEST_SCENARIOS} different settings with a schedule. "
            "Vary more."
        )
    assert isinstance(means, pd.DataFrame)
    return means.index.to_frame(index=False).astype(float), means.set_axis(list(_TARGETS), axis=1)


def _varied(runs: pd.DataFrame) -> list[str]:
    """Return the columns of the varied keys, which stand between `seed` and `converged`."""
    columns = list(runs)
    return columns[columns.index("seed") + 1 : columns.index("converged")]


def _fit(keys: pd.DataFrame, kwh: pd.Series, leaves: int) -> Tree:
    from sklearn.tree import DecisionTreeRegressor

    # Ranks keep scikit-learn's single precision from merging close values or blurring thresholds.
    levels, ranks = zip(*(np.unique(keys[key], return_inverse=True) for key in keys), strict=True)
    noise = 1e-12 * float((kwh**2).mean())
    model = DecisionTreeRegressor(
        max_leaf_nodes=leaves, min_impurity_decrease=noise, random_state=0
    )
    found = model.fit(np.column_stack(ranks), kwh.to_numpy()).tree_
    nodes: list[Branch | Leaf] = []
    for node, (below, above) in enumerate(
        zip(found.children_left, found.children_right, strict=True)
    ):
        if below < 0:
            nodes.append(Leaf(kwh=found.value[node].item(), scenarios=found.n_node_samples[node]))
            continue
        feature, rank = found.feature[node], int(found.threshold[node])
        threshold = float(f"{levels[feature][rank : rank + 2].mean():.15g}")
        nodes.append(
            Branch(key=keys.columns[feature], threshold=threshold, below=below, above=above)
        )
    return Tree(nodes=nodes)


def _errors(tree: Tree, keys: pd.DataFrame, kwh: pd.Series) -> Errors:
    truth = kwh.to_numpy()
    misses = abs(np.array([tree.estimate_kwh(row) for row in keys.to_dict("records")]) - truth)
    varies = truth.std() > 1e-9 * abs(truth).max()
    return Errors(
        mean_kwh=misses.mean(),
        rms_kwh=np.sqrt((misses**2).mean()),
        largest_kwh=misses.max(),
        r2=1 - (misses**2).mean() / truth.var() if varies else None,
    )
