"""The decision trees: Fig. 9, and the rules that the paper prints beside it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dermarket.grid.arrays import Floats
from dermarket.market.streams import stream
from dermarket.runs import Sweep, Trees, fit_trees
from dermarket.runs.studies import plots
from dermarket.runs.studies.programs.scenarios import KEYS, schedule, steps
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.variants import example_table
from dermarket.runs.trees.tree import Branch, Leaf, Tree

_LEVELS_KW = np.array([0, 15_000, 18_000, 22_000, 25_000])  # the paper's labels for DG
_QUICK_NEW_SCENARIOS = 20
_LEAVES = 19  # as many as its printed rules have
_DRAWN_LEAVES = 10
_LEVELS = "how the paper turned power into levels, which it does not say"
_INPUTS = {
    "vpp.dg_cost": "generators' cost",
    "vpp.alpha_dg": "generators' share",
    "vpp.alpha_idr": "paid reduction's share",
    "vpp.alpha_rtp": "price response's share",
}
# Its rules for DG, IDR and RTP together. Node: input, threshold, and the node below it. The node
# above is the next one.
_SPLITS = {
    1: ("x6", 0.15, 2),
    3: ("x7", 0.075, 4),
    5: ("x3", 68893, 6),
    6: ("x6", 0.45, 8),
    7: ("x8", 0.025, 10),
    8: ("x8", 0.125, 12),
    9: ("x8", 0.025, 14),
    10: ("x1", 0.207, 16),
    11: ("x1", 0.207, 18),
    13: ("x3", 56367, 20),
    14: ("x4", 15734, 22),
    16: ("x4", 15734, 24),
    17: ("x4", 15734, 26),
    18: ("x8", 0.125, 28),
    19: ("x8", 0.075, 30),
    25: ("x6", 0.45, 32),
    29: ("x6", 0.45, 34),
    30: ("x7", 0.225, 36),
}
_LEAVES_KW = {
    0: (2, 4),
    22_000: (12, 20, 22, 24, 32),
    35_000: (15, 21, 23, 26, 28, 33, 34),
    36_000: (27,),
    37_571: (36,),
    41_000: (31, 35, 37),
}


def conduct(study: Study[Any], swept: Sweep) -> None:
    """Fit trees to the energies and to the paper's levels, and try them on new scenarios."""
    seed, runs = study.settings.seed, _with_total(swept)
    trees = fit_trees(swept, _LEAVES, seed=seed)
    trees.save(study.folder / "trees")
    levelled = replace(swept, runs=runs.assign(dg_kwh=_level_kw(runs.dg_kwh)))
    drawn = {"default: the power itself": swept, "as printed: the nearest of five levels": levelled}
    _draw(study, {name: fit_trees(one, _DRAWN_LEAVES, seed=seed) for name, one in drawn.items()})
    runs = runs.assign(printed_rules_kwh=printed_rules_kw(runs))
    study.table("printed_rules", runs[[*KEYS, "all_kwh", "printed_rules_kwh"]])
    judge_levels(study, runs)
    judge_rules(study, runs)
    _judge_splits(study, runs, trees)
    _judge_estimates(study, runs, trees)


def _with_total(swept: Sweep) -> pd.DataFrame:
    runs = swept.runs[swept.runs.converged]
    return runs.assign(all_kwh=runs.dg_kwh + runs.idr_kwh + runs.rtp_kwh)


def _level_kw(kw: pd.Series) -> Floats:
    return np.asarray(_LEVELS_KW[abs(kw.to_numpy()[:, None] - _LEVELS_KW).argmin(axis=1)], float)


def printed_rules_kw(runs: pd.DataFrame) -> list[int]:
    """Return what the paper's rules give for each scenario, from the totals that they take."""
    totals = pd.DataFrame(
        {
            "x1": runs["vpp.supplier_cost"]
            * example_table("vpp", "suppliers").price_per_kwh.mean(),
            "x3": runs.load_kwh,
            "x4": runs["vpp.idr_capacity"] * example_table("vpp", "consumers").idr_kw.sum(),
            "x6": runs["vpp.alpha_dg"],
            "x7": runs["vpp.alpha_idr"],
            "x8": runs["vpp.alpha_rtp"],
        }
    )
    leaf_kw = {node: kw for kw, nodes in _LEAVES_KW.items() for node in nodes}
    answers = []
    for row in totals.to_dict("records"):
        node = 1
        while node in _SPLITS:
            name, threshold, below = _SPLITS[node]
            node = below + (row[name] >= threshold)
        answers.append(leaf_kw[node])
    return answers


def _draw(study: Study[Any], fitted: dict[str, Trees]) -> None:
    figure, panels = plots.panels(len(fitted), 1)
    figure.set_size_inches(11, 9)
    rows = []
    for panel, (name, trees) in zip(panels, fitted.items(), strict=True):
        tree = trees.trees["dg"]
        _draw_node(panel, tree, 0, 0, [])
        panel.set_title(name.capitalize(), pad=14)
        panel.margins(0.06, 0.1)
        panel.set_axis_off()
        rows += [{"tree": name, "node": n} | node.model_dump() for n, node in enumerate(tree.nodes)]
    key = (
        "Start at the top, and go left for yes. An orange box estimates the power from generators: "
        "it is the mean of the scenarios that end there, so it may lie between levels. A share is "
        "the most of the load that a resource may cover. Load and costs are factors on the usual."
    )
    plots.footnote(figure, key)
    caption = "The decision tree for the power from generators."
    study.figure("fig9", figure, pd.DataFrame(rows).convert_dtypes(), caption)


def _draw_node(panel: Axes, tree: Tree, number: int, depth: int, leaves: list[int]) -> float:
    """Draw a node over all that is below it, and return its place from the left."""
    node = tree.nodes[number]
    if isinstance(node, Leaf):
        x, text, colour = float(len(leaves)), f"{node.kwh:,.0f} kW", plots.shade(1)
        leaves.append(number)
    else:
        ends = [_draw_node(panel, tree, n, depth + 1, leaves) for n in (node.below, node.above)]
        x, colour = sum(ends) / 2, plots.shade(0)
        name = _INPUTS.get(node.key, node.key.removeprefix("vpp.").replace("_", " "))
        text = f"{name} ≤ {node.threshold:g}"
        panel.plot([ends[0], x, ends[1]], [-depth - 1, -depth, -depth - 1], color="grey")
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": colour}
    panel.text(x, -depth, text, ha="center", va="center", bbox=box, fontsize=9)
    return x


def judge_levels(study: Study[Any], runs: pd.DataFrame) -> None:
    """Judge the labels of the DG tree."""
    means = runs.dg_kwh.groupby(_level_kw(runs.dg_kwh)).mean().reindex(_LEVELS_KW)
    study.claim(
        "The five labels are the average DG power in each level (II)",
        ", ".join(map(str, _LEVELS_KW)),
        ", ".join(f"{kw:.0f}" for kw in means),
        bool((abs(means - _LEVELS_KW) < 1000).all()),  # they are given in thousands
        "We give each scenario the nearest label.",
        _LEVELS,
    )


def judge_rules(study: Study[Any], runs: pd.DataFrame) -> None:
    """Judge the printed rules for DG, IDR and RTP together against the schedules."""
    zero, rest = runs[runs.printed_rules_kwh == 0], runs[runs.printed_rules_kwh > 0]
    study.claim(
        "DG, IDR and RTP together give nothing if α DG or α IDR is 0 (V-D)",
        "0 kW",
        f"{zero.all_kwh.mean():,.0f} kW on average, and up to {zero.all_kwh.max():,.0f}",
        zero.all_kwh.max() < 1,
        "Eqs. 17 to 19 limit each resource by itself, so the others are still scheduled. The "
        "paper may have labelled these scenarios 0 for lack of simultaneous use. That is not "
        "established, and it does not do so for α RTP.",
    )
    printed_kw, miss_kw = rest.printed_rules_kwh.mean(), rest.all_kwh - rest.printed_rules_kwh
    study.claim(
        "In the other scenarios the printed rules give the scheduled power (V-D)",
        f"{printed_kw:,.0f} kW on average",
        f"{rest.all_kwh.mean():,.0f} kW; the rules are off by {miss_kw.abs().mean():,.0f} kW",
        None,
        f"In {(miss_kw >= 0).mean():.0%} of these scenarios its level is below our power.",
        _LEVELS,
    )
    peak = (rest.load_kwh >= _SPLITS[5][1]).mean()
    implied = (31_259 - 28_500) / (35_097 - 28_500)  # from the means at nodes 5, 6 and 7
    study.claim(
        "The printed rules come from the scenarios of Table III (V-D)",
        f"the means at nodes 5, 6 and 7 put {implied:.1%} of node 5's scenarios at the top load",
        f"{peak:.1%}",
        abs(peak - implied) <= 2 / (35_097 - 28_500),  # each mean is rounded to a kW
        "The paper's tree seems to be fitted to other scenarios too. Which is not established.",
    )


def _judge_splits(study: Study[Any], runs: pd.DataFrame, trees: Trees) -> None:
    root = trees.trees["all"].nodes[0]
    first = f"{root.key} at {root.threshold:g}" if isinstance(root, Branch) else "none"
    paper = "vpp.alpha_dg at 0.15"
    claim = "The tree for all three resources splits first on α DG (V-D)"
    study.claim(claim, paper, first, first == paper, "Not established.")
    largest = {key: steps(runs, key, "all_kwh").abs().max() for key in KEYS}
    used = {node.key for node in trees.trees["all"].nodes if isinstance(node, Branch)}
    for key, name, paper_uses in (
        ("vpp.supplier_cost", "the suppliers' cost", True),
        ("vpp.idr_capacity", "the IDR capacity", True),
        ("vpp.dg_cost", "the DG cost", False),
        ("vpp.rtp_capacity", "the RTP capacity", False),
    ):
        varied = runs[key].nunique() > 1
        effect = f"A step in it changes the total by up to {largest[key]:,.0f} kW."
        study.claim(
            f"With {_LEAVES} leaves it {'uses' if paper_uses else 'ignores'} {name} (V-D)",
            "used" if paper_uses else "not used",
            ("used" if key in used else "not used") if varied else "",
            (key in used) == paper_uses if varied else None,
            effect if varied else "The quick study does not vary it.",
            f"{_LEVELS}; where the tree is cut off",
        )


def _judge_estimates(study: Study[Any], runs: pd.DataFrame, trees: Trees) -> None:
    count = _QUICK_NEW_SCENARIOS if study.quick else 200
    rng = stream(study.settings.seed, "new scenarios")
    settings = [{k: rng.uniform(runs[k].min(), runs[k].max()) for k in KEYS} for _ in range(count)]
    new = _with_total(schedule(study, settings))
    rows = []
    for name, tree in trees.trees.items():
        truth = new[f"{name}_kwh"]
        misses = truth - [tree.estimate_kwh(row) for row in new[KEYS].to_dict("records")]
        assert tree.errors
        on_grid = tree.errors.mean_kwh, tree.errors.r2
        between = misses.abs().mean(), 1 - (misses**2).mean() / truth.var(ddof=0)
        rows += [("left out", name, *on_grid), ("between", name, *between)]
    errors = pd.DataFrame(rows, columns=["scenarios", "tree", "mean_error_kwh", "r2"])
    study.table("tree_errors", errors)
    for scenarios, claim, cause in (
        (
            "left out",
            "Trees give the schedule of Table III's scenarios that they have not seen (V-D)",
            f"Each tree has {_LEAVES} leaves.",
        ),
        (
            "between",
            "Trees give the schedule of new scenarios between Table III's values (II, VI)",
            "A tree is a step function with at most one step between two grid values, but the "
            f"power grows steadily with each α. Measured on {len(new)} uniformly drawn scenarios.",
        ),
    ):
        r2 = errors[errors.scenarios == scenarios].set_index("tree").r2.astype(float)
        ours = ", ".join(f"{name} {value:.3f}" for name, value in r2.items())
        close = "how close an estimate must be, which the paper does not say"
        study.claim(claim, "no figure", f"R²: {ours}", None, cause, close)
