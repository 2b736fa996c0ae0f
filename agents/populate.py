"""Turns a population into DER agents, single or in fleets."""

from functools import partial
from typing import Any

import mesa
import numpy as np

from dermarket.agents.prosumer import DER_CLASSES, Der, Fleet, Prosumer
from dermarket.agents.runtime.groups import AgentGroup, FleetMembers, SingleAgents, Subgroup
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.runtime.remote.connect import require_dask
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.strategies import StrategyMaker, strategy_classes
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.devices import DEVICES
from dermarket.market.learning.learners import QLearner, RothErev
from dermarket.market.learning.steered import Steered
from dermarket.market.strategies import Strategy

# Several fleets whose arrays fit in the processor's cache are faster than one large one.
_FLEET_SIZE = 32_768
_WITH_ARRAYS = (QLearner, RothErev, Steered)


def add_ders(model: Simulation, setup: Setup, der_class: type[Der]) -> None:
    """Give `model` its group of DERs, where `engine.mode` puts them."""
    ders, engine = setup.ders, setup.settings.engine
    builder = _Builder(setup)
    singles = partial(builder.singles, der_class)
    if engine.mode == "dask":
        require_dask("engine.mode: dask")
        from dermarket.agents.runtime.remote.agents import RemoteAgents
        from dermarket.agents.runtime.remote.group import RemoteAgentGroup

        model.remote = RemoteAgents(len(ders), singles, engine.workers)
        model.ders = RemoteAgentGroup(DERS, model.post, ders.ids, model.remote)
        return
    # A DER with a class or strategy of its own is a single agent, and trades beside the fleet.
    in_fleet = np.full(len(ders), engine.mode == "fleet" and der_class is Der)
    ours = [label for label, kind in strategy_classes(ders).items() if kind in _WITH_ARRAYS]
    for column, labels in (("agent", ["", "der"]), ("strategy", ["", "price_taker", *ours])):
        if column in ders.extras:
            in_fleet &= np.isin(ders.extras[column], labels)
    groups, takers = [], in_fleet.copy()
    for label in ours:
        own = in_fleet & (ders.labels("strategy") == label)
        groups += builder.fleets(model, np.flatnonzero(own), label)
        takers &= ~own
    groups += builder.fleets(model, np.flatnonzero(takers))
    if not in_fleet.all():
        groups.append(singles(model, np.flatnonzero(~in_fleet)))
    model.ders = AgentGroup(DERS, model.post, ders.ids, groups)


class _Shares:
    """A profile for each DER of a fleet, which is read one period at a time."""

    def __init__(self, availability: Floats, profile: Ints) -> None:
        self._availability, self._profile = availability, profile

    def __getitem__(self, period: int | slice) -> Floats:
        return self._availability[period].take(self._profile, axis=-1)


class _Builder:
    """Hands each agent its own part of the population."""

    def __init__(self, setup: Setup) -> None:
        self._ders, self._assets = setup.ders, setup.ders.assets(setup.loss_per_kw())
        self._hours, self._price_floor = setup.hours, setup.settings.market.price_floor
        self._strategies = StrategyMaker(setup)

    def fleets(self, model: mesa.Model, numbers: Ints, strategy: str = "") -> list[Subgroup]:
        """Create a fleet for each set of DERs among `numbers` that have the same devices."""
        ders, parts = self._ders, [numbers]
        for has in ders.devices.values():
            parts = [own[has[own] == flag] for own in parts for flag in (False, True)]
        groups: list[Subgroup] = []
        for part in parts:
            for own in np.split(part, range(_FLEET_SIZE, len(part), _FLEET_SIZE)) * bool(len(part)):
                assets = self._assets.take(own)
                agent = Fleet(model, own, assets, ders.availability, ders.profile[own])
                if strategy:
                    agent.strategy = self._strategies.make(strategy, own)
                agent.plant = ders.plants and ders.plants.take(own)
                agent.evs = ders.evs and ders.evs.of(own)
                columns = {
                    name: _Shares(ders.availability, cells[own])
                    if _is_profile(name)
                    else cells[own]
                    for name, cells in ders.own_columns.items()
                }
                self._equip(agent, int(own[0]), columns)
                groups.append(FleetMembers(agent, own))
        return groups

    def singles(self, der_class: type[Der], model: mesa.Model, numbers: Ints) -> SingleAgents:
        """Create an agent for each of `numbers`."""
        ders, profiles = self._ders, self._ders.availability.T.tolist()
        agents = [
            (DER_CLASSES[kind] if kind else der_class)(
                model,
                name,
                asset,
                profiles[profile],
                self._strategies.make(strategy, number) if strategy else Strategy(),
            )
            for name, asset, profile, kind, strategy, number in zip(
                ders.ids[numbers],
                self._assets.take(numbers).singles(),
                ders.profile[numbers].tolist(),
                ders.labels("agent")[numbers],
                ders.labels("strategy")[numbers],
                numbers.tolist(),
                strict=True,
            )
        ]
        if ders.plants:
            for agent, number in zip(agents, numbers.tolist(), strict=True):
                agent.plant = ders.plants.take(number)
        for row in np.flatnonzero(np.isin(numbers, ders.evs.der)).tolist() if ders.evs else ():
            agents[row].evs = ders.evs and ders.evs.of(numbers[row : row + 1])
        if ders.own_columns or self._price_floor:
            cells = {name: column[numbers].tolist() for name, column in ders.own_columns.items()}
            for name in filter(_is_profile, cells):
                cells[name] = [profiles[profile] for profile in cells[name]]
            for row, (agent, number) in enumerate(zip(agents, numbers.tolist(), strict=True)):
                self._equip(agent, number, {name: own[row] for name, own in cells.items()})
        return SingleAgents(agents, numbers)

    def _equip(self, agent: Prosumer, number: int, columns: dict[str, Any]) -> None:
        agent.columns, agent.price_floor = columns, self._price_floor
        if names := [name for name, has in self._ders.devices.items() if has[number]]:
            agent.connect([DEVICES[name](columns, self._hours) for name in names])


def _is_profile(column: str) -> bool:
    return column.endswith("_profile")
