"""Our own study: what a price costs in rounds and messages when nobody is at the centre."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator
from pydantic import Field

from dermarket.market.settings import Count
from dermarket.market.streams import stream
from dermarket.runs import Scenario, load_scenario, run
from dermarket.runs.studies.evidence import all_of, by_repeat, exceeds, means, never, rises
from dermarket.runs.studies.plots import legend, lines, panels
from dermarket.runs.studies.study import Study, StudySettings
from dermarket.runs.studies.verdicts import record


class DecentralSettings(StudySettings):
    """The settings of the study of markets without a centre."""

    ders: Count | None = Field(default=None, ge=4, le=400)
    """How many DERs, each at a bus of its own. By default 48, or 24 if quick."""


SETTINGS = DecentralSettings

_GOSSIP, _TREE, _AGGREGATOR = _PROTOCOLS = "gossip", "tree", "aggregator"
_FEEDERS = (24, 12, 6, 3, 2)
_LOSSES = (0.0, 0.05, 0.1, 0.2, 0.3)
_AXES = {
    "rounds": "Rounds to find the price",
    "steps": "Time taken, in steps",
    "crossings": "Messages × lines crossed",
    "error": "Largest relative error of a price",
}
_NAMES = {
    _GOSSIP: "Gossip: buses average with their neighbours",
    _TREE: "Tree: a root sends prices, and sums come back",
    _AGGREGATOR: "Aggregator: one centre asks every DER",
}
_LEAST_ERROR = 1e-12  # drawn in place of any smaller
_OURS = "None: our own hypothesis"


def conduct(study: Study[DecentralSettings]) -> None:
    """Draw the cost and error of each protocol against diameter and loss, and test hypotheses."""
    ders = study.settings.ders or (24 if study.quick else 48)
    step = 2 if study.quick else 1
    depths = sorted({-(-ders // feeders) for feeders in _FEEDERS[::step]})
    middle = depths[len(depths) // 2]
    cases = dict.fromkeys([*product(depths, [0.0]), *product([middle], _LOSSES[::step])])
    study.notes.append(
        f"The {ders} DERs are synthetic, each at its own bus on equal feeders from one utility, "
        "with costs of 0.03 to 0.09 per kWh and path losses. Demand is half their capacity. Unless "
        f"varied, no message is lost and the diameter is {2 * middle} lines."
    )
    runs, rows = list(product(range(study.repeats(6, 2)), cases)), []
    for done, (repeat, (depth, loss)) in enumerate(runs, 1):
        market = _market(study.settings.seed + repeat, ders, depth)
        price = float(run(market).prices.price_per_kwh.iloc[0])
        case = {"repeat": repeat, "diameter": 2 * depth, "loss": loss}
        rows += [case | _measure(market, protocol, loss, price) for protocol in _PROTOCOLS]
        if study.progress:
            study.progress(done, len(runs))
    table = pd.DataFrame(rows)
    study.table("runs", table)
    calm, lossy = table[table.loss == 0], table[table.diameter == 2 * middle]
    _draw(study, calm, "diameter", "The grid's longest path, in lines")
    _draw(study, lossy, "loss", "Chance that a line loses a message")
    _judge(study, table, calm, lossy)


def _market(seed: int, ders: int, depth: int) -> Scenario:
    """Return an open market whose feeders have `depth` buses, and whose DERs depend on `seed`."""
    rng, buses = stream(seed, "decentral"), np.arange(1, ders + 1)
    plants = pd.DataFrame(
        {
            "id": [f"der {bus}" for bus in buses],
            "bus": buses.astype(str),
            "capacity_kw": rng.uniform(5, 25, ders),
            "cost_per_kwh": rng.uniform(0.03, 0.09, ders),
        }
    )
    inward = np.where((buses - 1) % depth, buses - 1, 0)
    grid = pd.DataFrame({"from_bus": inward.astype(str), "to_bus": plants.bus, "r_ohm": 0.5})
    town = {"id": "town", "bus": "0", "demand_kw": float(plants.capacity_kw.sum()) / 2}
    keys = {"seed": seed, "engine": {"mode": "fleet"}, "grid": {"lines": grid, "voltage_kv": 10}}
    return load_scenario({"ders": plants, "utilities": [town], **keys})


def _measure(market: Scenario, protocol: str, loss: float, price: float) -> dict[str, Any]:
    changes: dict[str, Any] = {"messages": {"route": "grid", "loss": loss}}
    if protocol != _AGGREGATOR:
        changes["market"] = {"mechanism": "consensus", "consensus": protocol}
    result = run(market.changed(changes))
    row = result.prices.iloc[0]
    found = np.array([row.price_per_kwh])
    if protocol == _GOSSIP and row.converged:  # what gossip itself found, before the tree's trials
        estimates = result["estimates"]
        last = estimates["round"] == row.rounds - len(result.rounds)
        found = np.append(found, estimates.price_per_kwh[last])
    return {
        "protocol": protocol,
        "rounds": row.rounds,
        "steps": result.summary["steps"],
        "messages": result.summary["messages"],
        "crossings": result["traffic"].messages.sum(),
        "error": float(np.nan_to_num(np.abs(found / price - 1).max(), nan=1.0)),
        "silent_ders": row.silent_ders,
    }


def _draw(study: Study[Any], rows: pd.DataFrame, x: str, label: str) -> None:
    figure, axes = panels(len(_AXES), 2, sharex=True)
    rows = rows.assign(error=rows.error.clip(lower=_LEAST_ERROR))
    tables = [means(rows, [x, "protocol"], measure) for measure in list(_AXES)[:-1]]
    worst = rows.groupby([x, "protocol"]).error.agg(n="count", largest="max").reset_index()
    tables.append(worst.assign(measure="error"))
    for panel, title, data in zip(axes, _AXES.values(), tables, strict=True):
        y = "mean" if "mean" in data else "largest"
        lines(panel, data[[x, "protocol", y]], x, "protocol", y, _PROTOCOLS)
        panel.set(yscale="log", ylabel=title, xticks=rows[x].unique())
        if y == "mean":
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_major_formatter("{x:,g}")
        panel.yaxis.set_minor_formatter("")
    for panel in axes[2:]:
        panel.set_xlabel(label)
    key = (
        "The vertical scales are logarithmic. In a step, a message crosses one line. The error is "
        f"against the open market's price, and any below {_LEAST_ERROR:g} is drawn there. The "
        "other panels show means over the repeats."
    )
    legend(figure, 2, key, _NAMES)
    caption = (
        f"Finding one price by each protocol, against {label[0].lower()}{label[1:]}. Rounds, steps "
        "and messages are means over the repeats. The error is the largest against the open "
        "market's price, and for gossip that of any bus before the tree closes the bracket. Errors "
        f"below {_LEAST_ERROR:g} are drawn there."
    )
    study.figure(x, figure, pd.concat(tables, ignore_index=True), caption)


def _judge(study: Study[Any], rows: pd.DataFrame, calm: pd.DataFrame, lossy: pd.DataFrame) -> None:
    def of(protocol: str, rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows.protocol == protocol]

    def ends(protocol: str, rows: pd.DataFrame, measure: str, x: str) -> pd.DataFrame:
        return by_repeat(of(protocol, rows), measure, x).iloc[:, [0, -1]]

    crossings = by_repeat(calm, "crossings", "protocol")
    spread = of(_GOSSIP, lossy).groupby("repeat").rounds.nunique() > 1
    findings = {
        f"{name} has the open price to {bound:g} at every diameter and loss": never(
            "It is further off", of(protocol, rows).error > bound, "runs"
        )
        for name, protocol, bound in (
            ("Gossip", _GOSSIP, 1e-4),
            ("The tree", _TREE, 1e-6),
            ("An aggregator whose messages cross the grid", _AGGREGATOR, 1e-6),
        )
    }
    findings |= {
        "Gossip takes more rounds on the longest grid than on the shortest": rises(
            ends(_GOSSIP, calm, "rounds", "diameter")
        ),
        "Lost messages add no round of gossip": never("The rounds differ", spread, "markets"),
        "Lost messages add steps, by gossip and by the tree": all_of(
            *(rises(ends(protocol, lossy, "steps", "loss")) for protocol in (_GOSSIP, _TREE))
        ),
        "Without loss, gossip puts more messages on the lines than the tree": exceeds(
            crossings, _GOSSIP, _TREE
        ),
        "Without loss, an aggregator puts more on the lines than the tree, on average": exceeds(
            crossings, _AGGREGATOR, _TREE
        ),
    }
    for text, found in findings.items():
        silent = text.startswith("An aggregator whose") and rows.silent_ders.any()
        cause = "Far DERs count as silent, since no bus on the way repeats a lost message."
        record(study, text, _OURS, found, cause * bool(silent))
