"""Decision trees that estimate a virtual power player's schedule, and their JSON file."""

import math
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Literal, Self

from pydantic import ValidationError, model_validator

from dermarket.grid.errors import InputError, listing, suggest
from dermarket.market.settings import Settings
from dermarket.runs.readers.files import read_bytes
from dermarket.runs.results.staging import staged, write_summary
from dermarket.runs.trees.tree import Branch, Tree

FILE = "trees.json"
TITLES = {"dg": "DERs", "idr": "IDR", "rtp": "RTP", "all": "DERs, IDR and RTP"}


class Trees(Settings):
    """Trees for the energy scheduled from DERs (`dg`), `idr`, `rtp` and `all` three.

    They hold for the scenario that was swept, with only the keys in `ranges` changed.
    """

    format: Literal[1] = 1
    name: str
    fitted: int  # how many scenarios
    left_out: int
    failed: int  # runs of the sweep that have no schedule
    ranges: dict[str, tuple[float, float]]  # of the fitted scenarios
    trees: dict[Literal["dg", "idr", "rtp", "all"], Tree]

    @model_validator(mode="after")
    def _keys_have_ranges(self) -> Self:
        if not self._keys_used() <= self.ranges.keys():
            raise ValueError("a tree splits on a key that has no range")
        return self

    def _keys_used(self) -> set[str]:
        nodes = (node for tree in self.trees.values() for node in tree.nodes)
        return {node.key for node in nodes if isinstance(node, Branch)}

    def ask(self, settings: Mapping[str, float]) -> dict[str, float]:
        """Return each tree's estimate in kWh for dotted keys, such as {"vpp.load": 0.9}.

        Every key that a tree splits on is needed. One outside its fitted range gives a warning.
        """
        values = {key: self._value(key, value) for key, value in settings.items()}
        if missing := [key for key in self.ranges if key in self._keys_used() - values.keys()]:
            raise InputError(f"the trees also need {listing(missing, most=20)}. Give a value.")
        for key, value in values.items():
            low, high = self.ranges[key]
            if not low <= value <= high:
                warnings.warn(
                    f"{key} is {value:g}, but the trees were fitted from {low:g} to {high:g}. "
                    "They answer as for the nearer end, and their stated error does not hold.",
                    stacklevel=2,
                )
        return {name: tree.estimate_kwh(values) for name, tree in self.trees.items()}

    def _value(self, key: str, value: float) -> float:
        if key not in self.ranges:
            raise InputError(f"{key}: the sweep did not vary this key. {suggest(key, self.ranges)}")
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{key}: expected a finite number, but found '{value}'.")
        return number

    def caveats(self) -> list[str]:
        """Return what a reader of the estimates should know."""
        failed = (
            f"{self.failed:,} runs of the sweep had no schedule, and the trees know none of them."
        )
        steps = (
            "The errors are for the sweep's own values. Between those a tree can be many times "
            "further off, so schedule a scenario whose result matters."
        )
        return [failed, steps] if self.failed else [steps]

    def rules(self) -> str:
        """Return every tree as text."""
        blocks = [
            "\n".join([f"Energy from {TITLES[name]}", tree.accuracy(), *tree.rules()])
            for name, tree in self.trees.items()
        ]
        return "\n\n".join([*blocks, *self.caveats()]) + "\n"

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write trees.json, rules.txt and report.html to a folder, whole or not at all."""
        with staged(Path(folder), "trees") as stage:
            (stage / FILE).write_text(self.model_dump_json(indent=2) + "\n", encoding="utf-8")
            (stage / "rules.txt").write_text(self.rules(), encoding="utf-8")
            (stage / "report.html").write_text(_page(self), encoding="utf-8")
            write_summary(stage, {"versions": {"dermarket": version("dermarket")}})
        return Path(folder)


def load_trees(source: str | PathLike[str]) -> Trees:
    """Open a trees.json, or the folder that holds it."""
    path = Path(source) / FILE if Path(source).is_dir() else Path(source)
    try:
        return Trees.model_validate_json(read_bytes(path))
    except ValidationError:
        raise InputError(
            f"{path}: these are not trees that this version reads. `dermarket trees` writes them."
        ) from None


def _page(trees: Trees) -> str:
    """Return one offline page with every tree."""
    from dermarket.runs.trees.figure import tree_figure  # plotly
    from dermarket.runs.views.report import render_page
    from dermarket.runs.views.theme import View

    views = [
        View("Trees", f"Energy from {TITLES[name]}", tree.accuracy(), tree_figure(tree))
        for name, tree in trees.trees.items()
    ]
    counts = [("Scenarios fitted", f"{trees.fitted:,}"), ("Left out", f"{trees.left_out:,}")]
    ranges = [(key, f"{low:g} to {high:g}") for key, (low, high) in trees.ranges.items()]
    about = "Start at the left, and take the upper branch where a test holds."
    return render_page(
        f"Decision trees: {trees.name}", about, counts + ranges, trees.caveats(), views
    )
