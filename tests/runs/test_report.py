import numpy as np
import pytest
from browser import chromium, watched_page
from markets import CHECK_DERS, CHECK_LINES

from dermarket.runs import load_scenario, run
from dermarket.runs.results.headline import key_chart
from dermarket.runs.views import draw_all, views_of
from dermarket.runs.views.sketch import Sketch
from dermarket.runs.views.totals import left_out


def test_the_report_draws_offline_and_shows_ids_as_text(scenario, tmp_path):
    result = run(scenario(CHECK_DERS | {"id": ["<b>x</b>", "b", "c"]}, [50, 20], CHECK_LINES))
    report = result.save(tmp_path / "out") / "report.html"
    with chromium() as browser, watched_page(browser) as page:
        page.goto(report.as_uri())
        page.get_by_text("<b>x</b>", exact=True).wait_for()
        assert page.locator(".js-plotly-plot").count() == len(views_of(result))
        prices = page.evaluate("document.getElementById('figure-0')._fullData[0].y")
        assert prices[0] == pytest.approx(0.06597853)


@pytest.mark.parametrize("keys", [{"demand_kw": 0}, {"messages": {"loss": 1}}])
def test_a_run_without_trade_has_figures(scenario, keys):
    titles = [view.title for view in views_of(run(scenario(**keys)))]
    assert "Price and supply over time" in titles
    assert "Price and supply gap by round" not in titles


def test_a_long_table_is_named_only_if_a_figure_needed_it(scenario, monkeypatch):
    monkeypatch.setattr("dermarket.runs.views.totals.LARGE_ROWS", 2)
    result = run(scenario(lines=CHECK_LINES, messages={"trace": True}))
    views_of(result)
    (note,) = left_out(result)
    assert len(result["messages"]) > 2
    assert ("rounds" in note, "messages" in note) == (True, False)


def test_figures_say_what_cheating_changed():
    result = run(load_scenario("cheating", {"periods.count": 1}))
    views = {view.title: view for view in views_of(result)}
    assert views["Profit against price"].figure.data[-1].name == "After cheating"
    assert "nobody cheats" in views["Payouts of members"].note
    assert "names its price" in views["Price and supply gap by round"].note


def as_plain(value):
    """A figure's properties in one form, whichever way its arrays are held."""
    if hasattr(value, "to_plotly_json"):
        return as_plain(value.to_plotly_json())
    if isinstance(value, dict):
        return {
            key: held for key, item in value.items() if (held := as_plain(item)) not in ({}, [])
        }
    if isinstance(value, list | tuple | np.ndarray):
        return [as_plain(item) for item in value]
    return f"{value:.6g}" if isinstance(value, float | np.floating | np.integer | int) else value


@pytest.mark.parametrize("example", ["rural", "voltage", "utilities"])
def test_the_reports_sketches_are_what_plotly_would_draw(example):
    result = run(load_scenario(example, {"periods.count": 2}))
    sketches, drawn = draw_all(result, sketched=True)[0], draw_all(result)[0]
    assert list(sketches) == list(drawn)
    assert key_chart(result) in drawn
    assert example != "rural" or all(isinstance(v.figure, Sketch) for v in sketches.values())
    for name, view in sketches.items():
        ours, theirs = (as_plain([f.data, f.layout]) for f in (view.figure, drawn[name].figure))
        for trace, expected in zip(ours[0], theirs[0], strict=True):
            if "colorscale" in trace.get("marker", ()):  # plotly spells a named scale out
                trace["marker"]["colorscale"] = expected["marker"]["colorscale"]
        assert ours == theirs, name
