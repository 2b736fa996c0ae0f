import numpy as np
import pandas as pd
import pytest
from leaders import Market, alike, as_ders, trade
from markets import assert_balances, plain_ders, write_scenario
from typer.testing import CliRunner

from dermarket.runs import InputError, compare, load_result, load_scenario, paper_metrics, run
from dermarket.runs.cli import app
from dermarket.runs.results.metrics import levelised_table
from dermarket.runs.views import coalitions, views_of


def titles(result):
    others = ("Convergence", "Prices", "Grid", "Profits")
    return {view.title for view in views_of(result) if view.section not in others}


def test_the_papers_metrics_for_any_set(tmp_path):
    result = trade(tmp_path, alike(10), np.arange(10) < 3)
    total = 3 * 0.4395604 + 7 * 0.4830335
    row = paper_metrics(result, ["d0", "d9"]).iloc[0]
    expected = [0, 0.04395604, total, total / 10, (0.4395604 + 0.4830335) / 2]
    assert row.tolist() == pytest.approx(expected)
    assert result.summary["mean_member_payout"] == pytest.approx(0.4395604)
    with pytest.raises(InputError, match="no DER 'd10'"):
        paper_metrics(result, ["d10"])


def test_who_earns_less_than_its_levelised_cost(tmp_path):
    market = Market([0.01, 0.02, 0.03, 0.09], 0, 10, 25)
    columns = {"levelised_cost_per_kwh": [0.02, 0.04, None, 0.1]}
    result = trade(tmp_path, market, None, "open", columns=columns)
    table = levelised_table(result.scenario.setup, result["der_totals"])
    assert dict(zip(table.der, table.below, strict=True)) == {"d0": False, "d1": True, "d3": True}
    assert result.summary["below_levelised_cost"] == 2
    assert titles(result) == {"Income per kWh sold"}


def test_the_cartel_unravels_when_open_and_holds_under_contracts(tmp_path):
    result = run("cartel")
    assert (result.summary["formation"], result.summary["final_members"]) == ("stable", 3)
    held = run(load_scenario("cartel", {"coalitions.formation": "contracts"}))
    assert (held.summary["moves"], held.summary["final_members"]) == (0, 8)
    again = load_result(result.save(tmp_path / "out"))
    pd.testing.assert_frame_equal(again["coalitions"], result["coalitions"], check_dtype=False)
    assert {"Profit against price", "Moves", "Membership over time"} < titles(again)
    chosen = coalitions.profit_curve_figure(again, 2).data[-1]
    assert chosen.x[0] == pytest.approx(result.prices.price_per_kwh[2])
    bars = coalitions.payouts_figure(again, 2).data[1]
    assert sum(bars.y) == pytest.approx(result["coalition_results"].profit[2])


@pytest.mark.parametrize(
    ("example", "changes", "title"),
    [
        ("rivals", {}, "Rivals' offers by turn"),
        ("cheating", {}, "Cheating"),
        ("cheating", {"market.mechanism": "fair_sharing"}, "Clusters on the grid"),
    ],
)
def test_the_examples_show_their_subject(example, changes, title):
    changes |= {"periods.count": 2, "utilities.town.demand_kw": [400, 0]}
    result = run(load_scenario(example, changes))
    assert result.converged
    assert title in titles(result)
    assert_balances(result)


@pytest.mark.parametrize("mechanism", ["coalition", "fair_sharing"])
def test_each_utility_has_its_own_agents_and_rows(tmp_path, mechanism):
    utilities = [{"id": "north", "demand_kw": 60}, {"id": "south", "demand_kw": 50}]
    market = Market(np.linspace(0.03, 0.05, 12), 0.001, 20, 0)
    keys = {"utilities": utilities, "rules": {"supply": "indivisible"}}
    result = trade(tmp_path, market, np.arange(12) < 6, mechanism, **keys)
    assert sorted(result["market_power"].utility) == ["north", "south"]
    assert result.prices.supplied_kw.tolist() == pytest.approx([60, 50])
    assert result.dispatch.payout.sum() == pytest.approx(result.dispatch.profit.sum())
    assert titles(result)


def test_compare_writes_a_table_and_a_figure(tmp_path):
    ders = as_ders(alike(10), coalition=["club"] * 3 + [""] * 7)
    file, out = write_scenario(tmp_path, ders, 200), tmp_path / "out"
    shown = CliRunner().invoke(app, ["compare", str(file), "--out", str(out)])
    assert shown.exit_code == 0, shown.output
    table = pd.read_csv(out / "compare.csv").set_index("mechanism")
    assert len(table) == 6
    assert table.markup[["open", "coalition"]].tolist() == pytest.approx([0, 9 / 91])
    assert table.welfare_lost.coalition == pytest.approx(40 * 847 / 91**2 - 4)
    assert table.hhi.open == pytest.approx(1000)
    assert np.isnan(table.welfare_lost.feed_in)
    assert (out / "compare.png").stat().st_size > 10_000
    wrong = CliRunner().invoke(app, ["compare", str(file), "--mechanisms", "colition"])
    assert (wrong.exit_code, "Did you mean 'coalition'" in wrong.output) == (2, True)


def test_a_comparison_and_a_run_do_not_replace_each_other(tmp_path):
    file = write_scenario(tmp_path)
    for first, second in (("run", "compare"), ("compare", "run")):
        out = [str(file), "--out", str(tmp_path / first)]
        ends = [CliRunner().invoke(app, [command, *out]) for command in (first, second, first)]
        assert [end.exit_code for end in ends] == [0, 2, 0]
        assert f"results of `dermarket {first}`" in ends[1].output


def test_compare_says_what_it_leaves_out(tmp_path):
    result = compare(write_scenario(tmp_path, market={"price_cap": 0.08}))
    assert list(result.results) == ["open", "all_together", "one_cluster", "fair_sharing"]
    assert [text.split()[0] for text in result.warnings] == ["feed_in", "coalition"]


def test_clusters_at_two_utilities_are_two_sellers(tmp_path):
    utilities = [{"id": name, "demand_kw": 10} for name in ("town", "port")]
    file = write_scenario(tmp_path, plain_ders([10, 10], [0.02, 0.02]), utilities=utilities)
    assert list(compare(file, ["one_cluster"]).table.hhi) == pytest.approx([5000, 5000])
