"""The public names that came after release 1. Programs rest on them, so these lists only grow."""

import inspect

import pytest
import typer

import dermarket as dm
from dermarket.runs.cli import app

NAMES = """DEVICES Device Feedback Outcome Piece PowerRange Quote Reservoir Settings Transfer
MECHANISMS Mechanism Prosumer Protocol TradingSession pick FIGURES TABLES View sensitivity"""
PARAMETERS = {
    "MarketEnv": "scenario agents",
    "sensitivity": "scenario measure change draws workers progress",
}


def test_the_names_are_public():
    assert set(NAMES.split()) <= set(dm.__all__)
    assert {"plot", "figures"} <= set(dir(dm.Result))


@pytest.mark.parametrize("name", PARAMETERS)
def test_they_keep_their_parameters(name):
    promised = PARAMETERS[name].split()
    assert list(inspect.signature(getattr(dm, name)).parameters)[: len(promised)] == promised


def test_the_sensitivity_command_keeps_its_flags():
    params = typer.main.get_command(app).commands["sensitivity"].params
    promised = {"--measure", "--change", "--draws", "--out", "--workers", "--set"}
    assert promised <= {flag for param in params for flag in param.opts}
