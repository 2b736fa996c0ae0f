"""Who may trade with whom. That is public, and follows from what is connected where.

The peers are numbered: the DERs, then the utilities, then the upstream grid. Peer n has the order
2n to sell and 2n + 1 to buy. Where DERs may resell, a DER's order 2n does both.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Bools, Ints
from dermarket.grid.errors import InputError

MOST_PAIRS = 1_000_000  # each takes about 2 kB while it negotiates
_SEARCH_CELLS = 4_000_000


class Pairs(NamedTuple):
    """Each pair of orders twice, once from either side, in rising order."""

    order: Ints
    partner: Ints
    resale: bool  # whether some buyer is out of some seller's reach, so that reselling can pay
    resells: Bools  # of each peer


def peer_buses(setup: Setup) -> Ints:
    """Return each peer's bus, or 0 without a grid."""
    ders = np.zeros(len(setup.ders), np.intp) if setup.ders.bus is None else setup.ders.bus
    upstream = [setup.upstream.bus] if setup.upstream else []
    others = [bus or 0 for bus in (*(buyer.bus for buyer in setup.buyers), *upstream)]
    return np.append(ders, others)


def find_pairs(setup: Setup, hops: int | None) -> Pairs:
    """Pair all who can ever sell with all who can ever buy, within `hops` lines of each other."""
    ders, upstream = setup.ders, setup.upstream
    sells = (ders.capacity_kw > 0) | (ders.plants.storage.energy_kwh > 0 if ders.plants else False)
    sells |= ders.labels("agent") != ""
    for name, has in ders.devices.items():
        sells |= has & (name != "load")
    sells = np.append(sells, [False] * len(setup.buyers))
    buys = np.append(ders.prosumers, [bool(buyer.id) for buyer in setup.buyers])
    if upstream:
        sells = np.append(sells, upstream.import_limit_kw > 0)
        buys = np.append(buys, upstream.export_limit_kw > 0)
    sellers, buyers = np.flatnonzero(sells), np.flatnonzero(buys)
    seller, buyer = _within_reach(setup, sellers, buyers, hops)
    resale = len(seller) < len(sellers) * len(buyers)
    seller, buyer = seller[seller != buyer], buyer[seller != buyer]
    one, other = 2 * seller, 2 * buyer + ((buyer >= len(ders)) | (not resale))
    orders = 2 * len(sells)
    keys = np.unique(np.concatenate([one * orders + other, other * orders + one]))
    resells = sells & buys & resale & (np.arange(len(sells)) < len(ders))
    return Pairs(*np.divmod(keys, orders), resale, resells)


def _within_reach(setup: Setup, sellers: Ints, buyers: Ints, hops: int | None) -> tuple[Ints, Ints]:
    grid, buses = setup.grid, peer_buses(setup)
    if hops is None or grid is None:
        _check_count(len(sellers) * len(buyers), hops)
        return sellers.repeat(len(buyers)), np.tile(buyers, len(sellers))
    size = len(grid.buses)
    ones = np.ones(len(grid.from_bus))
    lines = sparse.csr_matrix((ones, (grid.from_bus, grid.to_bus)), shape=(size, size))
    at_once, found, count = max(1, _SEARCH_CELLS // max(size, len(sellers))), [], 0
    for low in range(0, len(buyers), at_once):
        some = buyers[low : low + at_once]
        far = dijkstra(lines, False, buses[some], unweighted=True, limit=min(hops, size))
        buyer, seller = np.nonzero(np.isfinite(far[:, buses[sellers]]))
        _check_count(count := count + len(buyer), hops)
        found.append(np.stack([sellers[seller], some[buyer]]))
    seller, buyer = np.concatenate([np.zeros((2, 0), np.intp), *found], axis=1)
    return seller, buyer


def _check_count(pairs: int, hops: int | None) -> None:
    if pairs > MOST_PAIRS:
        raise InputError(
            f"market.partner_hops: more than {MOST_PAIRS:,} pairs of peers would negotiate, and "
            f"that is too many. {'Set' if hops is None else 'Lower'} this key, so that each has "
            "fewer partners on the grid."
        )
