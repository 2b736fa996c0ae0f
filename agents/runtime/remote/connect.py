"""A dask client: of a given scheduler, or of worker processes that we start on loopback."""

import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from dermarket.grid.errors import InputError

Client: TypeAlias = Any  # distributed.Client

PATIENCE_SECONDS = 120.0  # how long a cluster may be without a worker
_LOOPBACK = "127.0.0.1"
_QUIET = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1 TB",
}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Not multiprocessing, which would run the user's script again in each worker. A worker ends when
# its parent does, however that ends. It polls, because on Windows a thread that blocks on standard
# input hangs the import of NumPy.
_WORKER = f"""
import asyncio, os, sys, threading, time
sys.path[:] = sys.argv[4:]
import psutil
def watch():
    try:
        parent = psutil.Process(int(sys.argv[3]))
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    except psutil.NoSuchProcess:
        pass
    os._exit(0)
threading.Thread(target=watch, daemon=True).start()
import dask
dask.config.set({_QUIET!r})
from distributed import Worker
async def serve():
    async with Worker(
        sys.argv[1], host="{_LOOPBACK}", nthreads=1, memory_limit=0, local_directory=sys.argv[2],
        dashboard=False, dashboard_address="{_LOOPBACK}:0",
    ) as worker:
        await worker.finished()
asyncio.run(serve())
"""


def require_dask(asker: str) -> None:
    """Raise an InputError that says what to install, unless dask.distributed is there."""
    if find_spec("distributed") is None:
        raise InputError(
            f"{asker} needs dask.distributed, from the extra dermarket[cluster]. Run `pip install "
            "distributed`, or in a clone `uv sync --all-extras`."
        )


@contextmanager
def connect(workers: int, scheduler: str | None) -> Iterator[Client]:
    """Yield a client of `scheduler`, or without one of `workers` new local processes."""
    import dask
    import distributed

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_QUIET))
        local = None
        if scheduler is None:
            local = stack.enter_context(local_cluster(workers))
            scheduler = local.address
        try:
            client = distributed.Client(scheduler, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no dask scheduler answers at {scheduler}: {error}. Give the address that "
                "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
            ) from None
        stack.enter_context(client)
        if local:
            local.wait(client)
        yield client


def live_workers(client: Client) -> dict[str, int]:
    """Return the threads of each worker by its address. Wait a while if there is none."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while client.status == "running" and time.monotonic() < deadline:
        try:
            if threads := client.nthreads():
                return dict(sorted(threads.items()))
        except OSError:
            break
        time.sleep(0.1)
    raise InputError(
        "the dask scheduler has gone, or has no workers. Start them with `dask worker ADDRESS`, "
        "and try again."
    )


class LocalWorkers:
    """Worker processes of one thread each. One that dies is replaced."""

    def __init__(self, address: str, count: int, folder: Path) -> None:
        self.address = address
        self._folder = folder
        self._processes = [self._start() for _ in range(count)]
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._replace_the_dead, daemon=True)

    def wait(self, client: Client) -> None:
        """Return once every worker has joined."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(client.nthreads()) < len(self._processes):
            if time.monotonic() > deadline or any(p.poll() is not None for p in self._processes):
                log = (self._folder / "log").read_text(errors="replace").strip()
                raise InputError(f"the local workers did not start. They said: {log[-500:]}")
            time.sleep(0.05)
        self._keeper.start()

    def close(self) -> None:
        """End the workers."""
        self._closing.set()
        if self._keeper.is_alive():
            self._keeper.join()
        for process in self._processes:
            with process:
                process.kill()

    def _start(self) -> "subprocess.Popen[bytes]":
        arguments = [self.address, str(self._folder), str(os.getpid()), *sys.path]
        with (self._folder / "log").open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-c", _WORKER, *arguments],
                stdin=subprocess.DEVNULL,
                stderr=log,
                env=_ONE_THREAD | dict(os.environ),
                start_new_session=True,  # Ctrl-C is for the parent alone
            )

    def _replace_the_dead(self) -> None:
        while not self._closing.wait(0.2):
            for place, process in enumerate(self._processes):
                if process.poll() is not None:
                    with process:
                        self._processes[place] = self._start()


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalWorkers]:
    """Start a scheduler and its workers. They listen on loopback only, and serve no dashboard."""
    import distributed

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dermarket-workers-"))
        cluster = distributed.LocalCluster(
            n_workers=0,
            host=_LOOPBACK,
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        local = LocalWorkers(cluster.scheduler_address, workers, Path(folder))
        stack.callback(local.close)
        yield local
