"""Release 1's names, flags and stored folders. Nothing here or in formats/1 ever changes.

The stored result folders lack only report.html, which is large and is never read back.
"""

import inspect
import shutil
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import typer

from dermarket.runs import InputError, load_result, run
from dermarket.runs.cli import app

FORMAT_1 = Path(__file__).parents[1] / "formats" / "1"

# Public names, with the parameters of those that are called.
API = {
    "grid": {"Grid": "", "InputError": "", "loss_coefficients": "grid buyer_bus"},
    "market": {
        "PRICE_RULES": "",
        "SHARING_RULES": "",
        "STRATEGIES": "",
        "ConvexCurve": "cost_per_hour marginal_cost limit_kw",
        "Curve": "",
        "PriceSearch": "",
        "QuadraticCurve": "a b limit_kw",
        "Stakes": "",
        "Strategy": "",
    },
    "agents": {
        "DER_CLASSES": "",
        "Der": "",
        "MarketModel": "setup der_class collect",
        "ResponseModel": "setup der_class",
    },
    "runs": {
        "Comparison": "",
        "InputError": "",
        "Result": "",
        "Scenario": "",
        "ScenarioModel": "source rng der_class",
        "Sweep": "",
        "Trees": "",
        "compare": "scenario mechanisms progress",
        "fit_trees": "source leaves holdout seed",
        "load_result": "folder",
        "load_scenario": "source overrides",
        "load_trees": "source",
        "paper_metrics": "result ders",
        "run": "scenario der_class progress out scheduler check_ac",
        "sweep": "scenario vary repeats overrides measure by out workers scheduler "
        "plugins progress",
    },
}
MEMBERS = {
    "Result": "scenario summary tables prices dispatch der_totals rounds converged warnings save",
    "Scenario": "name path spec setup timeline notes changed files",
    "Comparison": "results table warnings converged periods figure save",
    "Sweep": "name runs settings resumed means failed converged warnings figure",
    "Trees": "format name fitted left_out failed ranges trees ask caveats rules save",
}
COMMANDS = {
    "run": "--out --seed --set --plugin --scheduler --check-ac",
    "dashboard": "--port --no-browser --plugin",
    "compare": "--mechanisms --out --seed --set --plugin",
    "sweep": "--vary --repeats --out --workers --scheduler --seed --set --plugin",
    "study": "--out --quick --workers --set",
    "trees": "--out --leaves --holdout --seed",
    "ask": "--set",
    "examples": "",
    "init": "",
    "check": "--set --plugin",
}


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_format_1_result_opens_whole_and_runs_again(form):
    stored = load_result(FORMAT_1 / form)
    assert set(stored.tables) == {path.stem for path in (FORMAT_1 / form).glob(f"*.{form}")}
    assert list(stored.dispatch.der) == ["007", "=roof", "NA"] * 2
    assert stored.summary["supplied_kwh"] == pytest.approx(35)
    for again in (run(stored.scenario), run(FORMAT_1 / "scenario")):
        for name in ("prices", "dispatch", "payouts", "storage"):
            old = stored[name].drop(columns="rounds", errors="ignore")
            if name == "payouts":
                # Corrected: outside, 007 would sell from its store, whose losses used to be free.
                old.loc[2:, "open_profit"] = [0.10967431015684859, 0.02982620174356526]
                old.loc[2, ["outside_profit", "better_outside"]] = 0.17633097322980162, True
            pd.testing.assert_frame_equal(again[name][old.columns], old, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("package", API)
def test_public_names_keep_their_parameters(package):
    module = import_module(f"dermarket.{package}")
    assert set(API[package]) <= set(module.__all__)
    for name, promised in API[package].items():
        public = getattr(module, name)
        if promised:
            parameters = list(inspect.signature(public).parameters)
            assert parameters[: len(promised.split())] == promised.split(), name


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_keep_their_flags(command):
    params = typer.main.get_command(app).commands[command].params
    assert set(COMMANDS[command].split()) <= {flag for param in params for flag in param.opts}


@pytest.mark.parametrize("name", MEMBERS)
def test_public_classes_keep_their_members(name):
    public = getattr(import_module("dermarket.runs"), name)
    known = {*dir(public), *(m for base in public.__mro__ for m in inspect.get_annotations(base))}
    assert set(MEMBERS[name].split()) <= known


def test_a_result_opens_even_if_its_inputs_are_now_refused(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "csv", tmp_path / "old")
    (folder / "inputs" / "load.csv").write_text("Load\nno number\n", encoding="utf-8")
    stored = load_result(folder)
    assert stored.prices.equals(load_result(FORMAT_1 / "csv").prices)
    assert "load.csv" in stored.warnings[-1]
    assert "3 DERs" in repr(stored)
    with pytest.raises(InputError, match=r"load\.csv"):
        stored.plot()
