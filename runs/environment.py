"""A market as a PettingZoo parallel environment. Each step is one period of the real model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dermarket.agents.model import MarketModel
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.setup import Engine, Setup
from dermarket.grid.arrays import Floats, Ints, all_of
from dermarket.grid.errors import InputError, suggest
from dermarket.market.games.membership import starting_roster
from dermarket.market.learning.steered import STEERED, Steered
from dermarket.runs.scenarios.scenario import Scenario, Source, load_scenario

try:
    from gymnasium.spaces import Box
    from pettingzoo import ParallelEnv
except ImportError as error:
    raise ImportError('MarketEnv needs PettingZoo: pip install "dermarket[learn]".') from error

_Each = dict[str, Any]


class MarketEnv(ParallelEnv):  # type: ignore[misc]
    """The DERs and coalitions named in `agents` act, and the rest follow their strategies.

    An action is a mark-up per kWh on the agent's true cost, and the share of its power that it
    offers. An observation is the period, the agent's own forecast in kW, whether it heard of the
    last period's price, that price, and its own sales then. The reward is its payout.
    """

    metadata: ClassVar = {"name": "dermarket_v0", "render_modes": []}
    render_mode = None

    def __init__(self, scenario: Source, agents: Sequence[str]) -> None:
        self._scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        self.possible_agents = [agents] if isinstance(agents, str) else list(agents)
        self.agents: list[str] = []
        self.warnings: list[str] = []
        """What a reader of this episode's numbers should know."""
        self._next_seed = self._scenario.spec.seed
        self._model: MarketModel | None = None
        setup, _ = _steer(self._scenario.setup, self.possible_agents)
        rules = setup.settings.market
        lowest = min(rules.price_floor, float(setup.ders.cost_per_kwh.min()))
        self._most = np.array([rules.price_cap - min(lowest, 0.0), 1.0])
        self._allowed = self._most * (1 + 1e-6)
        low = np.array([0, 0, 0, min(rules.price_floor, 0.0), 0], float)
        high = np.array([setup.periods, np.inf, 1, rules.price_cap, np.inf])
        self._prices = low[3], high[3]
        self.action_spaces = {
            name: Box(np.zeros(2), self._most, dtype=np.float64) for name in self.possible_agents
        }
        self.observation_spaces = {
            name: Box(low, high, dtype=np.float64) for name in self.possible_agents
        }

    def action_space(self, agent: str) -> Box:
        """Return the range of the mark-up per kWh, and of the share of power that is offered."""
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> Box:
        """Return the range of the five numbers that `agent` sees."""
        return self.observation_spaces[agent]

    def reset(self, seed: int | None = None, options: _Each | None = None) -> tuple[_Each, _Each]:
        """Start an episode. By default the first has the scenario's seed, and each the next."""
        self.close()
        seed = self._next_seed if seed is None else int(seed)
        if seed != self._scenario.spec.seed:
            self._scenario = self._scenario.changed({"seed": seed})
        self._next_seed = seed + 1
        setup, self._owner = _steer(self._scenario.setup, self.possible_agents)
        self._model = MarketModel(setup, collect=False)
        self._acting = [
            (der, der.strategy, self._owner[der.strategy.numbers])
            for der in self._model.agents
            if isinstance(der, Prosumer) and isinstance(der.strategy, Steered)
        ]
        self.agents, self.warnings = list(self.possible_agents), []
        return self._observe(self._model), {name: {} for name in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[_Each, _Each, _Each, _Each, _Each]:
        """Trade one period, and return observations, rewards, terminations, truncations, infos."""
        model, names = self._model, self.agents
        if model is None or not names:
            raise InputError("no episode is under way. Call reset() first.")
        chosen = self._checked(actions)
        for _, strategy, owners in self._acting:
            strategy.actions = chosen[owners]
        model.run_period()
        ledger, rewards = model.ledger, np.zeros(len(names) + 1)
        for _, outcome in ledger.outcomes:
            rewards += np.bincount(self._owner, outcome.payouts(len(self._owner)), len(rewards))
        converged = all(row["converged"] for row in ledger.tables["prices"])
        self.warnings += [text for text in ledger.warnings if text not in self.warnings]
        for record in (ledger.outcomes, ledger.tables, ledger.warnings, model.post.trace):
            record.clear()
        self.agents = names if model.running else []
        return (
            self._observe(model),
            dict(zip(names, rewards.tolist(), strict=False)),
            dict.fromkeys(names, False),
            dict.fromkeys(names, not model.running),
            {name: {"converged": converged} for name in names},
        )

    def close(self) -> None:
        """End the episode, and release its model."""
        if self._model is not None:
            self._model.close()
        self._model, self.agents = None, []

    def _checked(self, actions: Mapping[str, Any]) -> Floats:
        """Return a row for each agent. One that a float32 has rounded past its bound is let in."""
        names = self.agents
        for name in actions.keys() ^ names:
            problem = "has no action" if name in names else "is no agent"
            raise InputError(f"'{name}' {problem}. Give an action for each of env.agents.")
        if (chosen := self._within([actions[name] for name in names])) is not None:
            return chosen
        name = next(name for name in names if self._within([actions[name]]) is None)
        raise InputError(
            f"the action of '{name}' is {actions[name]!r}. Give a mark-up from 0 to "
            f"{self._most[0]:g} per kWh, and a share from 0 to 1."
        )

    def _within(self, actions: list[Any]) -> Floats | None:
        try:
            rows = np.array(actions, float)
        except (TypeError, ValueError):
            return None
        if rows.shape[1:] != (2,) or not all_of((rows >= 0) & (rows <= self._allowed)):
            return None
        return np.asarray(np.minimum(rows, self._most))

    def _observe(self, model: MarketModel) -> _Each:
        """Return what each agent's own DERs know. A coalition's price is the mean of theirs."""
        count, (lowest, highest) = len(self.possible_agents), self._prices
        seen = np.zeros((5, count))
        now, forecast_kw, priced, prices, sales_kw = seen[0], seen[1], seen[2], seen[3], seen[4]
        for der, strategy, owners in self._acting:
            fresh, price = strategy.period == model.period - 1, strategy.price_per_kwh
            heard = fresh & (price == price)
            if model.running:
                forecast_kw += np.bincount(
                    owners, np.atleast_1d(der.forecast_kw(model.period)), count
                )
            priced += np.bincount(owners, heard, count)
            prices += np.bincount(owners, np.where(heard, price, 0.0), count)
            sales_kw += np.bincount(owners, strategy.sold_kw * fresh, count)
        now += model.period
        np.minimum(np.maximum(prices / np.maximum(priced, 1.0), lowest), highest, out=prices)
        np.minimum(priced, 1.0, out=priced)
        return dict(zip(self.possible_agents, seen.T.copy(), strict=False))


def _steer(setup: Setup, names: Sequence[str]) -> tuple[Setup, Ints]:
    """Return `setup` with the DERs of `names` steered, and each DER's agent, or one past the last.

    A coalition that acts here no longer leads the price by itself.
    """
    if not names or setup.response:
        raise InputError("agents: name one or more DERs or coalitions of a market scenario.")
    ders, settings = setup.ders, setup.settings
    if settings.market.mechanism == "day_ahead":
        raise InputError(
            "market.mechanism: under day_ahead nobody bids, so there is no action to take. "
            "Choose another mechanism, such as open."
        )
    roster = starting_roster(settings.coalitions, ders, setup.loss_per_kw())
    groups = {
        name: rows
        for place, name in enumerate(roster.names)
        if len(rows := np.flatnonzero(roster.home == place))
    }
    numbers = {der: number for number, der in enumerate(ders.ids)}
    owner = np.full(len(ders), len(names))
    for place, name in enumerate(names):
        if name not in numbers and name not in groups:
            advice = suggest(str(name), [*groups, *numbers])
            raise InputError(f"agents: there is no DER or coalition '{name}'. {advice}")
        if name in numbers and name in groups:
            raise InputError(f"agents: '{name}' is both a DER and a coalition. Rename one.")
        rows = groups[name] if name in groups else np.array([numbers[name]])
        if len(taken := rows[owner[rows] < len(names)]):
            raise InputError(f"agents: DER '{ders.ids[taken[0]]}' would act twice. Name it once.")
        owner[rows] = place
    changes: dict[str, Any] = {"engine": Engine(mode="fleet")}
    if settings.market.mechanism == "coalition" and groups.keys() & set(names):
        if settings.coalitions.formation != "fixed":
            raise InputError("agents: a coalition can act only with coalitions.formation: fixed.")
        others = {name: list(ders.ids[rows]) for name, rows in groups.items() if name not in names}
        update = {"members": others, "production_share": None}
        changes["coalitions"] = settings.coalitions.model_copy(update=update)
        if not others:
            changes["market"] = settings.market.model_copy(update={"mechanism": "open"})
    labels = np.where(owner < len(names), STEERED, ders.labels("strategy")).astype(object)
    ders = replace(ders, extras={**ders.extras, "strategy": labels})
    return replace(setup, settings=settings.model_copy(update=changes), ders=ders), owner
