"""Market mechanisms, found by name. Importing a module here registers the ones that it defines."""

from dermarket.agents.mechanisms import open_market
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError

__all__ = ["MECHANISMS", "Mechanism", "choose_mechanism", "open_market"]


def choose_mechanism(setup: Setup) -> type[Mechanism]:
    """Return the mechanism that trades `setup`, or raise an InputError with the reason for none."""
    try:
        mechanism = MECHANISMS[MECHANISMS.check(setup.settings.market.mechanism)]
    except InputError as error:
        raise InputError(f"market.mechanism: {error}") from None
    if len(setup.buyers) > 1:
        raise InputError("utilities: a market has one utility. Add up their demands.")
    mechanism.check(setup)
    return mechanism
