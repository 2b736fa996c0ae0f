"""Demonstrations, the address and own tables, in Chromium."""

import re

import pytest
from browser import chromium, watched_page
from dashboards import Dashboard, served
from playwright.sync_api import expect

from dermarket.runs import load_scenario, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site():
    with chromium() as browser, served() as address:
        yield browser, address


@pytest.fixture(scope="module")
def page(site):
    """One for all, since loading it takes longer than any test."""
    with watched_page(site[0]) as page:
        yield page


def test_the_first_demonstration_plays_and_an_address_opens_no_file(site, page):
    board = Dashboard(page, site[1], f"scenario={__file__}")
    expect(page.locator("#notes")).to_contain_text("This dashboard has no scenario")
    page.get_by_role("link", name="Can a grid agree on a price").press("Enter")
    expect(board.title).to_have_text("gossip")
    expect(page.locator("#play")).to_have_text("Pause")
    expect(board.readout).to_contain_text(re.compile(r"Round \d\d+ of"))
    board.wait_for_plot("traffic", "plot.dataset.shades")
    expect(page.locator("#notes")).to_be_hidden()
    page.go_back()
    expect(page.locator("#start")).to_be_visible()


def test_a_reload_keeps_the_run_and_a_change_hides_the_description(site, page):
    page.set_viewport_size({"width": 700, "height": 600})
    board = Dashboard(page, site[1], "scenario=rivals&ders=ders.csv")
    expect(page.locator("#notes")).to_contain_text("does not offer")
    expect(page.locator("#description")).to_have_text(load_scenario("rivals").description)
    board.choose("market.mechanism", "pay_as_bid")
    board.type("what_if.demand_factor", "0.5")
    keys = {"market.mechanism": "pay_as_bid", "what_if.demand_factor": 0.5}
    result = run(load_scenario("rivals", keys))
    expect(page.locator("#findings li")).to_have_text(result.summary["findings"])
    expect(page.locator("#description")).to_have_text("")
    expect(page.locator("#changed tr", has_text="what_if.demand_factor")).to_contain_text("0.5")
    board.wait_for_plot("key-chart", "plot.data.length")
    board.open("Convergence")
    page.locator("#period-slider").fill("3")
    expect(page).to_have_url(re.compile("tab=convergence&period=3$"))

    page.reload()
    expect(board.title).to_have_text("rivals · Mechanism pay_as_bid · Demand 0.5")
    expect(page.locator("#findings li")).to_have_text(result.summary["findings"])
    expect(page.locator("#period-label")).to_contain_text("03:00")
    expect(page.locator("#tab label", has_text="Convergence").locator("input")).to_be_checked()
    expect(board.control("what_if.demand_factor").locator("input")).to_have_value("0.5")
    assert page.evaluate("document.documentElement.scrollWidth") == 700
    expect(page.locator("#sidebar")).to_be_hidden()
    page.locator("#fold").press("Enter")
    expect(page.locator("#sidebar")).to_be_visible()

    board.open("Grid")
    page.locator("#der-ids").fill("der1, der3")
    page.locator("#der-ids").press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#der")).to_contain_text("What your coalition changes")
    expect(page).to_have_url(re.compile("members=1,3&"))

    board.open("Overview")
    page.get_by_role("link", name="Undo your changes").click()
    expect(board.title).to_have_text("rivals")
    expect(board.control("what_if.demand_factor").locator("input")).to_have_value("1.0")


def test_an_uploaded_table_is_checked_run_and_kept_by_a_reload(site, page):
    board = Dashboard(page, site[1], "scenario=your-tables")
    expect(board.title).to_have_text("your-tables")
    table = "id,capacity_kw,cost_per_kwh\n<b>a</b>,100,0.02\nb,{},0.05\n"
    board.upload("ders", "mine.csv", table.format("lots"))
    expect(board.control("own.ders")).to_contain_text("mine.csv, line 3, column capacity_kw")
    board.upload("ders", "mine.py", "")
    expect(board.control("own.ders")).to_contain_text("Save it as .csv or .xlsx")
    board.upload("ders", "mine.csv", table.format(100))
    expect(board.figure("Mean price")).to_have_text("0.05 per kWh")  # the dearer sets it
    expect(board.control("ders.count")).to_be_hidden()
    page.reload()
    expect(board.title).to_have_text("your-tables · DERs from mine.csv")
    expect(board.figure("Mean price")).to_have_text("0.05 per kWh")

    page.goto(page.url.replace("tab=overview", "tab=tables"))  # as from a bookmark
    expect(board.control("own.ders")).to_contain_text("Drop it in again")
    expect(page.locator("#findings")).to_be_hidden()
    page.get_by_role("button", name="Remove your table of DERs").click()
    expect(board.title).to_have_text("your-tables")


def test_a_cheat_is_marked_as_the_period_plays_and_then_punished(site, page):
    board = Dashboard(page, site[1], "scenario=patience&tab=coalitions&period=0")
    expect(board.readout).to_contain_text("Fixed members · hasty sells")
    expect(board.plot("moves")).to_have_attribute("data-caught", "1")
    page.locator("#round-slider").fill("1")
    expect(board.plot("moves")).to_have_attribute("data-caught", "0")
    expect(board.plot("moves")).to_have_attribute("data-cheats", "1")
    board.wait_for_plot("course", "plot.data.at(-1)?.name === 'Above it'")
    page.locator("#period-slider").fill("1")
    expect(page.locator("#moves-note")).to_contain_text("hasty was found cheating in period 0")
    expect(board.plot("moves")).to_have_attribute("data-cheats", "0")


def test_a_legend_stays_above_the_data_when_the_window_grows(site, page):
    page.set_viewport_size({"width": 700, "height": 600})
    board = Dashboard(page, site[1], "scenario=aggregators&periods.count=2&tab=figures")
    board.wait_for_plot("figures", "plot._fullLayout.legend?._height > 40")
    page.set_viewport_size({"width": 1366, "height": 768})
    bottom = "plot.querySelector('.legend').getBoundingClientRect().bottom"
    top = "plot.getBoundingClientRect().top + plot._fullLayout._size.t"
    board.wait_for_plot("figures", f"plot._fullLayout.legend._height < 40 && {bottom} <= {top}")
