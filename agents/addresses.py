"""Where on the grid the post finds the agents, and which of its lines are cut."""

import numpy as np

from dermarket.agents.runtime.post import CutLines, Post
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError, suggest


def market_bus(setup: Setup) -> int:
    """Return the bus of agents that have none of their own."""
    assert setup.grid is not None
    buses = (setup.buyers[0].bus, setup.upstream and setup.upstream.bus, setup.grid.substation)
    return next((bus for bus in buses if isinstance(bus, int | np.integer)), 0)


def cut_lines(setup: Setup, routed: bool) -> list[CutLines]:
    """Return the lines that `messages.cut` names. Refuse routing that `setup` does not allow."""
    grid, cuts = setup.grid, setup.settings.messages.cut
    if not routed:
        if cuts:
            raise InputError("messages.cut: direct messages use no line. Set messages.route: grid.")
        return []
    if grid is None:
        raise InputError(
            "messages.route: messages cannot follow the lines, because the scenario has no grid. "
            "Add a `grid`, or remove the key."
        )
    found = []
    for index, cut in enumerate(cuts):
        for bus in (cut.from_bus, cut.to_bus):
            if bus not in grid.bus_number:
                advice = suggest(bus, grid.buses)
                raise InputError(f"messages.cut.{index}: the grid has no bus '{bus}'. {advice}")
        one, other = grid.bus_number[cut.from_bus], grid.bus_number[cut.to_bus]
        ends = np.concatenate(
            [grid.to_bus[grid.from_bus == one], grid.from_bus[grid.to_bus == one]]
        )
        if other not in ends:
            neighbours = ", ".join(grid.buses[bus] for bus in np.unique(ends)[:8])
            raise InputError(
                f"messages.cut.{index}: no line joins '{cut.from_bus}' to '{cut.to_bus}'. Lines "
                f"from '{cut.from_bus}' lead to: {neighbours}."
            )
        lines = np.isin(grid.from_bus, (one, other)) & np.isin(grid.to_bus, (one, other))
        last = setup.periods if cut.to_period is None else cut.to_period
        found.append(CutLines(np.flatnonzero(lines), range(cut.from_period, last + 1)))
    return found


def route_over_grid(post: Post, setup: Setup) -> None:
    """Make `post` carry its messages along the lines."""
    cuts = cut_lines(setup, routed=True)
    assert setup.grid is not None
    post.follow(setup.grid, market_bus(setup), cuts)
    post.place(DERS, setup.ders.bus)
