"""Runs the manual: each page's blocks in order, in an empty folder."""

import json
import re
from pathlib import Path

import notebook_page
import pytest
from manual import BLOCK, run_page

import dermarket as dm

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def programs(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[1] or block[0] not in ("text", "console")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frozen = ROOT / "tests" / "release_1" / "manual" / page.name.lower()
    if not (frozen.exists() and programs(frozen) == programs(page)):  # or they are run there
        run_page(page)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_notebook_is_the_tutorial_and_gives_the_numbers_in_its_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = notebook_page.NOTEBOOK.read_text(encoding="utf-8")
    assert text == notebook_page.render(), "run tests/support/notebook_page.py"
    names = {}
    for cell in json.loads(text)["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)  # noqa: S102
    prices = [names[run].prices.price_per_kwh[0] for run in ("result", "led", "gossip")]
    assert prices == pytest.approx([0.08, 0.12, 0.083], abs=5e-5)
    for row in names["markups"].itertuples():
        assert f"{row.mean:.1%} | {row.ci_low:.1%} to {row.ci_high:.1%}".replace("-", "−") in text


def test_the_python_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: .*\.(\w+)$", text, re.MULTILINE))
    assert listed == {*dm.__all__, *dm.grid.__all__, "MarketEnv"}
