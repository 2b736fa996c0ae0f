"""Runs the blocks of a Markdown page in order, in the current folder."""

import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from dermarket.runs.cli import app

BLOCK = re.compile(r"^```(\w*)(?: file=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_command(line):
    words = shlex.split(line, comments=True)
    expected = re.search(r"# exits with (\d)", line)
    assert words[0] == "dermarket", line
    outcome = CliRunner().invoke(app, words[1:], catch_exceptions=False)
    assert outcome.exit_code == (int(expected[1]) if expected else 0), f"{line}\n{outcome.output}"


def run_page(page):
    """Write the page's files and run its programs. Return the names that its Python defined."""
    names = {"__name__": "sample"}
    for language, file, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in filter(None, body.replace("\\\n", " ").splitlines()):
                run_command(line)
        elif language == "python":
            exec(compile(body, page.name, "exec"), names)  # noqa: S102
        else:
            assert language in ("text", "console"), f"a {language} block is never checked"
    return names
