import pytest
from browser import chromium, watched_page
from markets import CHECK_DERS, CHECK_LINES

from dermarket.runs import run
from dermarket.runs.views import views_of


def test_the_report_draws_offline_and_shows_ids_as_text(scenario, tmp_path):
    result = run(scenario(CHECK_DERS | {"id": ["<b>x</b>", "b", "c"]}, [50, 20], CHECK_LINES))
    report = result.save(tmp_path / "out") / "report.html"
    with chromium() as browser, watched_page(browser) as page:
        page.goto(report.as_uri())
        page.get_by_text("<b>x</b>", exact=True).wait_for()
        assert page.locator(".js-plotly-plot").count() == len(views_of(result))
        prices = page.evaluate("document.getElementById('figure-0')._fullData[0].y")
        assert prices[-1] == pytest.approx(0.06597853)


@pytest.mark.parametrize("keys", [{"demand_kw": 0}, {"messages": {"loss": 1}}])
def test_a_run_without_trade_has_figures(scenario, keys):
    titles = [view.title for view in views_of(run(scenario(**keys)))]
    assert "Price and supply over time" in titles
    assert "Price and supply gap by round" not in titles
