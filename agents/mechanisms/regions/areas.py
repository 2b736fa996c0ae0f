"""Which DERs, utilities and neighbours each of several aggregators has."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError, listing, suggest
from dermarket.market.clearing.allocation.areas import Area


class Region(NamedTuple):
    """What one aggregator is told when it is set up."""

    id: str
    ders: Ints
    utilities: Mapping[int, str]
    reach: Mapping[int, tuple[str, str]]  # the buyers that its DERs may supply: id and aggregator
    # Linked aggregators pass messages along a tree of neighbours. Its root chairs the search.
    parent: str | None
    children: Sequence[str]


def plan_regions(setup: Setup) -> list[Region]:
    """Return the regions of a checked `setup`, which has an `aggregators` block."""
    areas = setup.settings.aggregators
    links = nx.Graph()
    links.add_nodes_from(area.id for area in areas)
    links.add_edges_from(
        (a.id, b.id) for a in areas for b in areas if a.accepts(b) and b.accepts(a)
    )
    parents: dict[str, str | None] = {}
    for area in areas:
        if area.id not in parents:
            parents[area.id] = None
            parents |= {child: parent for parent, child in nx.bfs_edges(links, area.id)}
    area_of = {utility: area.id for area in areas for utility in area.utilities}
    homes = {n: (buyer.id, area_of[buyer.id]) for n, buyer in enumerate(setup.buyers)}
    nearest = np.array([home for _, home in homes.values()], object)[setup.nearest_buyer()]
    named = setup.ders.labels("aggregator")
    owner = np.where(named == "", nearest, named)
    return [
        Region(
            area.id,
            np.flatnonzero(owner == area.id),
            {n: utility for n, (utility, home) in homes.items() if home == area.id},
            {n: home for n, home in homes.items() if home[1] in (area.id, *links[area.id])},
            parents[area.id],
            [child for child, parent in parents.items() if parent == area.id],
        )
        for area in areas
    ]


def check_regions(setup: Setup) -> None:
    """Refuse an `aggregators` block that does not add up, or a market that it cannot hold."""
    areas, named = setup.settings.aggregators, setup.ders.labels("aggregator")
    ids = [area.id for area in areas]
    for row in np.flatnonzero(~np.isin(named, ["", *ids]))[:1]:
        raise InputError(
            f"ders: DER '{setup.ders.ids[row]}' names the aggregator '{named[row]}', which is not "
            f"under `aggregators`. {suggest(named[row], ids)}"
        )
    if areas:
        _check_once("aggregators: the id", ids)
        _check_utilities(areas, [buyer.id for buyer in setup.buyers])
        _check_neighbours(areas)
        _check_market(setup)


def _check_once(what: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{what} '{name}' appears twice. Remove or rename one.")
        seen.add(name)


def _check_utilities(areas: Sequence[Area], utilities: Sequence[str]) -> None:
    for number, area in enumerate(areas):
        for name in area.utilities:
            if name not in utilities:
                problem = f"there is no utility '{name}'. {suggest(name, utilities)}"
                raise InputError(f"aggregators.{number}.utilities: {problem}")
    listed = [name for area in areas for name in area.utilities]
    _check_once("aggregators: the utility", listed)
    if missing := [name for name in utilities if name not in listed]:
        raise InputError(f"aggregators: none has the utility {listing(missing)}. Add it to one.")


def _check_neighbours(areas: Sequence[Area]) -> None:
    for number, area in enumerate(areas):
        others = {other.id: other for other in areas if other is not area}
        for name in area.neighbours or ():
            key = f"aggregators.{number}.neighbours"
            if name not in others:
                raise InputError(
                    f"{key}: there is no other aggregator '{name}'. {suggest(name, others)}"
                )
            if not others[name].accepts(area):
                raise InputError(
                    f"{key}: '{name}' does not have '{area.id}' among its neighbours, and trade "
                    "takes both. Add it there, or remove it here."
                )


def _check_market(setup: Setup) -> None:
    if setup.grid is None:
        raise InputError(
            "aggregators: without a grid no DER is nearer to one than to another, so who buys "
            "from whom has no meaning. Add a grid, or remove the block."
        )
    needs = {"supply": "divisible", "allocation": "least_cost"}
    for key, needed in (needs | {"price_rule": "adaptive"}).items():
        if (value := getattr(setup.settings.market, key)) != needed:
            raise InputError(
                f"market.{key}: {value} needs one aggregator that hears every DER, and several "
                f"only exchange totals. Set it to {needed}, or remove `aggregators`."
            )
