"""Draws a paper's table as a figure."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from dermarket.runs.studies.plots import footnote


def table_figure(cells: pd.DataFrame, key: str) -> Figure:
    """Return a figure of `cells`, which are text, with their index first and a `key` below."""
    rows = [["", *map(str, cells.columns)], *cells.reset_index().astype(str).to_numpy().tolist()]
    rows = [[text[:1].upper() + text[1:] for text in row] for row in rows]
    inches = [0.3 + 0.085 * max(map(len, column)) for column in zip(*rows, strict=True)]
    figure = Figure(figsize=(max(sum(inches), 7.5), 0.3 * len(rows) + 0.3), layout="constrained")
    panel = figure.subplots()
    panel.set_axis_off()
    table = panel.table(rows, colWidths=inches, bbox=Bbox.unit(), edges="horizontal")
    table.auto_set_font_size(False)
    for (row, column), cell in table.get_celld().items():
        cell.set(edgecolor="lightgrey")
        cell.PAD = 0.02
        cell.set_text_props(ha="right" if column else "left", weight="normal" if row else "bold")
    footnote(figure, key)
    return figure


def mean_cells(data: pd.DataFrame, digits: int) -> list[str]:
    """Return each row's `mean` as text, with its 95% margin if that shows in those digits."""
    margins = (data.ci_high - data["mean"]).round(digits)
    return [
        f"{mean:.{digits}f}" + (f" ± {margin:.{digits}f}" if margin > 0 else "")
        for mean, margin in zip(data["mean"], margins, strict=True)
    ]
