"""Runs the manual: each page's blocks in order, in an empty folder."""

import re
from pathlib import Path

import pytest
from manual import BLOCK, run_page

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
