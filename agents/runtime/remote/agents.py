"""DER agents that live on dask workers, and are built again exactly if a worker is lost."""

import asyncio
import secrets
import weakref
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import cloudpickle
import numpy as np

from dermarket.agents.runtime.letters import Answers, Message, take
from dermarket.agents.runtime.remote.connect import Client, connect, live_workers
from dermarket.agents.runtime.remote.extensions import pack_extensions
from dermarket.agents.runtime.remote.shard import AgentError, Build, Call, serve
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError

LOG_BYTES = 64 << 20  # of messages kept for a shard, before a snapshot takes their place
_MOST_LOSSES = 4  # of one shard in one round


@dataclass(eq=False)
class _ShardRecord:
    """Some DERs, the worker that has them, and all that is needed to build them elsewhere."""

    numbers: Ints
    worker: str = ""
    token: str = ""
    snapshot: bytes | None = None
    log: list[tuple[bytes, int]] = field(default_factory=list)  # batches and answers' checksums
    log_bytes: int = 0


class RemoteAgents:
    """All DERs, split evenly over workers. The cluster is started by the first message.

    A DER's state follows from the messages that it has had. So each batch is kept, and a lost
    shard is built again and given them anew. Its answers must then be the ones it gave before.
    """

    def __init__(self, count: int, build: Build, workers: int | None) -> None:
        self.numbers: Ints = np.arange(count)
        self._build = build
        self._wanted = workers and min(workers, count)
        self.scheduler: str | None = None  # its address, or None for local workers
        self._client: Client = None
        self._shards: list[_ShardRecord] = []
        self._failures: Counter[str] = Counter()  # by worker
        self._recipe: tuple[list[bytes], bytes] = ([], b"")
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)

    def answer(self, message: Message, rows: Ints, each: bool) -> Message:
        """Return the answers of the DERs in `rows`."""
        return self.answer_all([(message, rows, each)])[0]

    def answer_all(self, calls: Sequence[Call]) -> list[Message]:
        """Answer a round's calls, with one batch for each worker and all workers at once."""
        if self._client is None:
            self._start()
        batches, places = {}, {}
        for shard in self._shards:
            parts, places[shard] = _own_part(calls, shard.numbers)
            if parts:
                batches[shard] = cloudpickle.dumps(parts)
        answers = [Answers(len(rows)) for _, rows, _ in calls]
        for shard, replies in self._exchange(batches).items():
            for (call, slots), reply in zip(places[shard], replies, strict=True):
                answers[call].add(slots, reply)
        return [one.message for one in answers]

    def close(self) -> None:
        """Free the workers' memory, and stop a local cluster."""
        with self._resources, suppress(Exception):
            if self.scheduler and self._shards:
                self._call("drop", dict.fromkeys(self._shards, b""))
        self._shards = []

    def _start(self) -> None:
        try:
            self._recipe = pack_extensions(), cloudpickle.dumps(self._build)
        except Exception as error:
            raise InputError(f"engine.mode: the DERs cannot be sent to workers: {error}.") from None
        count = len(self.numbers)
        local = connect(self._wanted or min(2, count), self.scheduler)
        self._client = self._resources.enter_context(local)
        shards = min(len(live_workers(self._client)), self._wanted or count)
        edges = [count * number // shards for number in range(shards + 1)]
        self._shards = [_ShardRecord(self.numbers[start:end]) for start, end in pairwise(edges)]

    def _exchange(self, batches: dict[_ShardRecord, bytes]) -> dict[_ShardRecord, list[Message]]:
        done: dict[_ShardRecord, list[Message]] = {}
        for _ in range(_MOST_LOSSES):
            self._place([s for s in batches if s not in done and not s.worker])
            ready = {s: batch for s, batch in batches.items() if s not in done and s.worker}
            for shard, replies in self._call("answer", ready).items():
                done[shard] = replies
                self._remember(shard, batches[shard], replies)
            if len(done) == len(batches):
                return {shard: done[shard] for shard in batches}
        raise InputError(
            f"engine.mode: workers died {_MOST_LOSSES} times in one round. They may need more "
            "memory. Add workers, or use the mode `fleet`."
        )

    def _remember(self, shard: _ShardRecord, batch: bytes, replies: Sequence[Message]) -> None:
        shard.log.append((batch, _checksum(replies)))
        shard.log_bytes += len(batch)
        if shard.log_bytes > LOG_BYTES:
            shard.log_bytes = 0
            if snapshot := self._call("snapshot", {shard: b""}).get(shard):
                shard.snapshot, shard.log = snapshot, []

    def _place(self, homeless: Sequence[_ShardRecord]) -> None:
        """Build shards on the workers that have fewest, and bring them up to date."""
        if not homeless:
            return
        workers = list(live_workers(self._client))
        for shard in homeless:
            load = Counter(other.worker for other in self._shards)
            # The scheduler lists a dead worker for a while, so one that has failed comes last.
            shard.worker = min((self._failures[w], load[w], w) for w in workers)[-1]
            shard.token = secrets.token_hex(8)
        orders = {s: cloudpickle.dumps((*self._recipe, s.numbers, s.snapshot)) for s in homeless}
        for shard in self._call("build", orders):
            for batch, checksum in shard.log:
                if not (replies := self._call("answer", {shard: batch})):
                    break
                if _checksum(replies[shard]) != checksum:
                    raise InputError(
                        "engine.mode: a worker was lost, and its DERs answered differently when "
                        "they were built again. Seed the randomness in your own classes."
                    )

    def _call(self, action: str, data: dict[_ShardRecord, bytes]) -> dict[_ShardRecord, Any]:
        """Return each shard's result. One that is lost has none, and is left without a worker."""

        async def call_all() -> list[Any]:
            return await asyncio.gather(*(self._call_one(s, action, d) for s, d in data.items()))

        results = {}
        for shard, packed in zip(data, self._client.sync(call_all), strict=True):
            if packed is None:
                self._failures[shard.worker] += 1
                shard.worker = ""
            elif isinstance(result := cloudpickle.loads(packed), AgentError):
                result.error.add_note(f"On the worker {shard.worker}:\n{result.trace}")
                raise result.error
            else:
                results[shard] = result
        return results

    async def _call_one(self, shard: _ShardRecord, action: str, data: bytes) -> Any:
        client, worker = self._client, shard.worker
        call = asyncio.ensure_future(
            client.run(serve, shard.token, action, data, workers=[worker], on_error="return")
        )
        try:
            # dask would try for half a minute to reach a worker that it knows to be dead.
            while not (await asyncio.wait([call], timeout=0.5))[0]:
                if worker not in await client.nthreads():
                    return None
            reply = call.result()[worker]
        except OSError:
            return None
        finally:
            call.cancel()
        if isinstance(reply, ImportError):
            raise InputError(f"engine.mode: the worker {worker} lacks a package: {reply}.")
        return None if isinstance(reply, Exception) else reply


def _own_part(calls: Sequence[Call], numbers: Ints) -> tuple[list[Call], list[tuple[int, Ints]]]:
    """Return the calls to a range of `numbers`, and where in which call each answer belongs."""
    parts, places = [], []
    for index, (message, rows, each) in enumerate(calls):
        slots = np.flatnonzero((rows >= numbers[0]) & (rows <= numbers[-1]))
        if len(slots):
            parts.append(
                (take(message, slots) if each else message, rows[slots] - numbers[0], each)
            )
            places.append((index, slots))
    return parts, places


def _checksum(replies: Sequence[Message]) -> int:
    total = 0
    for values in (values for reply in replies for values in reply):
        if values.dtype != object:
            total = zlib.crc32(values.tobytes(), total)
    return total
