"""A real scheduler and worker processes on loopback, some of which are killed."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from combinations import SETTINGS, cells
from markets import assert_same_tables, plain_ders

from dermarket.agents import Der
from dermarket.agents.runtime.remote.connect import connect, local_cluster
from dermarket.runs import InputError, load_scenario, run, sweep
from dermarket.runs.examples import list_examples
from dermarket.runs.scenarios.plugins import load_plugins

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

SHARD = "dermarket.agents.runtime.remote.shard"
DASK = {"engine.mode": "dask"}
SMALL = {"messages": {}, "periods.count": 2}
PLUGIN = """
from dermarket.market import STRATEGIES, QuadraticCurve, Strategy

@STRATEGIES.add("remembers")
class Remembers(Strategy):
    sold_kw = 0.0

    def bid(self, cost, period):
        return QuadraticCurve(cost.a + 1e-4 * self.sold_kw, cost.b, cost.limit_kw)

    def learn(self, period, delivered_kw, price_per_kwh):
        self.sold_kw += delivered_kw
"""


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as local, connect(0, local.address) as client:
        local.wait(client)
        yield client


@pytest.fixture
def address(cluster):
    cluster.wait_for_workers(2, timeout=100)
    return cluster.scheduler.address


def pids(cluster):
    return sorted(cluster.run(os.getpid).values())


def killer(cluster, when):
    """Return a progress function that kills a worker once, when that much is done."""
    victims = pids(cluster)[:1]

    def progress(done, total):
        if done == when:
            psutil.Process(victims.pop()).kill()

    progress.victims = victims
    return progress


@pytest.fixture
def learners(scenario, tmp_path):
    (tmp_path / "remembers.py").write_text(PLUGIN)
    ders = plain_ders([10] * 6, [0.03, 0.04, 0.05] * 2, strategy=["remembers"] * 6)
    ders |= {"quadratic_cost": [1e-3] * 6, "storage_kwh": [5] * 6}
    return scenario(ders, [30, 10, 45, 20, 64, 35], forecast={"error": 0.1})


def test_the_local_cluster_listens_on_loopback_only(cluster, address):
    for pid in (os.getpid(), *pids(cluster)):
        sockets = psutil.Process(pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def assert_same_on_workers(scenario, address):
    here, there = run(scenario), run(scenario.changed(DASK), scheduler=address)
    assert_same_tables(here, there, here.tables)
    assert here.summary["messages"] == there.summary["messages"]


@pytest.mark.parametrize("example", sorted(list_examples().keys() - {"vpp", "campus", "peers"}))
@pytest.mark.slow
def test_every_market_example_gives_the_same_results_on_workers(address, example):
    changes = {"periods.count": 1, "engine": {"mode": "agents"}}
    assert_same_on_workers(load_scenario(example, changes), address)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_each_combination_gives_the_same_results_on_workers(address, setting):
    for loaded in cells(setting):
        assert_same_on_workers(loaded, address)


def test_a_market_survives_the_loss_of_a_worker(cluster, address, learners, monkeypatch):
    from dermarket.agents.runtime.remote import agents as remote

    def place(group, homeless, original=remote.RemoteAgents._place):
        rebuilt.extend((bool(shard.snapshot), bool(shard.log)) for shard in homeless)
        shards.extend(homeless)
        original(group, homeless)

    def kill(done, total):
        if victims and done < total and all(shard.snapshot and shard.log for shard in shards):
            psutil.Process(victims.pop()).kill()

    rebuilt, shards, victims = [], [], pids(cluster)[:1]
    monkeypatch.setattr(remote.RemoteAgents, "_place", place)
    monkeypatch.setattr(remote, "LOG_BYTES", 4000)
    load_plugins([learners.with_name("remembers.py")])
    there = run(load_scenario(learners, DASK), scheduler=address, progress=kill)
    assert rebuilt[2:] == [(True, True)]  # from a snapshot, and the messages since
    assert_same_tables(run(learners), there, there.tables)
    left = cluster.run(lambda: len(getattr(sys.modules.get(SHARD), "_SHARDS", ())))
    assert not any(left.values())


def test_a_worker_that_dies_while_answering_is_replaced(address, scenario, tmp_path):
    mark, parent = str(tmp_path / "died"), os.getpid()

    class Mortal(Der):
        def cost_curve(self, available_kw, buyer):
            if (self.period, self.name) == (1, "c") and os.getpid() != parent:
                first = not Path(mark).exists()
                Path(mark).touch()
                if first:
                    os.kill(os.getpid(), signal.SIGTERM)
            return super().cost_curve(available_kw * (0.9 + self.unique_id / 100), buyer)

    here, there = (load_scenario(scenario(demand_kw=[50, 70]), mode) for mode in ({}, DASK))
    assert_same_tables(run(here, der_class=Mortal), run(there, der_class=Mortal, scheduler=address))
    assert Path(mark).exists()


def test_agents_that_cannot_be_built_again_exactly_end_the_run(cluster, address, scenario):
    class Unseeded(Der):
        def forecast_kw(self, period):
            return 30 + random.random()

    def forget(done, total):
        cluster.run(lambda: sys.modules[SHARD]._SHARDS.clear())

    loaded = load_scenario(scenario(demand_kw=[50, 70]), DASK)
    with pytest.raises(InputError, match="answered differently"):
        run(loaded, der_class=Unseeded, scheduler=address, progress=forget)


def test_an_agents_error_and_its_use_of_the_models_generator_are_reported(address, scenario):
    class Broken(Der):
        def forecast_kw(self, period):
            raise ZeroDivisionError("mine")

    class Gambler(Der):
        def forecast_kw(self, period):
            return 30 * self.random.random()

    loaded = load_scenario(scenario(), DASK)
    with pytest.raises(ZeroDivisionError, match="mine"):
        run(loaded, der_class=Broken, scheduler=address)
    with pytest.raises(InputError, match="generator of its own"):
        run(loaded, der_class=Gambler, scheduler=address)


def test_a_sweep_survives_the_loss_of_a_worker(cluster, address, learners, tmp_path):
    options = {"repeats": 5, "plugins": [learners.with_name("remembers.py")]}
    vary, kill = {"forecast.error": [0.1, 0.2, 0.3]}, killer(cluster, 3)
    there = sweep(learners, vary, **options, scheduler=address, progress=kill, out=tmp_path / "s")
    assert not kill.victims
    assert there.converged
    pd.testing.assert_frame_equal(
        there.runs, sweep(learners, vary, **options).runs, check_exact=True
    )
    assert len((tmp_path / "s" / "journal.jsonl").read_text().splitlines()) == 1 + 15


def test_a_run_that_kills_its_workers_is_the_only_one_to_fail(cluster, address):
    def measure(result):
        if result.summary["seed"] == 1:
            os._exit(1)
        return {"price": result.summary["mean_price_per_kwh"]}

    cluster.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    result = sweep("lossy", repeats=6, overrides=SMALL, measure=measure, scheduler=address)
    assert list(result.failed.seed) == [1]
    assert result.runs.price.count() == 5


def test_settings_that_would_be_ignored_are_refused(scenario):
    with pytest.raises(InputError, match="only the mode dask"):
        load_scenario(scenario(engine={"workers": 2}))
    with pytest.raises(InputError, match="only with engine"):
        run(scenario(), scheduler="unused")


def test_workers_end_when_their_parent_is_killed(tmp_path):
    program = (
        "import os, time; from dermarket.agents.runtime.remote.connect import connect\n"
        "with connect(1, None) as client:\n"
        "    print(*client.run(os.getpid).values(), flush=True); time.sleep(100)"
    )
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with psutil.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, env=env) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        deadline = time.monotonic() + 10  # dask's own worker would wait longer for its scheduler
        with suppress(psutil.NoSuchProcess):
            while worker.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)


@pytest.mark.parametrize("example", ["vpp", "campus"])
def test_demand_response_gives_the_same_on_workers(address, example):
    here = load_scenario(example, {"periods.count": 1, "output.record": "totals"})
    assert_same_tables(
        run(here), run(here.changed(DASK), scheduler=address), ["prices", "der_totals"]
    )
