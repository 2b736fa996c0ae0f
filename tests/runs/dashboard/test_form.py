"""Controls, sessions and the server, without a browser."""

import socket

import pytest
from markets import CHECK_DERS, CHECK_LINES, assert_same_tables
from typer.testing import CliRunner

from dermarket.runs import load_scenario, run
from dermarket.runs.cli import app
from dermarket.runs.dashboard.browser_sessions import BrowserSession
from dermarket.runs.dashboard.controls import CONTROLS, DEMAND
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.server import create_app, open_server
from dermarket.runs.dashboard.sources import list_sources
from dermarket.runs.examples import list_examples


def desk_on(source):
    """A desk, and a function that sends it a request and waits for the end."""
    paths = list_sources(str(source))
    desk = BrowserSession(paths)

    def ask(values, **more):
        request = {"number": desk.job.number + 1, "source": next(iter(paths)), "values": values}
        job = desk.submit(request | more)
        job.ended.wait()
        return job

    return desk, ask


def test_every_example_starts_unchanged_and_every_control_is_a_key():
    seen = set()
    cheats = ("rural", {"market.mechanism": "coalition", "coalitions.cheating": {}})
    for name, keys in (*((name, {}) for name in list_examples()), cheats):
        form = Form(load_scenario(name, keys))
        plan = form.plan({key: entry.text for key, entry in form.entries.items()})
        assert (plan.overrides, plan.labels) == ({}, []), name
        assert all(entry.help for entry in form.entries.values())
        seen |= form.entries.keys()
    assert seen == CONTROLS.keys()


def test_only_controls_that_apply_are_offered(scenario):
    form = Form(load_scenario(scenario()))
    opened = set(form.offered({}))
    assert not opened & {
        "market.step",
        "coalitions.sharing",
        "ders.count",
        "grid.losses",
        "vpp.load",
    }
    assert set(form.offered({"market.price_rule": "fixed_step"})) - opened == {
        "market.step",
        "market.max_rounds",
    }
    assert "market.price_rule" not in form.offered({"market.mechanism": "feed_in"})
    assert "coalitions.exit_fee" not in form.offered({"market.mechanism": "coalition"})
    assert "market.mechanism" not in Form(load_scenario("campus")).offered({})


def test_a_setting_that_ceases_to_apply_is_dropped(scenario):
    block = {"formation": "open", "exit_fee": 1, "members": ["a"]}
    desk, ask = desk_on(scenario(market={"mechanism": "coalition"}, coalitions=block))
    assert not ask({"coalitions.formation": "fixed", "coalitions.production_share": "0.7"}).problems
    rules = desk.shown.result.scenario.spec.coalitions
    assert (rules.exit_fee, rules.members, rules.production_share) == (None, None, 0.7)


@pytest.mark.parametrize("name", ["rural", "square-1000"])
def test_demand_scales_a_series_and_a_list(name):
    form = Form(load_scenario(name))
    scaled = form.apply(form.plan({DEMAND: "50"})).setup.buyers[0].demand_kw
    assert scaled == pytest.approx(form.scenario.setup.buyers[0].demand_kw / 2)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("market.price_cap", "abc", "expected a number"),
        ("market.price_cap", "", "found nothing"),
        ("market.price_cap", "nan", "expected a number"),
        ("messages.loss", "2", "at most 1"),
        ("seed", "1.5", "whole number"),
        (DEMAND, "-5", "more than 0"),
        ("market.mechanism", "ders.csv", "choose from the list"),
    ],
)
def test_a_bad_value_is_reported_at_its_control_and_the_run_stays(scenario, key, value, words):
    desk, ask = desk_on(scenario())
    ask({})
    good = desk.shown
    ((place, problem),) = ask({key: value}).problems.items()
    assert place == key
    assert words in problem
    assert desk.shown is good


def test_a_refusal_appears_at_the_control_that_caused_it(scenario):
    _, ask = desk_on(scenario(market={"mechanism": "feed_in"}))
    job = ask({"market.price_cap": "0.01"}, touched="market.price_cap")
    assert "Lower the tariff or raise the cap" in job.problems["market.price_cap"]


def test_the_page_cannot_name_a_file(scenario):
    file = scenario()
    desk, ask = desk_on(file)
    assert "no control 'ders'" in ask({"ders": str(file.with_name("ders.csv"))}).problems[""]
    assert "in the list" in ask({}, source=str(file)).problems[""]
    assert "Dissolve" in ask({"market.mechanism": "coalition"}, members=[3]).problems[""]
    assert desk.shown is None


def test_a_request_that_was_overtaken_is_ignored(scenario):
    desk, ask = desk_on(scenario())
    ask({"seed": "2"}, number=2)
    ask({"seed": "1"}, number=1)
    assert desk.shown.result.summary["seed"] == 2


def test_a_saved_result_is_shown_as_saved_and_can_be_changed(scenario, tmp_path):
    file = scenario(CHECK_DERS, 50, CHECK_LINES)
    saved = run(file)
    desk, ask = desk_on(saved.save(tmp_path / "out"))
    ask({})
    assert desk.shown.result.summary["seconds"] == saved.summary["seconds"]
    ask({"market.price_cap": "0.06"})
    assert_same_tables(desk.shown.result, run(load_scenario(file, {"market.price_cap": 0.06})))


def test_the_server_is_for_this_computer_only(scenario):
    with open_server(str(scenario()), 0) as server:
        assert server.socket.getsockname()[0] == "127.0.0.1"
    client = create_app(str(scenario())).server.test_client()
    assert client.get("/_dash-layout").status_code == 200
    assert client.get("/_dash-layout", headers={"Host": "elsewhere.invalid"}).status_code == 400
    assert client.get("/download/nobody/1/scenario").status_code == 404


def test_the_command_refuses_an_unknown_source_and_a_port_in_use(scenario):
    unknown = CliRunner().invoke(app, ["dashboard", "rurall", "--no-browser"])
    assert (unknown.exit_code, "Did you mean 'rural'" in unknown.output) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        busy = CliRunner().invoke(
            app, ["dashboard", str(scenario()), "--no-browser", "--port", port]
        )
    assert (busy.exit_code, f"--port {port}" in busy.output) == (2, True)
