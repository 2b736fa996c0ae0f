"""Spreads the runs of a sweep over the workers of a dask cluster."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
from distributed import KilledWorker, wait
from distributed.client import FutureCancelledError

from dermarket.agents.runtime.remote.connect import Client, live_workers
from dermarket.agents.runtime.remote.extensions import pack_extensions
from dermarket.grid.errors import InputError
from dermarket.runs.sweeps.plan import Job, Run
from dermarket.runs.sweeps.work import Done, do_batch

_BATCH_SECONDS = 0.4  # long enough to hide dask's cost for a task, and little to lose


def spread(client: Client, job: Job, runs: Sequence[Run]) -> Iterator[Done]:
    """Yield the end of each run once, in any order. dask repeats the work of a lost worker."""
    try:
        packed = cloudpickle.dumps(replace(job, extensions=pack_extensions()))
    except Exception as error:
        raise InputError(f"measure: it cannot be sent to workers: {error}.") from None
    # A task and not scattered data, so that dask can make it again if its worker dies.
    shared = client.submit(partial(bytes, packed), pure=False)
    suspects: list[Run] = []
    yield from _in_batches(client, shared, deque(runs), suspects)
    for run in suspects:  # alone, so that only the run that kills workers is blamed
        guilty: list[Run] = []
        yield from _in_batches(client, shared, deque([run]), guilty)
        if guilty:
            reason = "its worker died each time. The run may need more memory."
            yield Done(run.setting, run.repeat, error=reason)


def _in_batches(
    client: Client, shared: Any, waiting: deque[Run], suspects: list[Run]
) -> Iterator[Done]:
    under_way: dict[Any, list[Run]] = {}
    size, slots = 1, 2 * sum(live_workers(client).values())
    while waiting or under_way:
        while waiting and len(under_way) < slots:
            batch = [waiting.popleft() for _ in range(max(min(size, len(waiting) // slots), 1))]
            under_way[client.submit(_unpack_and_do, shared, _Batch(batch), pure=False)] = batch
        try:
            with client.as_current():
                finished = wait(list(under_way), timeout=2, return_when="FIRST_COMPLETED").done
            for future in finished:
                batch = under_way.pop(future)
                try:
                    ends, seconds = future.result()
                except KilledWorker:
                    suspects += batch
                    continue
                size = min(int(_BATCH_SECONDS * len(batch) / (seconds + 1e-6)), 2 * size + 1)
                yield from ends
        except TimeoutError:
            pass
        except (FutureCancelledError, OSError) as error:
            raise InputError(f"the dask cluster failed: {error}. Run the sweep again.") from None
        slots = 2 * sum(live_workers(client).values())


class _Batch:
    """Runs in a form that dask does not search for tasks."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs


def _unpack_and_do(packed: bytes, batch: _Batch) -> tuple[list[Done], float]:
    try:
        job = cloudpickle.loads(packed)
    except ImportError as error:
        raise InputError(f"measure: a worker cannot load it: {error}. Install it there.") from None
    return do_batch(job, batch.runs)
