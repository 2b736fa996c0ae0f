"""How soon the dashboard shows a change, and how fast it plays, in Chromium without a GPU.

`small` leaves out the 10,000 DERs. With a file name as its argument, it takes the
screenshot of the docs instead: dashboard.png or watching.png.
"""

import statistics
import sys
import time
from pathlib import Path

from common import machine, square, verdict

sys.path.append(str(Path(__file__).parents[1] / "support"))
from browser import chromium, watched_page
from dashboards import Dashboard, expect, served

DEMAND = "what_if.demand_factor"
# Counts the rounds that reach the screen in three seconds: frames in which another one is shown.
_WATCH = """(tab) => new Promise((done) => {
  const map = document.querySelector("#map .js-plotly-plot");
  const seen = new Set(), start = performance.now();
  const look = () => {
    seen.add(tab === "Grid" ? map.dataset.round : document.getElementById("readout").textContent);
    const seconds = (performance.now() - start) / 1000;
    seen.delete("");
    seconds < 3 ? requestAnimationFrame(look) : done((seen.size - 1) / seconds);
  };
  look();
})"""


def seconds_to_show(board, factor):
    """From pressing Enter until the headline, the rounds and the supply curve are the new run's."""
    period = int(board.page.input_value("#period-slider"))
    demand_kw = square(1000)["utilities.town.demand_kw"][period] * factor
    board.control(DEMAND).locator("input").fill(str(factor))
    started = time.perf_counter()
    board.page.keyboard.press("Enter")
    drawn = "plot.data.some(t => t.name === 'Demand' && Math.abs(t.x[0] - arg) < 1e-6)"
    board.wait_for_plot("supply", drawn, demand_kw)
    board.page.wait_for_function("document.getElementById('readout').textContent")
    return time.perf_counter() - started


def rounds_a_second(board, tab):
    board.open(tab)
    board.page.locator("#round-slider").fill("1")
    if tab == "Grid":
        board.wait_for_plot("map", "plot.dataset.round === '1'")
    board.page.select_option("#speed", "30")
    board.page.click("#play")
    return board.page.evaluate(_WATCH, tab)


def measure(board, count):
    scale = count / 1000
    board.type("ders.count", str(count))
    seconds_to_show(board, scale * 0.99)
    change = statistics.median(seconds_to_show(board, scale * f) for f in (1.1, 0.9, 1.0))
    board.choose("engine.mode", "fleet")  # only to wait less for a run that has many rounds
    board.choose("market.price_rule", "fixed_step")
    board.type("market.max_rounds", "150")
    board.type("market.step", f"{1e-4 / count:g}")
    expect(board.title).to_contain_text(f"Step φ {1e-4 / count:g} · Most rounds 150")
    expect(board.readout).to_contain_text("after 150 rounds")
    return change, rounds_a_second(board, "Convergence"), rounds_a_second(board, "Grid")


def seconds_to_demonstrate(page, address):
    """From the click on the first demonstration until it has played a round."""
    Dashboard(page, address, "start")
    started = time.perf_counter()
    page.locator("#start a").first.click()
    page.wait_for_function("dash_clientside.player.round < Infinity")
    page.wait_for_function("dash_clientside.player.round > 1")
    return time.perf_counter() - started


def main(counts):
    print(machine())
    print("DERs    change shown  rounds a second, 30 asked for: convergence, grid")
    found = {}
    with chromium() as browser, served("square-1000") as address:
        for count in counts:
            with watched_page(browser) as page:
                found[count] = change, figures, grid = measure(Dashboard(page, address), count)
            print(f"{count:<7,} {change:.2f} s        {figures:.0f}, {grid:.0f}")
        with served() as fresh, watched_page(browser) as page:
            print(
                f"The first demonstration plays after {seconds_to_demonstrate(page, fresh):.1f} s"
            )
    change, *speeds = found[1000]
    print(f"1,000 DERs, a change shown within 2 s: {verdict(change <= 2)}")
    print(f"1,000 DERs, 10 rounds a second: {verdict(min(speeds) >= 10)}")
    if 10_000 in found:
        change, *speeds = found[10_000]
        usable = change <= 10 and min(speeds) >= 5
        print(f"10,000 DERs, usable (within 10 s, 5 rounds a second): {verdict(usable)}")


def screenshot(file):
    with chromium() as browser, served() as address, watched_page(browser) as page:
        board = Dashboard(page, address, "scenario=gossip&tab=convergence")
        expect(board.readout).to_contain_text("Settled")
        page.locator("#round-slider").fill("40")
        board.wait_for_plot("traffic", "plot.dataset.round === '40'")
        expect(page.locator(".lanes li").first).to_be_visible()
        page.screenshot(path=file)


def screenshot_of_messages(file):
    with chromium() as browser, served("lossy") as address, watched_page(browser) as page:
        board = Dashboard(page, address)
        expect(board.readout).to_contain_text("Settled")
        page.locator("#round-slider").fill("1")
        board.wait_for_plot("traffic", "plot.dataset.lost > 0 && plot.dataset.round")
        page.locator("#panels").screenshot(path=file)


if __name__ == "__main__":
    (part,) = sys.argv[1:] or ["all"]
    if part in ("all", "small"):
        main((1000, 10_000) if part == "all" else (1000,))
    elif part.endswith("watching.png"):
        screenshot_of_messages(part)
    else:
        screenshot(part)
