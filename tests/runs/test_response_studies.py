"""The studies `programs` and `remuneration`: their verdicts follow the data, and both run."""

from itertools import product

import pandas as pd
import pytest
from matplotlib.figure import Figure

from dermarket.market.response import clusters
from dermarket.runs.studies.programs import inputs, scenarios, selected, trees
from dermarket.runs.studies.remuneration import claims, days
from dermarket.runs.studies.study import Study, StudySettings, run_study
from dermarket.runs.studies.variants import example_table
from dermarket.runs.trees.fit import PROGRAMS_GRID


def verdicts(judge, *data):
    study = Study(StudySettings(), True, None)
    judge(study, *data)
    return [row["verdict"] for row in study.claims]


def findings(judge, *data):
    """Return what our inputs show, whether or not that settles the claim."""
    study = Study(StudySettings(), True, None)
    judge(study, *data)
    return [row["found"] for row in study.claims]


def verdict(study, words):
    (row,) = [row for row in study.claims if words in row["claim"]]
    return row["verdict"]


@pytest.fixture(scope="module")
def grid():
    runs = pd.DataFrame(product(*PROGRAMS_GRID.values()), columns=list(PROGRAMS_GRID))
    return runs.assign(load_kwh=62_630 * runs["vpp.load"], rtp_revenue=0.0)


@pytest.fixture
def unrendered(monkeypatch):
    """Rendering takes as long as the smallest study does."""
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: path.touch())


def test_one_scenario_refutes_that_load_always_raises_the_cost(grid):
    runs = grid.assign(operation_cost=grid["vpp.load"] * grid["vpp.supplier_cost"])
    assert verdicts(scenarios.judge_costs, runs) == ["holds", "untestable"]
    runs.loc[runs.index[-1], "operation_cost"] = 0
    assert verdicts(scenarios.judge_costs, runs)[0] == "differs"
    runs.loc[runs.index[-1], "rtp_revenue"] = 9  # now only the assumed bills make it fall
    assert verdicts(scenarios.judge_costs, runs)[0] == "untestable"
    runs = grid.assign(operation_cost=grid["vpp.load"] * grid["vpp.dg_cost"])
    assert verdicts(scenarios.judge_costs, runs) == ["holds", "differs"]


def test_the_printed_rules_give_the_means_that_the_paper_prints_at_their_nodes(grid):
    kw = pd.Series(trees.printed_rules_kw(grid))
    assert (kw == 0).equals((grid["vpp.alpha_dg"] == 0) | (grid["vpp.alpha_idr"] == 0))
    peak, cheap = grid["vpp.load"] == 1.2, grid["vpp.supplier_cost"] == 0.8
    no_rtp = grid["vpp.alpha_rtp"] == 0
    nodes = {28_500: ~peak, 25_250: peak & cheap & no_rtp, 36_000: peak & cheap & ~no_rtp}
    assert [kw[rows & (kw > 0)].mean() for rows in nodes.values()] == list(nodes)


def test_the_printed_rules_hold_for_schedules_that_follow_them(grid):
    runs = grid.assign(printed_rules_kwh=trees.printed_rules_kw(grid))
    same = runs.assign(all_kwh=runs.printed_rules_kwh)
    assert verdicts(trees.judge_rules, same) == ["holds", "untestable", "differs"]
    assert verdicts(trees.judge_rules, same.assign(all_kwh=same.all_kwh + 2000))[0] == "differs"


def test_the_levels_must_all_occur_near_their_labels():
    near = pd.DataFrame({"dg_kwh": [0, 15_031, 18_789, 22_547, 25_388]})
    assert verdicts(trees.judge_levels, near) == ["untestable"]
    assert findings(trees.judge_levels, near) == ["agrees"]
    assert findings(trees.judge_levels, near[1:]) == ["disagrees"]
    assert findings(trees.judge_levels, near * 1.05) == ["disagrees"]


def test_bills_are_untestable_where_they_rest_on_assumed_loads():
    bill = {"DM": [9, 9, -1], "SC": [9, -1, -1], "MC": [9, 2, 5]}
    bills = pd.DataFrame(bill, pd.Index([0, 0.15, 0.3], name="alpha_idr"))
    bills = bills.melt(var_name="type", value_name="bill", ignore_index=False).reset_index()
    bills = bills.assign(idr_kw=1, load_kw=2)
    assert set(findings(selected.judge_bills, bills)) == {"agrees"}
    assert verdicts(selected.judge_bills, bills) == ["untestable"] * 3 + ["holds"]
    bills["bill"] = [9, 9, 9, 9, 9, 9, -1, -1, -2]
    assert set(findings(selected.judge_bills, bills)) == {"disagrees"}
    assert verdicts(selected.judge_bills, bills) == ["untestable"] * 3 + ["differs"]


def test_new_sizes_keep_each_types_totals():
    for name, draw in (("ders", inputs.draw_ders), ("consumers", inputs.draw_consumers)):
        given, drawn = (
            table.groupby("type").sum(numeric_only=True).filter(regex="_kw$|count")
            for table in (example_table("vpp", name), draw(1, 1.5))
        )
        pd.testing.assert_frame_equal(given, drawn, check_dtype=False)
        assert not draw(1, 1.5).equals(draw(2, 1.5))


def test_table_3s_own_figures_agree_and_their_reverse_disagrees():
    cases = pd.DataFrame(
        {
            "distributed_cost": [286.41, 279.87, 279.87],
            "supplier_cost": [0, 20.4, 20.4],
            "operation_cost": [286.41, 300.27, 300.27],
            "unserved_kwh": [0, 0, 9],
        },
        ["with_shifting", "more_supply", "without_shifting"],
    )
    assert findings(claims.judge_shifting, cases) == ["agrees"] * 3 + ["open", "agrees"]
    assert set(verdicts(claims.judge_shifting, cases)) == {"untestable"}
    reverse = cases.set_axis(cases.index[::-1])
    assert findings(claims.judge_shifting, reverse) == ["disagrees"] * 3 + ["open", "disagrees"]


def test_the_replay_of_table_1_earns_its_energy_times_the_price():
    replayed = days.replay_table()
    assert replayed.summary["market_revenue"] == pytest.approx(489.61 * 0.0976)
    assert replayed.summary["balance"] == pytest.approx(489.61 * 0.0976 - 23.2717)
    assert verdicts(claims.judge_arithmetic, replayed) == ["holds"] * 4 + ["differs"]


def check_folder(study, names):
    for name, suffix in product(names.split(), ("png", "pdf", "csv")):
        assert (study.folder / f"{name}.{suffix}").is_file()
    table = pd.read_csv(study.folder / "claims.csv")
    assert table.claim.is_unique
    assert set(table.verdict) == {"holds", "differs", "untestable"}
    assert table.cause.isna().equals(table.verdict == "holds")
    assert table.turns_on.notna().equals(table.verdict == "untestable")


def test_programs_runs(tmp_path, monkeypatch, unrendered):
    few = {"vpp.load": [0.8, 1.0], "vpp.alpha_dg": [0.0, 0.3], "vpp.alpha_idr": [0.15]}
    monkeypatch.setattr(
        scenarios, "_QUICK_GRID", scenarios._QUICK_GRID | few | {"vpp.alpha_rtp": [0.05]}
    )
    monkeypatch.setattr(clusters, "_FUZZY_ROUNDS", 10)
    monkeypatch.setattr(trees, "_QUICK_NEW_SCENARIOS", 4)
    study = run_study("programs", tmp_path / "out", True, {"repeats": 1})
    check_folder(study, "table4 fig3 fig4 fig5 fig6 fig7 fig8 fig9")
    assert verdict(study, "IDR pay under one tariff") == "holds"
    assert verdict(study, "DG pay under one tariff") == "differs"
    assert verdict(study, "all reduce by the same power") == "untestable"
    assert not [row for row in study.claims if "548" in row["paper"] or "2,592" in row["paper"]]
    assert verdict(study, "DG pay falls") == "untestable"  # one draw gives no interval
    pay = pd.read_csv(study.folder / "fig7.csv").query("k > 0")
    pay = pay.pivot(index=["case", "program", "k"], columns="method", values="mean")
    assert (pay.cheapest <= pay.min(axis=1) + 1e-9).all()


def test_remuneration_runs(tmp_path, monkeypatch, unrendered):
    monkeypatch.setattr(clusters, "_K_MEANS_RUNS", 1)
    rough = {"remuneration.mip_gap": 0.01, "remuneration.groups": 1}
    for keys in (days._AS_PRINTED, days._METHODS["our default"]):
        for key, value in rough.items():
            monkeypatch.setitem(keys, key, value)
    study = run_study("remuneration", tmp_path / "out", True, {"repeats": 1})
    check_folder(study, "table1 table2 table3 fig2 fig3 profits")
    assert verdict(study, "Shifting lowers the total cost") == "untestable"
    assert verdict(study, "profit of 24.10") == "differs"
    table = pd.read_csv(study.folder / "fig3.csv")
    supply = table[["biomass_kw", "chp_kw", "pv_kw", "wind_kw", "supplier_kw"]].sum(axis=1)
    assert supply.tolist() == pytest.approx(table.demand_kw.tolist())
