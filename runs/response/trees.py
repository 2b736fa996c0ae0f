"""Decision trees that estimate a virtual power player's schedule, and their JSON file."""

import math
import warnings
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from dermarket.grid.errors import InputError, listing, suggest
from dermarket.market.settings import Settings
from dermarket.runs.readers.files import read_bytes

FILE = "trees.json"
TITLES = {"dg": "DERs", "idr": "IDR", "rtp": "RTP", "all": "DERs, IDR and RTP"}


class Branch(Settings):
    """A node that sends a scenario to the node `below` if its key is at most `threshold`."""

    key: str
    threshold: float
    below: int
    above: int


class Leaf(Settings):
    """The mean of the fitted scenarios that end here."""

    kwh: float
    scenarios: int


class Errors(Settings):
    """How far a tree is off on the scenarios that were left out of its fit."""

    mean_kwh: float
    rms_kwh: float
    largest_kwh: float
    r2: float | None  # None if those scenarios all have the same energy


class Tree(Settings):
    """Nodes, of which the first is the root."""

    nodes: list[Branch | Leaf] = Field(min_length=1, max_length=999)
    errors: Errors | None = None

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        splits = [(n, node) for n, node in enumerate(self.nodes) if isinstance(node, Branch)]
        children = sorted(child for _, node in splits for child in (node.below, node.above))
        backwards = any(min(node.below, node.above) <= n for n, node in splits)
        if backwards or children != list(range(1, len(self.nodes))):
            raise ValueError("the nodes do not form a tree")
        return self

    def estimate_kwh(self, values: Mapping[str, float]) -> float:
        """Return the leaf at which a scenario ends."""
        node = self.nodes[0]
        while isinstance(node, Branch):
            node = self.nodes[node.below if values[node.key] <= node.threshold else node.above]
        return node.kwh

    def rules(self, number: int = 0, indent: str = "") -> Iterator[str]:
        """Yield the tree below a node as lines of text."""
        node = self.nodes[number]
        if isinstance(node, Leaf):
            yield f"{indent}{node.kwh:,.1f} kWh ({node.scenarios:,} scenarios)"
            return
        for sign, child in (("<=", node.below), (">", node.above)):
            yield f"{indent}if {node.key} {sign} {node.threshold:.7g}:"
            yield from self.rules(child, f"{indent}    ")

    def accuracy(self) -> str:
        """Return a sentence on the errors."""
        if self.errors is None:
            return "Its error is unknown."
        mean, rms, largest, r2 = self.errors.model_dump().values()
        fit = "" if r2 is None else f" R² is {r2:.4f}."
        return (
            f"On scenarios left out of the fit it is off by {mean:,.1f} kWh on average, "
            f"{rms:,.1f} kWh RMS and {largest:,.1f} kWh at most.{fit}"
        )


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
        from importlib.metadata import version

        from dermarket.runs.results.staging import staged, write_summary
        from dermarket.runs.views.trees import trees_page

        with staged(Path(folder), "trees") as stage:
            (stage / FILE).write_text(self.model_dump_json(indent=2) + "\n", encoding="utf-8")
            (stage / "rules.txt").write_text(self.rules(), encoding="utf-8")
            (stage / "report.html").write_text(trees_page(self), encoding="utf-8")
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
