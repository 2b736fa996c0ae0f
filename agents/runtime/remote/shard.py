"""A worker's side of a market: it holds some DER agents, and hands them their messages."""

import asyncio
import itertools
import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import mesa

from dermarket.agents.runtime.groups import Subgroup
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.remote.extensions import install_extensions
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError

Build: TypeAlias = Callable[[mesa.Model, Ints], Subgroup]
Call: TypeAlias = tuple[Message, Ints, bool]  # the arguments of `Subgroup.answer`

# A shard that is idle for this long has probably lost its market. If not, it is built again.
_IDLE_SECONDS = 3600.0


class AgentError(NamedTuple):
    """An agent raised `error`. That is the model's fault, and another worker would do no better."""

    error: BaseException
    trace: str


@dataclass
class _Shard:
    model: mesa.Model
    group: Subgroup
    chance: Any  # the state of the model's generators, which no agent may use
    used: float = 0.0


_SHARDS: dict[str, _Shard] = {}


async def serve(token: str, action: str, data: bytes) -> bytes | None:
    """Do `action` for a shard, and return the pickled result, or None if it is not here.

    The work is done in a thread, so that the worker goes on answering its scheduler.
    """
    if action != "build" and token not in _SHARDS:
        return None
    return await asyncio.to_thread(_attempt, token, action, data)


def _attempt(token: str, action: str, data: bytes) -> bytes:
    try:
        return bytes(cloudpickle.dumps(_ACTIONS[action](token, data)))
    except (Exception, SystemExit) as error:
        trace = traceback.format_exc()
        try:
            _load(packed := bytes(cloudpickle.dumps(AgentError(error, trace))))
        except Exception:
            packed = bytes(cloudpickle.dumps(AgentError(RuntimeError(repr(error)), trace)))
        return packed


def _build(token: str, data: bytes) -> None:
    for idle in [t for t, s in list(_SHARDS.items()) if time.monotonic() - s.used > _IDLE_SECONDS]:
        _drop(idle, b"")
    extensions, recipe, numbers, snapshot = _load(data)
    install_extensions(extensions)
    try:
        shard = _load(snapshot) if snapshot else _new_shard(_load(recipe), numbers)
    except (ImportError, KeyError) as error:
        raise InputError(
            f"engine.mode: a worker lacks one of your classes: {error}. Install its module there, "
            "or put the class in a plugin file."
        ) from error
    shard.used = time.monotonic()
    _SHARDS[token] = shard


def _new_shard(build: Build, numbers: Ints) -> _Shard:
    model, first_id = mesa.Model(rng=0), int(numbers[0]) + 1
    # Each agent gets the unique_id that it would have in one process.
    if hasattr(mesa.Agent, "_ids"):  # Mesa 3.3
        mesa.Agent._ids[model] = itertools.count(first_id)
    model.agent_id_counter = first_id
    chance = _chance(model)
    group = build(model, numbers)
    getattr(mesa.Agent, "_ids", {}).pop(model, None)
    return _Shard(model, group, chance)


def _answer(token: str, data: bytes) -> list[Message]:
    shard = _SHARDS[token]
    shard.used = time.monotonic()
    calls: Sequence[Call] = _load(data)
    answers = [shard.group.answer(*call) for call in calls]
    if _chance(shard.model) != shard.chance:
        raise InputError(
            "engine.mode: a DER drew from its model's `random` or `rng`, which workers cannot "
            "share. Give each DER a seeded generator of its own, or use the mode `agents`."
        )
    return answers


def _snapshot(token: str, data: bytes) -> bytes | None:
    try:
        return bytes(cloudpickle.dumps(_SHARDS[token]))
    except Exception:  # a user's agent holds an open file, say
        return None


def _drop(token: str, data: bytes) -> None:
    _SHARDS.pop(token, None)


def _chance(model: mesa.Model) -> Any:
    return model.random.getstate(), model.rng.bit_generator.state


def _load(data: bytes) -> Any:
    return pickle.loads(data)  # noqa: S301


_ACTIONS: dict[str, Callable[[str, bytes], Any]] = {
    "build": _build,
    "answer": _answer,
    "snapshot": _snapshot,
    "drop": _drop,
}
