"""Market mechanisms, found by name. Importing a module here registers the ones that it defines."""

from dermarket.agents.addresses import cut_lines
from dermarket.agents.mechanisms import clustering, open_market, pay_as_bid
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.mechanisms.coalitions import market
from dermarket.agents.mechanisms.consensus import mechanism as consensus
from dermarket.agents.mechanisms.day_ahead import mechanism as day_ahead
from dermarket.agents.mechanisms.peer import market as peer
from dermarket.agents.mechanisms.regions.areas import check_regions
from dermarket.agents.mechanisms.response import day, vpp
from dermarket.agents.setup import Setup
from dermarket.agents.stages.community import check_community
from dermarket.grid.errors import InputError

__all__ = [
    "MECHANISMS",
    "Mechanism",
    "choose_mechanism",
    "clustering",
    "consensus",
    "day",
    "day_ahead",
    "market",
    "market_mechanisms",
    "open_market",
    "pay_as_bid",
    "peer",
    "vpp",
]


def market_mechanisms() -> list[str]:
    """Return the names that `market.mechanism` can have."""
    return [name for name, mechanism in MECHANISMS.items() if not mechanism.block]


def choose_mechanism(setup: Setup) -> type[Mechanism]:
    """Return the mechanism that trades `setup`, or raise an InputError with the reason for none."""
    name = setup.response.block if setup.response else setup.settings.market.mechanism
    try:
        mechanism = MECHANISMS[name]
    except InputError as error:
        raise InputError(f"market.mechanism: {error}") from None
    if mechanism.block and not setup.response:
        raise InputError(
            f"market.mechanism: {name} is chosen by a `{mechanism.block}` block with consumers. "
            "Add those, and remove this key."
        )
    check_community(setup, name)
    mechanism.validate(setup, name)
    check_regions(setup)
    cut_lines(setup, mechanism.follows_grid(setup))
    return mechanism
