"""Runs the manual: each page's blocks in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dermarket.runs.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_command(line):
    words = shlex.split(line, comments=True)
    expected = re.search(r"# exits with (\d)", line)
    assert words[0] == "dermarket", line
    outcome = CliRunner().invoke(app, words[1:], catch_exceptions=False)
    assert outcome.exit_code == (int(expected[1]) if expected else 0), f"{line}\n{outcome.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, session = page.read_text(encoding="utf-8"), {"__name__": "sample"}
    for language, file, body in BLOCK.findall(text):
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in filter(None, body.replace("\\\n", " ").splitlines()):
                run_command(line)
        elif language == "python":
            exec(compile(body, page.name, "exec"), session)  # noqa: S102
        else:
            assert language in ("text", "console"), f"a {language} block is never checked"
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
