"""The mechanisms that trade under `grid.losses: flow`."""

from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.mechanisms.regions.areas import check_regions
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError, suggest


def choose_nodal(setup: Setup) -> type[Mechanism]:
    """Return the form that the scenario's mechanism takes at bus prices, or refuse it."""
    from dermarket.agents.mechanisms.coalitions.markups import NodalLeadership
    from dermarket.agents.networks.flow import NodalMarket, refuse_others

    name = setup.settings.market.mechanism
    if name != "coalition" and name not in MECHANISMS:
        raise InputError(
            f"market.mechanism: there is none named '{name}'. {suggest(name, MECHANISMS)}"
        )
    if setup.settings.aggregators:
        raise InputError(
            "aggregators: under grid.losses: flow, one operator prices the whole grid for one "
            "aggregator. Remove this block, or use losses: path."
        )
    check_regions(setup)
    if name not in ("open", "coalition"):
        raise InputError(
            f"market.mechanism: {name} shares out demand without regard to flows and line limits, "
            "so it has no meaning under grid.losses: flow. Use open or coalition, or losses: path."
        )
    if name == "open":
        used = ("members", "production_share", "sharing", "compare_sharing")
        refuse_others("coalitions", setup.settings.coalitions, used, "coalitions are fixed")
    mechanism = NodalMarket if name == "open" else NodalLeadership
    mechanism.check(setup)
    return mechanism
