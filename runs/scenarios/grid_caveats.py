"""Warnings of what a grid has and the market's model of it lacks."""

import numpy as np

from dermarket.grid.flow import FlowModel
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid

_NEGLIGIBLE = 1e-3  # of the grid's loads


def model_caveats(grid: Grid, loads: Loads | None, flow: bool) -> list[str]:
    """Return the warnings for a connected grid. `flow` is whether the flow model prices it."""
    caveats, ac = [], grid.ac
    if flow and (guessed := FlowModel(grid, 0).guessed).any():
        caveats.append(
            f"{guessed.sum()} lines in loops have no x_ohm, among them "
            f"{grid.line_name(int(guessed.argmax()))}. Flows divide as if their X/R were the "
            "median of the other lines', or else all the same."
        )
    if ac is None:
        return caveats
    if ac.lines.shift_degree.any():
        driven_kw = np.abs(FlowModel(grid, 0).circulating_flows(ac.lines.shift_degree))
        if driven_kw.any():
            caveats.append(
                "The phase shifts of the grid's transformers are left out of the market. They "
                f"would drive about {driven_kw.max():,.0f} kW around a loop, through line "
                f"{grid.line_name(int(driven_kw.argmax()))}. The AC check counts them."
            )
    if abs(ac.no_load_kw) > _NEGLIGIBLE * (loads.total_kw().mean() if loads else 0.0):
        caveats.append(
            f"The grid's shunts and transformer iron draw {ac.no_load_kw:,.1f} kW, which the "
            "market does not buy. The AC check counts that."
        )
    return caveats
