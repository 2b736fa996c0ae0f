"""Market mechanisms, found by name. Importing a module here registers the ones that it defines."""

from dermarket.agents.mechanisms import clustering, open_market
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.mechanisms.coalitions import market as coalition
from dermarket.agents.mechanisms.nodal import choose_nodal
from dermarket.agents.mechanisms.regions.areas import check_regions
from dermarket.agents.mechanisms.utilities import for_utilities
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError

__all__ = ["MECHANISMS", "Mechanism", "choose_mechanism", "clustering", "coalition", "open_market"]


def choose_mechanism(setup: Setup) -> type[Mechanism]:
    """Return the mechanism that trades `setup`, or raise an InputError with the reason for none."""
    if setup.flow:
        return choose_nodal(setup)
    try:
        mechanism = MECHANISMS[MECHANISMS.check(setup.settings.market.mechanism)]
    except InputError as error:
        raise InputError(f"market.mechanism: {error}") from None
    check_regions(setup)
    mechanism = for_utilities(mechanism, setup)
    mechanism.check(setup)
    return mechanism
