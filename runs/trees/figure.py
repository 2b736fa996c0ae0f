"""Decision trees as figures."""

import plotly.graph_objects as go

from dermarket.runs.trees.tree import Branch, Leaf, Tree
from dermarket.runs.views.theme import BLUE, GREY, figure, plain


def tree_places(tree: Tree) -> dict[int, tuple[int, float]]:
    """Return each node's depth and row. Every leaf has a row of its own."""
    places: dict[int, tuple[int, float]] = {}
    rows = iter(range(len(tree.nodes)))

    def place(number: int, depth: int) -> float:
        node = tree.nodes[number]
        if isinstance(node, Leaf):
            row = float(next(rows))
        else:
            row = (place(node.below, depth + 1) + place(node.above, depth + 1)) / 2
        places[number] = depth, row
        return row

    place(0, 0)
    return places


def tree_figure(tree: Tree) -> go.Figure:
    """Return `tree`, drawn from left to right."""
    places, labels = tree_places(tree), []
    branches: list[tuple[float | None, float | None]] = []
    for number, node in enumerate(tree.nodes):
        depth, row = places[number]
        if isinstance(node, Branch):
            upper, lower = places[node.below], places[node.above]
            branches += [upper, (depth, upper[1]), (depth, lower[1]), lower, (None, None)]
            text = f"{plain(node.key.removeprefix('vpp.'))} ≤ {node.threshold:.7g}"
            look = {"bgcolor": "white", "bordercolor": GREY}
        else:
            text, look = f"{node.kwh:,.0f} kWh", {"bgcolor": BLUE, "font_color": "white"}
            text = text if abs(node.kwh) >= 100 else f"{node.kwh:.3g} kWh"
        labels.append(go.layout.Annotation(x=depth, y=row, text=text, showarrow=False, **look))
    depth, row = (max(values) for values in zip(*places.values(), strict=True))
    drawing = figure("", "", height=110 + 30 * row, annotations=labels, font_size=12)
    x, y = zip(*branches, strict=True) if branches else ((), ())
    drawing.add_scatter(x=x, y=y, mode="lines", line_color=GREY, hoverinfo="skip")
    drawing.update_xaxes(visible=False, range=(-0.6, depth + 0.5))
    drawing.update_yaxes(visible=False, range=(row + 0.7, -0.7))
    return drawing.update_layout(margin={"l": 10, "r": 10, "t": 20, "b": 20})
