"""`import dermarket as dm`."""

import subprocess
import sys
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

import dermarket as dm
from dermarket import agents, market, runs
from dermarket.runs.cli import app


@pytest.mark.parametrize("home", [runs, agents, market])
def test_it_has_every_public_name(home):
    for name in home.__all__:
        assert getattr(dm, name) is getattr(home, name)
        assert name in dm.__all__
        assert name in dir(dm)
    assert not hasattr(dm, "mesa")


def test_the_version_is_the_installed_one():
    assert dm.__version__ == version("dermarket")
    outcome = CliRunner().invoke(app, ["--version"])
    assert (outcome.exit_code, outcome.output) == (0, f"dermarket {dm.__version__}\n")


def test_the_import_and_the_command_line_load_no_heavy_library():
    code = "import sys, dermarket.runs.cli; dermarket.__version__; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "typer" in loaded.stdout.split()
    assert not {"mesa", "numpy", "pandas", "plotly"} & set(loaded.stdout.split())
