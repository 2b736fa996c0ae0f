"""A user's own figures and tables, `Result.plot`, and how objects show in a notebook."""

import pandas as pd
import plotly.graph_objects as go
import pytest
from markets import CHECK_DERS, CHECK_LINES

import dermarket as dm

MARKUP = "<img src=x>"


@pytest.fixture
def sales():
    @dm.TABLES.add("sales")
    def table(result):
        kw = result.dispatch.groupby("der").delivered_kw.agg(["sum", "size"])
        return kw.assign(day=pd.Timestamp("2026-06-01"), kind=pd.Categorical(["007", None, "=x"]))

    @dm.FIGURES.add("own_sales")
    def figure(result):
        """What each <DER> sold."""
        assert result.plot("prices").data  # it gets the whole public result, also while streaming
        return go.Figure(go.Bar(y=result["sales"]["sum"]), {"title": "Sales & more"})


def test_plot_draws_the_results_own_numbers(scenario):
    result = dm.run(scenario(demand_kw=[50, 20], lines=CHECK_LINES))
    assert result.figures == ["convergence", "prices", "sales_map", "profits"]
    assert list(result.plot().data[0].y[::2]) == list(result.prices.price_per_kwh)
    assert list(result.plot("profits").data[0].y) == sorted(result.der_totals.payout)[::-1]
    with pytest.raises(dm.InputError, match=r"no figure 'prises'. Did you mean 'prices'"):
        result.plot("prises")
    with pytest.raises(dm.InputError, match=r"nothing for the figure 'payouts'. It has .*profits"):
        result.plot("payouts")


def test_a_run_without_a_market_price_plots_its_schedule():
    result = dm.run(dm.load_scenario("campus", {"periods.count": 2}))
    assert result.plot().layout.title.text == "Schedule over time"


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_own_tables_and_figures_are_saved_with_the_rest(sales, scenario, tmp_path, form):
    result = dm.run(scenario(output={"format": form}), out=tmp_path / "out")
    assert result["sales"]["sum"].sum() == pytest.approx(result.summary["supplied_kwh"])
    pd.testing.assert_frame_equal(dm.load_result(tmp_path / "out")["sales"], result["sales"])
    assert result.figures[-1] == "own_sales"
    assert list(result.plot("own_sales").data[0].y) == list(result["sales"]["sum"])
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<h3>Sales &amp; more</h3><p>What each &lt;DER&gt; sold.</p>" in report


def test_what_needs_an_unrecorded_table_says_so(sales, scenario):
    result = dm.run(scenario(output={"record": "totals"}))
    with pytest.raises(dm.InputError, match=r"output\.record is totals"):
        result["sales"]
    with pytest.raises(dm.InputError, match="Not recorded: dispatch, transfers, sales"):
        result.plot("own_sales")


def test_a_failing_table_or_figure_costs_no_run(scenario, tmp_path):
    dm.TABLES.add("broken")(lambda result: 1 / 0)
    dm.TABLES.add("prices")(lambda result: pd.DataFrame({"a": [1]}))
    dm.TABLES.add("nothing")(lambda result: None)
    dm.FIGURES.add("broken")(lambda result: "a string")
    result = dm.run(scenario(), out=tmp_path / "out")
    assert "price_per_kwh" in result.prices
    assert not {"broken", "nothing"} & {*result.tables, *result.figures}
    broken, taken = result.warnings
    assert "'broken' is left out. It raised ZeroDivisionError" in broken
    assert "its own table of that name" in taken
    assert "Return a plotly figure" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    with pytest.raises(dm.InputError, match="is a str"):
        result.plot("broken")


def test_a_tables_name_must_suit_a_file():
    with pytest.raises(dm.InputError, match="small letters"):
        dm.TABLES.add("../up")(lambda result: None)


def test_each_object_describes_itself_and_keeps_text_as_text():
    keys = {
        "description": MARKUP,
        "ders": pd.DataFrame(CHECK_DERS).drop(columns="bus", errors="ignore").assign(**{MARKUP: 1}),
        "utilities": [{"id": "town", "demand_kw": [50, 20]}],
    }
    scenario = dm.load_scenario(keys)
    assert repr(scenario) == (
        "<Scenario 'scenario': open, 3 DERs, 1 utility, 2 periods of 60 min, no grid>"
    )
    result, comparison = dm.run(scenario), dm.compare(scenario, ["all_together"])
    assert f"mean price {result.summary['mean_price_per_kwh']:.5g} per kWh" in repr(result)
    assert repr(comparison).startswith("<Comparison 'scenario': open, all_together")
    swept = dm.sweep(scenario, {"description": [MARKUP, "plain"]})
    assert repr(swept) == "<Sweep 'scenario': 2 settings of description, 2 of 2 runs converged>"
    result.summary["warnings"].append(MARKUP)
    comparison.warnings.append(MARKUP)
    for thing in (scenario, result, comparison, swept):
        assert "&lt;img src=x&gt;" in thing._repr_html_()
        assert MARKUP not in thing._repr_html_()
