"""The dashboard in Chromium. Every wait is for a state of the page, never for a time."""

import re
import shutil
import threading
from urllib.parse import urlencode

import pytest
from browser import chromium, watched_page
from dashboards import Dashboard, served
from markets import CHECK_DERS, CHECK_LINES, assert_same_tables, write_scenario
from playwright.sync_api import expect

from dermarket.market import PRICE_RULES
from dermarket.runs import load_result, load_scenario, run
from dermarket.runs.results.headline import key_figures

pytestmark = pytest.mark.slow
MARKUP = "<b>x</b>"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    ders = CHECK_DERS | {"id": [MARKUP, "b", "c"]}
    return write_scenario(tmp_path_factory.mktemp("town"), ders, [50, 20], CHECK_LINES)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def address(browser, file):
    with served(file) as address:
        yield address


@pytest.fixture
def board(browser, address):
    with watched_page(browser) as page:
        yield Dashboard(page, address)


def mean_price(result):
    return dict(key_figures(result))["Mean price"]


def test_rounds_are_played_on_the_figures_and_the_map(board, file):
    page, result = board.page, run(file)
    rounds = result.rounds[result.rounds.period == 0]
    expect(board.readout).to_contain_text(f"Settled after {len(rounds)} rounds · λ 0.06597853")
    page.locator("#round-slider").fill("2")
    page.click("#back")
    expect(board.readout).to_contain_text("Round 1 of")
    page.keyboard.press("ArrowRight")
    second = rounds.iloc[1]
    expect(board.readout).to_have_text(
        f"Round 2 of {len(rounds)} · λ {second.price_per_kwh:.8g} per kWh, "
        f"gap {second.supply_kw - 50:+.6g} kW"
    )

    board.open("Grid")
    board.wait_for_plot("map", "plot.dataset.round === '2'")
    assert float(board.plot("map").get_attribute("data-total-kw")) == pytest.approx(
        second.supply_kw
    )
    page.mouse.click(*board.place(0))
    expect(page.locator("#der h3").first).to_have_text(MARKUP)
    payouts = result.dispatch.query("der == @MARKUP").payout
    expect(page.locator("#der tr", has_text="Payout").locator("td")).to_have_text(
        [f"{payouts.iloc[0]:.6g}", f"{payouts.sum():.6g}"]
    )
    expect(page.locator("#messages li").first).to_contain_text(f"opens trade with {MARKUP}.")
    expect(page.locator("#messages li.later").last).to_contain_text("confirms the sale")
    page.select_option("#speed", "30")
    page.click("#play")
    expect(board.readout).to_contain_text("Settled")
    expect(page.locator("#messages li.later")).to_have_count(0)

    board.open("Convergence")
    page.locator("#period-slider").fill("1")
    expect(board.readout).to_contain_text(f"λ {result.prices.price_per_kwh[1]:.8g} per kWh")
    page.locator("#rivals input").check()
    board.wait_for_plot("rounds", "plot.data.length === 8")
    names = board.plot("rounds").evaluate("plot => plot.data.map(trace => trace.name)")
    assert {name.split(",")[0] for name in names} == {"adaptive", "fixed_step", "bisection"}


def test_messages_are_played_in_words_and_on_the_map(browser, address, file):
    keys = {"messages.loss": 0.4, "messages.trace": True}
    result = run(load_scenario(file, keys))
    first, trace = result.rounds.iloc[0], result["messages"]
    sent = trace[(trace.period == 0) & (trace.step < first.step)]
    source = f"{file.parent.name} (your scenario)"
    with watched_page(browser) as page:
        state = urlencode({"scenario": source, "messages.loss": 0.4, "tab": "convergence"})
        board, lanes = Dashboard(page, address, state), page.locator("#convergence-tab .lanes")
        expect(board.readout).to_contain_text("Settled")
        page.locator("#round-slider").fill("1")
        counted = re.compile(rf"^{len(sent)} messages, {sent.lost.sum()} lost\.")
        expect(lanes.locator("p")).to_have_text(counted)
        expect(lanes).to_contain_text(f"would sell at {first.price_per_kwh:.4g}.")
        expect(lanes.locator("li.lost").first).to_contain_text("Lost: ")
        expect(lanes.locator("b")).to_have_count(0)  # an id stays text
        expect(board.plot("traffic")).to_have_attribute("data-lost", str(sent.lost.sum()))
        expect(board.plot("traffic")).to_have_attribute("data-messages", str((~sent.lost).sum()))
        page.select_option("#speed", "30")
        page.click("#play")
        expect(lanes.locator("h3")).to_have_text("Messages of the settlement")
        price = result.prices.price_per_kwh[0]
        expect(lanes).to_contain_text(f"bills utility town for 50 kW at {price:.4g}.")

        board.choose("market.mechanism", "consensus")
        expect(page.locator("#rounds-title")).to_have_text("Agreement by round")
        expect(board.plot("traffic")).to_have_attribute("data-shades", "1")
        page.locator("#round-slider").fill("1")
        expect(board.readout).to_contain_text("the buses' prices run from")
        expect(board.plot("traffic")).not_to_have_attribute("data-shades", "1")
        expect(lanes).to_contain_text("estimate of the grid's surplus")


def test_a_change_is_run_compared_and_downloaded(board, file, tmp_path):
    page, before = board.page, run(file)
    after = run(load_scenario(file, {"utilities.town.demand_kw": [60, 24]}))
    page.click("#pin")
    expect(page.locator("#pin")).to_have_text("Pinned")
    board.type("what_if.demand_factor", "1.2")
    expect(board.figure("Mean price")).to_have_text(mean_price(after))

    board.type("market.price_cap", "-1")
    expect(board.control("market.price_cap")).to_contain_text("expected more than 0")
    expect(page.locator("#state")).to_contain_text("The last good run is shown")
    expect(board.figure("Mean price")).to_have_text(mean_price(after))

    board.open("Compare")
    cells = page.locator("#changes tr", has_text="Supplied").locator("td")
    expect(cells).to_have_text(["70.0 kWh", "84.0 kWh", "+20.0 %"])
    expect(page.locator("#changes")).to_contain_text(f"{before.summary['mean_price_per_kwh']:.5f}")

    for link in ("Download scenario", "Download tables"):
        shutil.unpack_archive(board.download(link, tmp_path), tmp_path)
    name = file.parent.name
    assert_same_tables(run(tmp_path / f"{name}-scenario"), after)
    assert_same_tables(load_result(tmp_path / f"{name}-result"), after)

    expect(board.control("market.step")).to_be_hidden()
    board.choose("market.price_rule", "fixed_step")
    expect(board.control("market.step")).to_be_visible()


def test_selected_ders_become_a_coalition_whose_members_then_leave(board, file):
    page = board.page
    keys = {"market.mechanism": "coalition", "coalitions.members": [MARKUP, "b", "c"]}
    board.open("Grid")
    x, y = board.place(0)
    page.mouse.move(x - 30, y - 30)
    page.mouse.down()
    for corner in ((x + 30, y - 30), (x + 30, y + 30), (x - 30, y + 30)):
        page.mouse.move(*corner, steps=2)
    page.mouse.up()
    expect(page.locator("#unite")).to_have_text("Make a coalition of 1")
    page.keyboard.down("Shift")
    for der in (1, 2):
        page.mouse.click(*board.place(der))
    page.keyboard.up("Shift")
    page.get_by_role("button", name="Make a coalition of 3").click()
    before, after = (run(load_scenario(file, k)).summary["der_profit"] for k in ({}, keys))
    cells = page.locator("#der tr", has_text="Their payout").locator("td")
    expect(cells.nth(0)).to_have_text(f"{before:.6g}")
    expect(cells.nth(1)).to_have_text(f"{after:.6g}")

    board.open("Coalitions")
    page.click("#every-rule")
    expect(page.locator("#payouts-note")).to_contain_text("nucleolus")
    board.choose("coalitions.formation", "open")
    moves = run(load_scenario(file, keys | {"coalitions.formation": "open"}))["coalitions"]
    (move,) = moves[moves.period == 0].itertuples()
    expect(board.readout).to_have_text("1 move in this period · stable")
    page.locator("#round-slider").fill("1")
    expect(board.plot("moves")).to_have_attribute("data-members", "3")
    board.wait_for_plot("payouts", "plot.data[0]?.y.length === 3")
    page.click("#forward")
    expect(board.readout).to_contain_text(f"Move 1 of 1 · {move.der} left coalition")
    expect(board.readout).to_contain_text(f"{move.payoff_before:.6g} → {move.payoff_after:.6g}")
    expect(board.plot("moves")).to_have_attribute("data-members", "2")
    expect(board.plot("moves")).to_have_attribute("data-named", re.compile(f"^{move.der} "))
    board.wait_for_plot("payouts", "plot.data[0]?.y.length === 2")


def test_a_run_is_cancelled_and_another_tab_goes_on(browser, address, file, monkeypatch):
    release = threading.Event()

    def stalling(search):
        if search.demand_kw == 20:
            release.wait()
        return PRICE_RULES["bisection"](search)

    monkeypatch.setitem(PRICE_RULES._entries, "stalling", stalling)
    with watched_page(browser) as page, watched_page(browser) as other_page:
        other, board = Dashboard(other_page, address), Dashboard(page, address)
        title = board.title.inner_text()
        try:
            board.choose("market.price_rule", "stalling")
            expect(page.locator("#state")).to_have_text("Period 2 of 2")
            other.type("market.price_cap", "0.06")
            capped = run(load_scenario(file, {"market.price_cap": 0.06}))
            expect(other.figure("Mean price")).to_have_text(mean_price(capped))
            page.click("#cancel")
            expect(page.locator("#state")).to_contain_text("Cancelled")
        finally:
            release.set()
        expect(board.title).to_have_text(title)
        page.click("#again")
        expect(board.title).to_contain_text("Price rule stalling")
        expect(board.figure("Mean price")).to_have_text(mean_price(run(file)))
        expect(other.figure("Mean price")).to_have_text(mean_price(capped))
