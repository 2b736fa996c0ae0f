"""Results that were made with users' own classes and rules."""

import json

import pytest
from markets import assert_same_tables, plain_ders
from typer.testing import CliRunner

from dermarket.agents import DER_CLASSES, MarketModel
from dermarket.agents.mechanisms import MECHANISMS
from dermarket.market import PRICE_RULES, SHARING_RULES, STRATEGIES
from dermarket.runs import InputError, compare, load_result, run, sweep
from dermarket.runs.cli import app
from dermarket.runs.dashboard.browser_sessions import BrowserSession
from dermarket.runs.scenarios.plugins import load_plugins

REGISTRIES = (DER_CLASSES, MECHANISMS, PRICE_RULES, SHARING_RULES, STRATEGIES)
PLUGIN = """
from dermarket.agents import DER_CLASSES, Der
from dermarket.agents.mechanisms import MECHANISMS
from dermarket.market import PRICE_RULES, SHARING_RULES, STRATEGIES, Strategy

DER_CLASSES.add("own")(type("Own", (Der,), {}))
STRATEGIES.add("own")(type("Own", (Strategy,), {}))
MECHANISMS.add("own")(MECHANISMS["open"])
PRICE_RULES.add("own")(PRICE_RULES["bisection"])
SHARING_RULES.add("own")(SHARING_RULES["production"])
"""
REPLACEMENT = """
from dermarket.market import PRICE_RULES
PRICE_RULES.add("adaptive")(PRICE_RULES["bisection"])
"""
LED = {"market": {"mechanism": "coalition"}}
USES = [
    ("price rule", {}, {"market": {"price_rule": "own"}}),
    ("mechanism", {}, {"market": {"mechanism": "own"}}),
    ("sharing rule", {}, LED | {"coalitions": {"members": ["d0", "d1"], "sharing": "own"}}),
    ("sharing rule", {}, LED | {"coalitions": {"members": ["d0"], "compare_sharing": ["own"]}}),
    ("DER class", {"agent": ["own", "", "der"]}, {}),
    ("strategy", {"strategy": ["", "own", "own"]}, {}),
]


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """Load a plugin, and return the function that unloads it."""

    def load(source=PLUGIN):
        before = [dict(registry) for registry in REGISTRIES]

        def unload():
            for registry, entries in zip(REGISTRIES, before, strict=True):
                monkeypatch.setattr(registry, "_entries", dict(entries))

        unload()
        (tmp_path / "mine.py").write_text(source)
        load_plugins([tmp_path / "mine.py"])
        return unload

    return load


@pytest.mark.parametrize("recorded", [True, False], ids=["today", "release 1"])
@pytest.mark.parametrize(("kind", "columns", "keys"), USES)
def test_a_result_opens_without_its_plugin(
    scenario, plugin, tmp_path, kind, columns, keys, recorded
):
    unload, out = plugin(), tmp_path / "out"
    made = run(scenario(plain_ders([9, 9, 9], [0.03, 0.04, 0.05], **columns), 12, **keys), out=out)
    assert made.summary["plugins"] == [{"kind": kind, "name": "own", "file": "mine.py"}]
    assert load_result(out).warnings == made.warnings
    if not recorded:
        summary = json.loads((out / "summary.json").read_bytes())
        del summary["plugins"]
        (out / "summary.json").write_text(json.dumps(summary))
    unload()

    saved, origin = load_result(out), "the plugin mine.py" if recorded else "a plugin"
    assert_same_tables(made, saved, made.tables)
    assert f"the {kind} 'own' of {origin}, which is not loaded" in saved.warnings[-1]
    assert load_result(saved.save(tmp_path / "copy")).warnings == saved.warnings
    for again in (
        lambda: run(out),
        lambda: run(saved.scenario),
        lambda: compare(saved.scenario),
        lambda: sweep(out),
    ):
        with pytest.raises(InputError, match=f"{kind} 'own'.*{'mine.py' * recorded}.*--plugin"):
            again()
    with pytest.raises(InputError, match="--plugin"):
        MarketModel(saved.scenario.setup).run_model()

    desk = BrowserSession({"saved": out})
    desk.submit({"number": 1, "source": "saved", "values": {}}).ended.wait()
    assert desk.shown.views
    assert desk.shown.replayer.period(0) is None


def test_comparisons_and_sweeps_name_their_plugins(scenario, plugin, tmp_path):
    plugin()
    compare(scenario(), ["own"]).save(tmp_path / "compared")
    sweep(scenario(), {"market.mechanism": ["own"]}, out=tmp_path / "swept")
    for file in ("compared/summary.json", "swept/sweep.json"):
        named = json.loads((tmp_path / file).read_bytes())["plugins"]
        assert {"kind": "mechanism", "name": "own", "file": "mine.py"} in named


@pytest.mark.parametrize("registry", REGISTRIES, ids=lambda registry: registry.kind)
def test_only_replacing_a_built_in_warns(plugin, registry):
    plugin()
    name = next(iter(registry))
    registry.add(name)(registry[name])
    registry.add("own")(object)
    with pytest.warns(UserWarning, match=f"built-in {registry.kind} '{name}' is replaced"):
        registry.add(name)(object)


def test_a_replaced_built_in_is_named_in_the_result_and_in_its_rerun(scenario, plugin, tmp_path):
    with pytest.warns(UserWarning, match="is replaced"):
        unload = plugin(REPLACEMENT)
    (warning,) = run(scenario(), out=tmp_path / "out").warnings
    assert "'adaptive' of the plugin mine.py in place of the built-in" in warning
    assert not run(scenario(market={"price_rule": "bisection"})).warnings
    unload()
    (warning,) = run(tmp_path / "out").warnings
    assert "mine.py, but now uses the built-in" in warning


@pytest.mark.filterwarnings("default:The built-in")
def test_the_command_line_shows_that_warning_as_a_plain_line(scenario, tmp_path):
    (tmp_path / "mine.py").write_text(REPLACEMENT)
    arguments = ["check", str(scenario()), "--plugin", str(tmp_path / "mine.py")]
    assert CliRunner().invoke(app, arguments).output.startswith("Warning: The built-in price rule")
