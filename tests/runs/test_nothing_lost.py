"""Reruns, signals, a lack of memory, vast sweeps and empty tables."""

import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import mesa
import pandas as pd
import pytest
from typer.testing import CliRunner

from dermarket.runs import InputError, ScenarioModel, load_result, load_scenario, run, sweep
from dermarket.runs.cli import app
from dermarket.runs.interruptions import stopping_cleanly

MAIN = "from dermarket.runs.cli import main; main()"
# A price rule that does something to its process while the result is being written.
RULE = """
import os, signal
from dermarket.market import PRICE_RULES

@PRICE_RULES.add("odd")
def odd(search):
    {}
    yield from PRICE_RULES["bisection"](search)
"""
FILL_MEMORY = """import resource
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000,) * 2)
    search.hoard = None
    while True:
        search.hoard = (search.hoard, bytes(400))"""
ODD = ["--set", "market.price_rule=odd", "--plugin", "odd.py", "--out", "out"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def child(tmp_path):
    """Run Python in the test's folder, beside a plugin whose price rule does `action`."""

    def start(action, *arguments):
        (tmp_path / "odd.py").write_text(RULE.format(action))
        (tmp_path / "tmp").mkdir(exist_ok=True)
        return subprocess.run(
            [sys.executable, "-c", *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
            capture_output=True,
            text=True,
        )

    return start


def test_a_rerun_leaves_the_folder_that_it_reads_from(scenario, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved = run(scenario()).save(Path("results", "day"))
    before = contents(saved)
    Path("day.yaml").write_text(
        "ders: results/day/inputs/ders.csv\nutilities: [{id: town, demand_kw: 1}]"
    )
    for source in (saved, tmp_path / saved / "scenario.yaml", "day.yaml"):
        outcome = CliRunner().invoke(app, ["run", str(source), "--seed", "7"])
        assert (outcome.exit_code, "day-rerun" in outcome.output) == (0, True)
        assert contents(saved) == before
    assert load_result("results/day-rerun").summary["seed"] == 7


@posix
@pytest.mark.parametrize(
    ("command", "name"), [("run", "SIGTERM"), ("run", "SIGHUP"), ("sweep", "SIGTERM")]
)
def test_a_signal_cleans_up(scenario, child, tmp_path, command, name):
    if command == "run":
        run(scenario(), out=tmp_path / "out")
    before = contents(tmp_path / "out")
    program = f"import signal; signal.signal(signal.{name}, signal.SIG_DFL); {MAIN}"  # under nohup
    ended = child(f"os.kill(os.getpid(), signal.{name})", program, command, scenario(), *ODD)
    assert (ended.returncode, "Traceback" in ended.stderr) == (128 + getattr(signal, name), False)
    assert not [*tmp_path.glob(".out*"), *(tmp_path / "tmp").iterdir()]
    assert "resumes" in ended.stderr if command == "sweep" else contents(tmp_path / "out") == before


@posix
@pytest.mark.parametrize("imports", ["odd", "odd, dash"])  # Dash brings a handler of its own
def test_a_program_cleans_up_and_still_dies_of_the_signal(scenario, child, tmp_path, imports):
    path = scenario(market={"price_rule": "odd"})
    program = f"import {imports}; from dermarket.runs import run; run({str(path)!r}, out='out')"
    assert child("os.kill(os.getpid(), signal.SIGTERM)", program).returncode == -signal.SIGTERM
    assert not list(tmp_path.glob("*out*"))


@posix
def test_an_ignored_signal_stays_ignored_and_a_second_one_spares_the_cleaning():
    ends, before = [], signal.signal(signal.SIGHUP, signal.SIG_IGN)
    on_term = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(KeyboardInterrupt), stopping_cleanly(ends.append):
            signal.raise_signal(signal.SIGHUP)
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                signal.raise_signal(signal.SIGTERM)
                ends.append("cleaned")
    finally:
        signal.signal(signal.SIGHUP, before)
        left = signal.signal(signal.SIGTERM, on_term)
    assert ends == ["cleaned", signal.SIGTERM]
    assert left == signal.SIG_DFL


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_running_out_of_memory_gives_one_line(scenario, child, tmp_path):
    ended = child(FILL_MEMORY, MAIN, "run", scenario(), *ODD)
    (line,) = ended.stderr.splitlines()
    assert (ended.returncode, line.startswith("Error: out of memory.")) == (2, True)
    assert not list(tmp_path.glob("*out*"))


def test_a_sweep_notes_a_run_that_lacks_memory(scenario):
    def measure(result):
        raise MemoryError

    assert sweep(scenario(), measure=measure).runs.error[0].startswith("out of memory.")


@pytest.mark.parametrize(
    ("vary", "repeats"),
    [
        (None, 10**9),
        ({f"market.{key}": range(1, 1001) for key in ("price_cap", "step", "max_rounds")}, 1),
        ({"market.max_rounds": range(1, 1001)}, 10**6),
        ({"market.max_rounds": range(1, 10**30)}, 1),
        (itertools.repeat({}), 1),
    ],
)
def test_a_vast_sweep_is_refused(scenario, tmp_path, vary, repeats):
    with pytest.raises(InputError, match="past the limit"):
        sweep(scenario(), vary, repeats=repeats, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_an_empty_table_opens_with_its_types(scenario, tmp_path, form):
    keys = {"market": {"mechanism": "coalition"}, "coalitions": {"members": ["a"]}}
    path, out = scenario(output={"format": form}, **keys), tmp_path / "out"
    idle = load_scenario(path, {"utilities.0.demand_kw": 0})
    result = run(idle)
    assert (len(result.rounds), len(result["coalitions"])) == (0, 0)
    assert result.rounds.dtypes.equals(run(path).rounds.dtypes)
    streamed = run(idle, out=out)
    for opened in (streamed, load_result(out), load_result(streamed.save(tmp_path / "copy"))):
        for name in ("rounds", "coalitions"):
            pd.testing.assert_frame_equal(opened[name], result[name])

    summary = json.loads((out / "summary.json").read_bytes())  # as release 1 wrote it
    for about in summary["tables"].values():
        about.pop("types", None)
    (out / "summary.json").write_text(json.dumps(summary))
    for name in ("rounds", "coalitions"):
        old = load_result(out)[name]
        assert [kind.kind for kind in old.dtypes] == [kind.kind for kind in result[name].dtypes]


def batch(parameters, **options):
    fixed = {"source": "lossy", "periods.count": 1, "messages.loss": 0}
    rows = mesa.batch_run(ScenarioModel, fixed | parameters, display_progress=False, **options)
    return {row["price_per_kwh"] for row in rows}


@pytest.mark.filterwarnings("ignore:The `iterations` keyword")
def test_equal_repeats_of_a_batch_warn_and_the_remedy_works():
    for stated in ({}, {"seed": 4}, {"rng": 4}):
        with pytest.warns(UserWarning, match=r'identical.*"seed": range'):
            assert len(batch(stated, iterations=2)) == 1
    assert len(batch({"seed": range(3)})) == 3


@pytest.mark.skipif(mesa.__version__.startswith("3.3."), reason="batch_run has no rng yet")
def test_mesas_own_seeds_are_used_and_discarded_ones_warn():
    assert len(batch({}, rng=[0, 1, 2])) == 3
    with pytest.warns(UserWarning, match="discards the parameter rng"):
        assert len(batch({"rng": [0, 1]})) == 1
