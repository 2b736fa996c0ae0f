"""Run this file to draw the manual's pictures from real runs: all, or those that you name.

Most are a run's own figures, which Chromium turns into images.
"""

import base64
import contextlib
import io
import sys
import tempfile
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from browser import chromium
from manual import run_page
from matplotlib.collections import LineCollection
from PIL import Image
from plotly.offline import get_plotlyjs

import dermarket as dm
from dermarket.runs.views import theme

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "docs" / "pictures"
WIDTH, HEIGHT = 820, 420


@cache
def page(name):
    """Run a page of the manual, and return the names that it defined."""
    with contextlib.redirect_stdout(io.StringIO()):
        return run_page(ROOT / "docs" / f"{name}.md")


def example(name, periods=None):
    return dm.run(dm.load_scenario(name, {"periods.count": periods} if periods else {}))


def supply():
    """What each of the tutorial's plants offers at each price, stacked."""
    tutorial = page("first-study")
    prices = np.linspace(0, 0.14, 141)
    figure = theme.figure("Price per kWh", "Supply, kW", legend_traceorder="normal")
    for plant in tutorial["plants"].itertuples():
        curve = dm.QuadraticCurve(plant.cost_per_kwh, plant.quadratic_cost, plant.capacity_kw)
        kw = curve.supply_kw(prices)
        figure.add_scatter(x=prices, y=kw, name=plant.id, stackgroup="all", line_width=0)
    cleared = tutorial["result"].prices.iloc[0]
    figure.add_hline(
        cleared.demand_kw,
        line_dash="dash",
        annotation_text="Demand",
        annotation_position="top left",
    )
    label = f"Supply meets demand at {cleared.price_per_kwh:.2f}"
    return figure.add_annotation(x=cleared.price_per_kwh, y=cleared.demand_kw, text=label, ay=-60)


FIGURES = {
    "supply": supply,
    "day": lambda: dm.run(page("first-study")["day"]).plot("prices"),
    "village": lambda: page("first-study")["gossip"].plot("estimates"),
    "models": lambda: page("models")["result"].plot("convergence"),
    "coalitions": lambda: page("coalitions")["result"].plot("profit_curve"),
    "formation": lambda: example("cartel", 1).plot("moves"),
    "storage": lambda: example("storage").plot("storage"),
    "grids": lambda: example("congested").plot("utility_prices"),
    "two-sides": lambda: example("connected").plot("prices"),
    "utilities": lambda: example("utilities", 1).plot("supply_map"),
    "demand-response": lambda: example("vpp").plot("schedule_by_type"),
    "remuneration": lambda: example("campus").plot("schedule"),
    "faults": lambda: page("faults")["routed"].plot("traffic"),
    "python": lambda: page("python")["result"].plot("prices"),
    "consensus": lambda: example("gossip", 1).plot("estimates"),
    "peers": lambda: example("peers").plot("trades"),
    "proposals": lambda: example("grassroots").plot("membership"),
    "withholding": lambda: example("withholding").plot("withholding"),
    "learning": lambda: example("collusion").plot("learning"),
    "day-ahead": lambda: example("solar-noon").plot("exchange"),
    "communities": lambda: page("communities")["result"].plot("savings"),
    "ac-prices": lambda: page("ac-prices")["result"].plot("price_parts"),
    "sensitivity": lambda: dm.sensitivity("rural").figure(),
}


def gossip_frames(last_round=100):
    """The buses of the `gossip` example on their map, beside their estimates so far."""
    result = example("gossip", 1)
    estimates = result["estimates"].pivot(index="round", columns="bus", values="price_per_kwh")
    estimates, price = estimates.loc[:last_round], result.prices.price_per_kwh[0]
    rural = ROOT / "runs" / "examples" / "rural"
    places = pd.read_csv(rural / "buses.csv", index_col="bus")[["x_km", "y_km"]]
    lines = pd.read_csv(rural / "lines.csv")
    figure, (grid, chart) = plt.subplots(1, 2, figsize=(8.2, 3.1), dpi=100, layout="constrained")
    ends = np.stack([places.loc[lines.from_bus], places.loc[lines.to_bus]], axis=1)
    grid.add_collection(LineCollection(ends, colors=theme.GREY, linewidths=1))
    look = {"cmap": "viridis", "vmin": 0, "vmax": estimates.max(axis=None), "s": 34, "zorder": 2}
    buses = grid.scatter(*places.loc[estimates.columns].T.to_numpy(), c=estimates.iloc[0], **look)
    grid.set_title(f"{estimates.shape[1]} buses talk only to their neighbours", size=11)
    grid.axis("off")
    figure.colorbar(buses, ax=grid, label="Price per kWh")
    dots = estimates.stack().reset_index(name="price")
    past = chart.scatter([], [], c=[], **look | {"s": 3})
    chart.axhline(price, color=theme.RED, linestyle="--", linewidth=1, label="The settled price")
    chart.set(xlabel="Round", xlim=(0, last_round), ylabel="Each bus's estimate")
    chart.set_ylim(-0.02 * look["vmax"], 1.02 * look["vmax"])
    chart.spines[["top", "right"]].set_visible(False)
    chart.legend(frameon=False, loc="lower right")
    for now in [*range(1, 10), *range(10, last_round + 1, 3)]:
        buses.set_array(estimates.loc[now])
        so_far = dots[dots["round"] <= now]
        past.set(offsets=so_far[["round", "price"]], array=so_far.price)
        chart.set_title(f"Round {now}", size=11)
        figure.canvas.draw()
        figure.set_layout_engine("none")  # or the axes would shift between frames
        yield Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB")


def save_gossip():
    frames = list(gossip_frames())
    palette = frames[len(frames) // 2].quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pauses = [900, *[170] * (len(rest) - 1), 2200]
    first.save(FOLDER / "gossip.gif", save_all=True, append_images=rest, duration=pauses, loop=0)


def as_png(tab, figure):
    if isinstance(figure, plt.Figure):
        figure.savefig(file := io.BytesIO(), dpi=WIDTH / figure.get_figwidth())
        return file
    size = {"format": "png", "width": WIDTH, "height": figure.layout.height or HEIGHT}
    address = tab.evaluate(
        "([figure, size]) => Plotly.toImage(JSON.parse(figure), size)", [figure.to_json(), size]
    )
    return io.BytesIO(base64.b64decode(address.partition(",")[2]))


def save_figure(tab, name):
    image = Image.open(as_png(tab, FIGURES[name]())).convert("RGB")
    image = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), chromium() as browser:
        tab = browser.new_page()
        tab.add_script_tag(content=get_plotlyjs())
        for name in sys.argv[1:] or ["gossip", *FIGURES]:
            save_gossip() if name == "gossip" else save_figure(tab, name)
