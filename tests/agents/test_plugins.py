"""A plugin with a mechanism, a device, a table and a figure, all by public names."""

import ast
import inspect
import runpy
from pathlib import Path

import pytest
from manual import BLOCK
from markets import assert_same_tables
from two_sided import assert_accounts

import dermarket as dm

DOCS = Path(__file__).parents[2] / "docs"
LOSSY = {"engine.mode": "fleet", "messages": {"loss": 0.3, "duplicate": 0.1, "max_delay_rounds": 2}}


@pytest.fixture
def levy(tmp_path):
    """The manual's own plugins, and its scenario for them."""
    for page in ("extending.md", "python.md"):
        for _, file, body in BLOCK.findall((DOCS / page).read_text(encoding="utf-8")):
            if file:
                (tmp_path / file).write_text(body, encoding="utf-8")
    for plugin in ("heater", "levy", "margins"):
        runpy.run_path(str(tmp_path / f"{plugin}.py"), run_name=plugin)
    return dm.load_scenario(tmp_path / "levy.yaml")


def test_all_four_work_together_as_a_fleet_under_message_loss(levy, tmp_path):
    result = dm.run(levy.changed(LOSSY), out=tmp_path / "out")
    assert list(result.dispatch.query("der == 'home'").load_kw) == pytest.approx([3, 2, 0])
    assert list(result["levies"].query("der == 'engine'").levy) == pytest.approx([0.08, 0.06, 0.02])
    assert not result["levies"].query("der == 'roof'").levy.any()
    assert result.summary["load_value"] == pytest.approx(0.5)
    assert assert_accounts(result)["state"] == pytest.approx(0.16)
    assert_same_tables(dm.run(levy), result, ["prices", "dispatch", "levies", "margins"])
    assert "Margins" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert {one["name"] for one in result.summary["plugins"]} >= {"levy", "heater"}


def test_its_result_opens_without_it_and_is_not_run_without_it(levy, tmp_path):
    dm.run(levy, out=tmp_path / "out")
    del dm.MECHANISMS._entries["levy"], dm.DEVICES._entries["heater"]
    assert dm.load_result(tmp_path / "out")["levies"].levy.sum() == pytest.approx(0.16)
    with pytest.raises(dm.InputError, match=r"plugin (levy|heater)\.py"):
        dm.run(tmp_path / "out" / "scenario.yaml")


def test_its_settings_are_checked_like_ours(levy):
    with pytest.raises(dm.InputError, match=r"market\.levy_per_kwh: expected a finite number"):
        levy.changed({"market.levy_per_kwh": "much"})
    with pytest.raises(dm.InputError, match="Did you mean 'levy_per_kwh'"):
        levy.changed({"market.levy_per_kw": 1})
    assert (
        "market.levy_per_kwh has no effect"
        in dm.run(levy.changed({"market.mechanism": "open"})).warnings[0]
    )


def test_pay_as_bid_imports_only_public_names():
    module = ast.parse(inspect.getsource(inspect.getmodule(dm.MECHANISMS["pay_as_bid"])))
    ours = [n for n in module.body if isinstance(n, ast.ImportFrom) and "dermarket" in n.module]
    assert set() < {alias.name for node in ours for alias in node.names} <= set(dm.__all__)
