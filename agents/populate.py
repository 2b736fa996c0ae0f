"""Turns a population into DER agents, single or in a fleet."""

from functools import partial

import mesa
import numpy as np

from dermarket.agents.prosumer import DER_CLASSES, Der, Fleet
from dermarket.agents.runtime.groups import AgentGroup, SingleAgents, Subgroup
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.runtime.remote.connect import require_dask
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.assets import Population
from dermarket.market.strategies import STRATEGIES, Strategy

# Several fleets whose arrays fit in the processor's cache are faster than one large one.
_FLEET_SIZE = 32_768


def add_ders(model: Simulation, setup: Setup, der_class: type[Der]) -> None:
    """Give `model` its group of DERs, where `engine.mode` puts them."""
    ders, engine, loss_per_kw = setup.ders, setup.settings.engine, setup.loss_per_kw()
    if engine.mode != "dask":
        groups = populate(model, ders, loss_per_kw, der_class, engine.mode == "fleet")
        AgentGroup(DERS, model.post, ders.ids, groups)
        return
    require_dask("engine.mode: dask")
    from dermarket.agents.runtime.remote.agents import RemoteAgents
    from dermarket.agents.runtime.remote.group import RemoteAgentGroup

    build = partial(_singles, ders=ders, loss_per_kw=loss_per_kw, der_class=der_class)
    model.remote = RemoteAgents(len(ders), build, engine.workers)
    RemoteAgentGroup(DERS, model.post, ders.ids, model.remote)


def populate(
    model: mesa.Model, ders: Population, loss_per_kw: Floats, der_class: type[Der], fleet: bool
) -> list[Subgroup]:
    """Create the agents of `ders` in `model`.

    A DER with a class or strategy of its own is always a single agent, and trades beside the fleet.
    """
    in_fleet = np.full(len(ders), fleet and der_class is Der)
    for column, default in (("agent", "der"), ("strategy", "price_taker")):
        if column in ders.extras:
            in_fleet &= np.isin(ders.extras[column], ("", default))
    groups: list[Subgroup] = []
    ordinary = np.flatnonzero(in_fleet)
    for start in range(0, len(ordinary), _FLEET_SIZE):
        numbers = ordinary[start : start + _FLEET_SIZE]
        assets = ders.assets(loss_per_kw).take(numbers)
        agent = Fleet(model, numbers, assets, ders.availability, ders.profile[numbers])
        agent.plant = ders.plants and ders.plants.take(numbers)
        groups.append(agent)
    if not in_fleet.all():
        groups.append(_singles(model, np.flatnonzero(~in_fleet), ders, loss_per_kw, der_class))
    return groups


def _singles(
    model: mesa.Model, numbers: Ints, ders: Population, loss_per_kw: Floats, der_class: type[Der]
) -> SingleAgents:
    profiles = ders.availability.T.tolist()
    agents = [
        (DER_CLASSES[kind] if kind else der_class)(
            model,
            name,
            asset,
            profiles[profile],
            STRATEGIES[strategy]() if strategy else Strategy(),
        )
        for name, asset, profile, kind, strategy in zip(
            ders.ids[numbers],
            ders.assets(loss_per_kw).take(numbers).singles(),
            ders.profile[numbers].tolist(),
            ders.labels("agent")[numbers],
            ders.labels("strategy")[numbers],
            strict=True,
        )
    ]
    if ders.plants:
        for agent, number in zip(agents, numbers.tolist(), strict=True):
            agent.plant = ders.plants.take(number)
    return SingleAgents(agents, numbers)
