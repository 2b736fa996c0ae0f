"""One decision tree."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import Field, model_validator

from dermarket.market.settings import Settings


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
