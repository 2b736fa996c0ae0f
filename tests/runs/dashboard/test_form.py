"""Controls, sessions and the server, without a browser."""

import socket
from itertools import chain
from pathlib import Path
from typing import get_args

import pytest
from desks import desk_on
from markets import CHECK_DERS, CHECK_LINES, assert_same_tables
from pydantic import BaseModel
from typer.testing import CliRunner

from dermarket.runs import load_scenario, run
from dermarket.runs.cli import app
from dermarket.runs.dashboard.controls import CONTROLS, DEMAND
from dermarket.runs.dashboard.entries import look_up
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.server import create_app, open_server
from dermarket.runs.examples import list_examples


def test_every_example_starts_unchanged_and_every_control_is_a_key():
    seen = set()
    for name in list_examples():
        form = Form(load_scenario(name))
        plan = form.plan({key: entry.text for key, entry in form.entries.items()})
        assert (plan.overrides, plan.labels, plan.texts) == ({}, [], {}), name
        assert all(entry.help for entry in form.entries.values())
        seen |= form.entries.keys()
    assert seen == CONTROLS.keys()


def test_every_setting_has_a_control_but_for_files_and_layouts():
    blocks = "market forecast coalitions coalitions.cheating community learning messages upstream "
    specs = [load_scenario(name).spec for name in ("cheating", "village", "vpp", "campus")]
    specs.append(load_scenario("connected", {"periods.count": 1}).spec)
    keys = {
        f"{path}.{name}"
        for path in (blocks + "vpp remuneration what_if ders utilities.0").split()
        for spec in specs
        if isinstance(block := look_up(spec, path)[0], BaseModel)
        for name in type(block).model_fields
    }
    by_other_means = """coalitions.members learning.start_from messages.trace vpp.bus
        remuneration.bus utilities.0.id utilities.0.demand_kw utilities.0.x_km utilities.0.y_km
        ders.capacity_kw ders.cost_per_kwh ders.quadratic_cost ders.transformer_loss ders.profiles
        ders.load_profiles ders.side_km remuneration.market_price_per_kwh"""
    assert keys - CONTROLS.keys() == set(by_other_means.split())


def test_a_utility_is_given_a_value_and_then_answers_the_price(scenario):
    ders = {"id": ["a"], "capacity_kw": [100], "cost_per_kwh": [0.05]}
    form = Form(load_scenario(scenario(ders, 80)))
    values = {"utilities.0.value_per_kwh": "0.09", "utilities.0.quadratic_value": "0.001"}
    gained = set(form.offered(values)) ^ set(form.offered({}))
    assert gained >= {"what_if.value_factor", "utilities.0.quadratic_value", "market.markup"}
    # The x-th kW is worth 0.09 − 0.002 x, which is the cost at 20 kW.
    assert run(form.apply(form.plan(values))).summary["supplied_kwh"] == pytest.approx(20)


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


@pytest.mark.parametrize(
    ("mechanism", "own", "lacks"),
    [
        (
            "consensus",
            "market.consensus market.max_rounds messages.cut",
            "market.price_rule messages.route market.markup",
        ),
        (
            "peer",
            "market.fee_per_kwh market.partner_hops market.max_rounds",
            "market.price_rule forecast.error",
        ),
        (
            "day_ahead",
            "market.horizon_periods market.replan_periods market.plan_tolerance market.max_rounds",
            "market.price_rule",
        ),
        ("pay_as_bid", "", ""),
        (
            "feed_in",
            "market.feed_in_tariff_per_kwh",
            "market.price_floor upstream.import_price_per_kwh",
        ),
    ],
)
def test_a_mechanism_brings_its_own_settings(scenario, mechanism, own, lacks):
    form = Form(load_scenario(scenario(CHECK_DERS, 50, CHECK_LINES)))
    before, after = set(form.offered({})), set(form.offered({"market.mechanism": mechanism}))
    assert after - before == set(own.split())
    assert before - after >= set(lacks.split())


def test_blocks_are_added_and_taken_away(scenario):
    form = Form(load_scenario(scenario()))
    values = {"market.mechanism": "coalition", "coalitions.cheating.punishment": "grim"}
    assert form.apply(form.plan(values)).spec.coalitions.cheating is None
    values |= {"coalitions.cheating": "on", "coalitions.cheating.patience": "0.5"}
    changed = form.apply(form.plan(values | {"upstream.import_price_per_kwh": "0.3"}))
    rules = changed.spec.coalitions.cheating
    assert (rules.punishment, rules.patience) == ("grim", 0.5)
    assert changed.setup.upstream.import_price_per_kwh.tolist() == [0.3]

    form = Form(changed)
    back = form.apply(form.plan({"market.mechanism": "open", "upstream.import_price_per_kwh": ""}))
    assert (back.spec.coalitions.cheating, back.spec.upstream) == (None, None)


def test_what_a_hidden_control_says_has_no_effect(scenario):
    form = Form(load_scenario(scenario(market={"mechanism": "peer", "fee_per_kwh": 0.01})))
    values = {"market.mechanism": "feed_in", "market.price_floor": "-1", "market.markup": "0.1"}
    changed = form.apply(form.plan(values))
    assert (changed.spec.market.price_floor, changed.spec.market.markup) == (0, 0.1)
    assert not run(changed).warnings


def test_learners_have_the_settings_of_their_strategy():
    offered = set(Form(load_scenario("lossy")).offered({"ders.strategy": "roth_erev"}))
    assert ("learning.recency" in offered, "learning.rate" in offered) == (True, False)
    assert "learning.rate" in Form(load_scenario("collusion", {"periods.count": 50})).offered({})


def test_lists_are_typed_and_read_back():
    form = Form(load_scenario("gossip"))
    typed = {"messages.cut": "b2 to b4; b3 to b40 from 1 until 2", "messages.offline_ders": "roof2"}
    changed = form.apply(form.plan(typed))
    cuts = [tuple(dict(cut).values()) for cut in changed.spec.messages.cut]
    assert cuts == [("b2", "b4", 0, None), ("b3", "b40", 1, 2)]
    assert changed.spec.messages.offline_ders == ["roof2"]
    form = Form(changed)
    assert {key: form.entries[key].text for key in typed} == typed
    for values in ({"messages.cut": ""}, {"market.mechanism": "open"}):
        assert form.apply(form.plan(values)).spec.messages.cut == []


@pytest.mark.parametrize(("text", "words"), [("x", "expected two buses"), ("x to y", "no bus 'x'")])
def test_a_bad_cut_is_reported_at_its_control(scenario, text, words):
    _, ask = desk_on(scenario(CHECK_DERS, 50, CHECK_LINES))
    assert words in ask({"messages.route": "grid", "messages.cut": text}).problems["messages.cut"]


def test_a_deviator_is_named_and_a_choice_can_be_left_open():
    form = Form(load_scenario("collusion"))
    for text, deviator in (("west", "west"), ("", None)):
        assert form.apply(form.plan({"learning.deviator": text})).spec.learning.deviator == deviator
    form = Form(load_scenario("grassroots", {"coalitions.foresight": True}))
    for text, foresight in (("false", False), ("by size", None)):
        changed = form.apply(form.plan({"coalitions.foresight": text}))
        assert changed.spec.coalitions.foresight is foresight


def test_no_control_is_a_path():
    def kinds(annotation):
        return {annotation} if annotation is Path else {*chain(*map(kinds, get_args(annotation)))}

    spec = load_scenario("lossy").spec
    assert kinds(look_up(spec, "grid.lines")[1].annotation)
    fields = (look_up(spec, key)[1] for key in CONTROLS)
    assert not any(kinds(field.annotation) for field in fields if field)


def test_a_setting_that_ceases_to_apply_is_dropped(scenario):
    block = {"formation": "open", "exit_fee": 1, "members": ["a"]}
    desk, ask = desk_on(scenario(market={"mechanism": "coalition"}, coalitions=block))
    assert not ask({"coalitions.formation": "fixed", "coalitions.production_share": "0.7"}).problems
    rules = desk.shown.result.scenario.spec.coalitions
    assert (rules.exit_fee, rules.members, rules.production_share) == (None, None, 0.7)


@pytest.mark.parametrize("name", ["rural", "square-1000"])
def test_demand_scales_a_series_and_a_list(name):
    form = Form(load_scenario(name))
    scaled = form.apply(form.plan({DEMAND: "0.5"})).setup.buyers[0].demand_kw
    assert scaled == pytest.approx(form.scenario.setup.buyers[0].demand_kw / 2)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("market.price_cap", "abc", "expected a number"),
        ("market.price_cap", "", "found nothing"),
        ("market.price_cap", "nan", "expected a number"),
        ("messages.loss", "2", "at most 1"),
        ("seed", "1.5", "whole number"),
        (DEMAND, "-5", "at least 0"),
        ("periods.count", "1e9", "the page takes at most"),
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
