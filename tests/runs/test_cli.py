import json
import subprocess
import sys

import pandas as pd
import pytest
import typer
from markets import CHECK_LINES, plain_ders
from typer.testing import CliRunner

from dermarket.runs import InputError, load_result, run
from dermarket.runs.cli import app
from dermarket.runs.examples import list_examples


def dermarket(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from dermarket.runs.cli import app; app(['--help'], standalone_mode=False); "
        "sys.exit(any(name in sys.modules for name in ('mesa', 'pandas', 'numpy')))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_default_run_writes_the_contract(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = dermarket("run")
    folder = tmp_path / "results" / "rural"
    assert outcome.exit_code == 0
    assert "report.html" in outcome.output
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["seed"], summary["converged"]) == (1, 0, True)
    assert summary["messages"] > 0
    assert summary["seconds"]["simulate"] > 0
    headers = {
        "prices": "period,time,utility,price_per_kwh,demand_kw,supplied_kw,unserved_kw,rounds,"
        "converged",
        "dispatch": "period,der,utility,coalition,delivered_kw,loss_kw,revenue,cost,profit,payout",
        "rounds": "period,round,phase,sender,price_per_kwh,supply_kw,demand_kw",
    }
    for name, header in headers.items():
        assert (folder / f"{name}.csv").read_text().startswith(header)
    dispatch = pd.read_csv(folder / "dispatch.csv")
    assert len(dispatch) == 24 * 102
    assert (dispatch.payout != dispatch.profit).any()  # a newcomer sees a coalition at work
    assert "Open Database License" in (folder / "inputs" / "NOTICE.md").read_text(encoding="utf-8")

    moved = folder.rename(tmp_path / "moved")
    before = (moved / "dispatch.csv").read_bytes()
    assert dermarket("run", moved / "scenario.yaml", "--out", moved).exit_code == 0
    assert (moved / "dispatch.csv").read_bytes() == before


@pytest.mark.parametrize("name", list_examples())
def test_every_example_is_listed_and_can_be_copied_and_checked(tmp_path, name):
    assert name in dermarket("examples").output
    assert dermarket("init", name, tmp_path / "mine").exit_code == 0
    assert "is valid" in dermarket("check", tmp_path / "mine" / "scenario.yaml").output
    assert dermarket("init", name, tmp_path / "mine").exit_code == 2


@pytest.mark.parametrize(
    ("args", "word"),
    [
        (["rurall"], "'rural'"),
        (["--set", "market.price_cap"], "KEY=VALUE"),
        (["--set", "market.price_cap=[x]"], "a number"),
        (["--plugin", "none.py"], "none.py"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, args, word):
    outcome = dermarket("run", *args, "--out", tmp_path / "out")
    assert (outcome.exit_code, word in outcome.output) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_market_that_does_not_converge_exits_3_with_marked_results(scenario, tmp_path):
    changes = ["--set", "market.price_rule=fixed_step", "--set", "market.step=1e-2"]
    outcome = dermarket("run", scenario(lines=CHECK_LINES), *changes, "--out", tmp_path / "out")
    assert outcome.exit_code == 3
    assert not load_result(tmp_path / "out").converged
    assert "did not converge" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_plugin_adds_a_price_rule(scenario, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from dermarket.market import PRICE_RULES\n"
        "PRICE_RULES.add('mine')(PRICE_RULES['bisection'])\n"
    )
    path = scenario(market={"price_rule": "mine"})
    assert dermarket("check", path).exit_code == 2
    assert dermarket("check", path, "--plugin", tmp_path / "mine.py").exit_code == 0


def test_only_an_untouched_result_is_replaced(scenario, tmp_path):
    result = run(scenario())
    result.save(tmp_path / "out")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for target in (tmp_path, tmp_path / "out", tmp_path / "ders.csv", tmp_path / "ders.csv" / "x"):
        assert dermarket("run", scenario(), "--out", target).exit_code == 2
    assert contents(tmp_path) == before


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_result(scenario, tmp_path, monkeypatch, error):
    result = run(scenario())
    result.save(tmp_path / "out")
    before = contents(tmp_path)

    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr("pathlib.Path.write_text", fail)
    with pytest.raises((InputError, KeyboardInterrupt)):
        result.save(tmp_path / "out")
    assert contents(tmp_path) == before


def test_text_stays_text_and_numbers_keep_their_precision(scenario, tmp_path):
    ids = ["=1+1", "'a", "007", "NA", "</script><b>x</b>", "@é"]
    result = run(
        scenario(plain_ders([1 / 3] * 6, [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]) | {"id": ids}, 1.9)
    )
    folder = result.save(tmp_path / "out")
    assert ",'=1+1," in (folder / "dispatch.csv").read_text(encoding="utf-8")
    assert "<b>x</b>" not in (folder / "report.html").read_text(encoding="utf-8")
    loaded = load_result(folder)
    assert list(loaded.dispatch.der) == ids
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded[name], table, check_exact=True)


def test_help_lists_commands_in_order_of_use_and_its_examples_parse():
    group = typer.main.get_command(app)
    assert list(group.commands)[:5] == ["examples", "run", "dashboard", "init", "check"]
    for name, command in group.commands.items():
        _, *examples = command.epilog.split("\n\n")
        assert examples
        for example in examples:
            assert example.split()[:2] == ["dermarket", name]
            command.make_context(name, example.split()[2:])
