"""The studies of the three market papers and of stability, and how they reach their verdicts."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

from dermarket.runs import InputError, load_scenario, run
from dermarket.runs.cli import app
from dermarket.runs.studies import (
    allocation_claims,
    allocation_figures,
    coalition,
    coalition_claims,
    evidence,
    plots,
    square,
    voltages,
)
from dermarket.runs.studies.evidence import DEFAULT, PRINTED, Finding
from dermarket.runs.studies.open_market import open_dispatch
from dermarket.runs.studies.study import Study, run_study
from dermarket.runs.studies.verdicts import EACH_METHOD, Claim, Variant, judge

DAY = {"ders": 50, "hour_step": 6}
SMALLEST = {
    "clustering": (DAY, range(2, 8), "Adding DERs to a cluster never raises its price"),
    "coalition": (DAY, range(3, 7), "The worked example of weighted max-min"),
    "allocation": ({"ders": 50}, range(3, 8), "The worked example of best fit"),
    "stability": ({"ders": 4}, (), "Of ten identical DERs with spare capacity, exactly three join"),
}


@pytest.fixture
def study(tmp_path):
    return Study(square.DaySettings(), False, tmp_path)


def rows_of(**cases):
    """Return a study's rows, from each case's value in each repeat."""
    rows = pd.DataFrame(cases).rename_axis("repeat").reset_index()
    return rows.melt("repeat", var_name="case").assign(method=evidence.BOTH)


def b_exceeds_a(rows):
    return evidence.exceeds(evidence.by_repeat(rows, "value"), "b", "a")


def gather_each_case_once():
    """Return a `gather` that checks a variant's scenario, but reuses the rows of the same case."""
    kept, run_cases = {}, evidence.gather

    def gather(study, cases, keys, measure, repeats):
        how = study.suffix, getattr(measure, "func", measure), getattr(measure, "args", ())
        named = {(*how, repr(labels)): (labels, changes) for labels, changes in cases}
        new = {name: case for name, case in named.items() if name not in kept}
        for name in [name for name in named if name in kept][-2:]:
            load_scenario("square-1000", keys | named[name][1])
        if new:
            numbered = [(labels | {"n": n}, own) for n, (labels, own) in enumerate(new.values())]
            rows = run_cases(study, numbered, keys, measure, repeats)
            kept.update({name: rows[rows.n == n].drop(columns="n") for n, name in enumerate(new)})
        return pd.concat([kept[name] for name in named], ignore_index=True)

    return gather


@pytest.mark.parametrize("name", SMALLEST)
@pytest.mark.slow
def test_each_study_writes_its_figures_and_claims(name, tmp_path, monkeypatch):
    settings, numbers, sure = SMALLEST[name]

    def save(figure, path, **_):  # without rendering, for speed
        assert not figure.get_suptitle()
        path.touch()

    monkeypatch.setattr(Figure, "savefig", save)
    caller = "evidence" if name == "stability" else name
    monkeypatch.setattr(f"dermarket.runs.studies.{caller}.gather", gather_each_case_once())
    monkeypatch.setattr(square, "_OTHER_DERS", square._OTHER_DERS[:1])
    monkeypatch.setattr(coalition, "_OTHER_STEPS", (10,))
    changes = [f"--set={key}={value}" for key, value in (settings | {"repeats": 1}).items()]
    out = tmp_path / "out"
    done = CliRunner().invoke(app, ["study", name, "--quick", "--out", str(out), *changes])
    assert done.exit_code == 0, done.exception
    figures = [f"fig{number}{suffix}" for suffix in ("", "_230v") for number in numbers]
    captions = pd.read_csv(out / "captions.csv")
    assert captions.figure.tolist() == (figures or ["rule", "scarcity", "cap"])
    for figure in captions.figure:
        assert (out / f"{figure}.png").exists()
        assert (out / f"{figure}.pdf").exists()
        assert len(pd.read_csv(out / f"{figure}.csv"))
    claims = pd.read_csv(out / "claims.csv", index_col="claim")
    assert claims.index.is_unique
    assert list(claims)[:4] == ["paper", "ours", "verdict", "cause"]
    assert claims.turns_on.notna().equals(claims.verdict == "untestable")
    if figures:
        both = claims[["verdict_7273v", "verdict_230v"]].dropna()
        assert len(both) > 30
        assert (both[claims.verdict[both.index] == "holds"] == "holds").all(axis=None)
        assert "our inference" in done.output.replace("\n", "")
        high, low = (pd.read_csv(out / f"fig3{suffix}.csv")["mean"] for suffix in ("", "_230v"))
        assert not high.equals(low)
    assert claims.verdict[sure] == "holds"
    assert claims.cause.isna().tolist() == (claims.verdict == "holds").tolist()
    # One repeat has no interval, so it bears out no comparison of means.
    verdicts = set(claims.verdict[claims.ours.str.contains(" less .* is ", na=False)])
    assert verdicts - {"differs"} == {"untestable"}
    assert json.loads((out / "summary.json").read_text())["settings"]["repeats"] == 1


def test_intervals_are_students():
    values = [1.0, 2.5, 2.0, 4.0]
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    assert evidence.estimate(pd.Series(values))[1:] == pytest.approx(interval)
    table = evidence.means(pd.concat([rows_of(a=values)] * 3), ["case"], "value")
    assert table.n.tolist() == [4]  # a run counts once, however many rows it has
    assert [table.ci_low[0], table.ci_high[0]] == pytest.approx(interval)


@pytest.mark.parametrize(
    ("b", "holds"),
    [
        ([1.1, 50.11, 100.09], True),  # only pairing can show this
        ([0.9, 49.91, 99.89], False),
        ([1 + 1e-12, 50 + 1e-12, 100 + 1e-12], False),
        ([2, 49, 100.5], None),
        ([2, np.nan, np.nan], None),
    ],
)
def test_an_ordering_goes_by_the_paired_interval(b, holds):
    assert b_exceeds_a(rows_of(a=[1.0, 50, 100], b=b)).holds is holds


def test_one_failure_decides_a_compound_claim():
    yes, no, unsure = (Finding("", holds) for holds in (True, False, None))
    assert evidence.all_of(yes, yes).holds is True
    assert evidence.all_of(yes, unsure).holds is None
    assert evidence.all_of(yes, unsure, no).holds is False
    assert evidence.never("", pd.Series([], dtype=float)).holds is None
    assert evidence.reproduces([1, 2.001], [1, 2]).holds is False


UP, DOWN = rows_of(a=[1, 2], b=[2, 3]), rows_of(a=[2, 3], b=[1, 2])
UNSURE = rows_of(a=[1, 2], b=[2, 1])


@pytest.mark.parametrize(
    ("rows", "other", "general", "verdict", "turns_on"),
    [
        (UP, UP, False, "holds", ""),
        (UP, UNSURE, False, "holds", ""),
        (DOWN, DOWN, False, "differs", ""),
        (UP, DOWN, False, "untestable", "the weather"),
        (DOWN, UP, False, "untestable", "the weather"),
        (UNSURE, UP, False, "untestable", "the number of runs"),
        (UP, DOWN, True, "differs", ""),
        (DOWN, UP, True, "differs", ""),
    ],
)
def test_a_verdict_must_withstand_other_inputs(study, rows, other, general, verdict, turns_on):
    claim = Claim("b > a", "Fig. 1", b_exceeds_a, general=general)
    judge(study, [claim], rows, [Variant("the weather", "it snows", other)])
    (row,) = study.claims
    assert (row["verdict"], row["turns_on"]) == (verdict, turns_on)
    assert ("if it snows" in row["cause"]) == (
        turns_on == "the weather" or (general and rows is UP)
    )


def test_a_step_of_ours_can_rescue_even_a_general_claim(study):
    claim = Claim("b > a", "Table 1", b_exceeds_a, general=True)
    judge(study, [claim], DOWN, [Variant("the step", "it is finer", UP, of_market=False)])
    assert study.claims[0]["turns_on"] == "the step"


def test_a_variant_that_only_misses_a_rare_counterexample_changes_nothing(study):
    claim = Claim("never", "Fig. 1", lambda rows: evidence.never("it did", rows.value))
    judge(study, [claim], rows_of(a=[0, 0, 1]), [Variant("luck", "it snows", rows_of(a=[0, 0]))])
    assert study.claims[0]["verdict"] == "differs"


def test_a_size_in_words_can_fail_only_by_its_direction(study):
    claim = Claim("b >> a", "Fig. 1", lambda rows: evidence.vague(b_exceeds_a(rows), "much"))
    for rows in (UP, DOWN):
        judge(study, [claim], rows)
    assert [row["verdict"] for row in study.claims] == ["untestable", "differs"]
    assert 'a threshold for "much"' in study.claims[0]["cause"]


@pytest.mark.parametrize(
    ("inferred", "stated", "general", "verdict", "turns_on"),
    [
        (UP, UP, False, "holds", ""),
        (DOWN, DOWN, False, "differs", ""),
        (UP, DOWN, False, "untestable", "the voltage"),
        (DOWN, UP, False, "untestable", "the voltage"),
        (UP, UNSURE, False, "untestable", "the number of runs"),
        (UP, DOWN, True, "differs", ""),
    ],
)
def test_a_verdict_needs_both_voltages(study, inferred, stated, general, verdict, turns_on):
    claims = [Claim("b > a", "Fig. 1", b_exceeds_a, general=general)]
    rows = {7.273: inferred, 0.23: stated}
    voltages.at_both_voltages(
        study, lambda s: judge(s, claims, rows[s.settings.voltage_kv]), claims
    )
    (row,) = study.claims
    assert (row["verdict"], row["turns_on"]) == (verdict, turns_on)
    assert row["verdict_7273v"] == ("holds" if inferred is UP else "differs")


def test_the_stated_voltage_can_be_studied_alone(tmp_path):
    study = Study(square.DaySettings(voltage_kv=0.23), False, tmp_path)
    voltages.at_both_voltages(study, lambda part: part.table("fig2", UP), [])
    assert [file.name for file in tmp_path.iterdir()] == ["fig2.csv"]


def test_each_method_gets_its_own_verdict(study):
    printed, default = rows_of(b=[0, 1]).assign(method=PRINTED), rows_of(b=[2, 3])
    rows = pd.concat([rows_of(a=[1, 2]), printed, default.assign(method=DEFAULT)])
    judge(study, [Claim("b > a", "Fig. 1", b_exceeds_a, EACH_METHOD)], rows)
    assert [row["verdict"] for row in study.claims] == ["differs", "holds"]
    assert "it holds with our default" in study.claims[0]["cause"]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_papers_claims_follow_the_data(sign):
    def verdict(claims, text, rows):
        return next(claim for claim in claims if claim.text.endswith(text)).test(rows).holds

    shares = {coalition_claims.label(s): [sign * s, sign * s] for s in coalition_claims.SHARES}
    rows = rows_of(**shares).rename(columns={"value": "m_u"})
    assert verdict(coalition_claims.CLAIMS, "The price rises with the share", rows) is (sign > 0)
    rows = pd.concat(
        rows_of(divisible=[9, 8], indivisible=[9 + sign * n, 8 + sign * n]).assign(utilities=n)
        for n in allocation_claims.COUNTS
    ).rename(columns={"value": "profit"})
    rows = rows.assign(costs=allocation_claims.POOLED, period=0, repaired=0)
    assert verdict(allocation_claims.CLAIMS, "the gap grows with the utilities", rows) is (sign > 0)


def test_the_allocation_paper_is_judged_on_unrepaired_periods():
    # Profit falls from 2 to 4 utilities, except in the periods that were repaired.
    profits = {2: ([5, 6], [50, 60]), 4: ([4, 5], [900, 900]), 8: ([999, 999], [999, 999])}
    rows = pd.concat(
        rows_of(indivisible=values).assign(utilities=count, period=period)
        for count, periods in profits.items()
        for period, values in enumerate(periods)
    ).rename(columns={"value": "profit"})
    rows = rows.assign(costs=allocation_claims.PLACED, method=PRINTED, repaired=rows.profit > 100)
    (claim,) = (c for c in allocation_claims.CLAIMS if "less profit under indivisible" in c.text)
    found = claim.test(rows)
    assert found.holds is True
    assert "0%, 50%, 100% with 2, 4, 8 utilities" in found.ours
    assert claim.test(rows.assign(repaired=False)).holds is False
    assert claim.test(rows.assign(repaired=True)).holds is None
    table = allocation_figures.with_repairs(rows, ["method", "utilities"], "profit")
    assert table.repaired_share.tolist() == [0, 0.5, 1] * 2
    assert table["mean"].tolist() == pytest.approx(
        [30.25, 4.5, np.nan, 30.25, 452.25, 999], nan_ok=True
    )


def test_a_run_that_fails_is_left_out_and_noted(study):
    def measure(result):
        return result.prices[["period"]].assign(value=1 / (result.prices.demand_kw.tolist()[0] - 9))

    cases = [({"case": kw}, square.one_hour(kw)) for kw in (9, 10)]
    rows = evidence.gather(study, cases, {"ders.count": 5}, measure, 1)
    assert rows.case.tolist() == [10]
    assert rows.period.dtype == int
    assert "1 of 2 runs failed" in study.notes[0]


def test_uncapped_shares_follow_what_price_takers_supply(tmp_path):
    study = Study(square.DaySettings(voltage_kv=0.23, **DAY), True, tmp_path)
    result = run(load_scenario("square-1000", square.square_day(study)))
    ders = result.dispatch
    totals = ders.groupby("period")[["profit", "delivered_kw"]].transform("sum")
    expected = totals.profit * ders.delivered_kw / totals.delivered_kw
    shares = coalition._shared_without_caps(result, ders.period >= 0)
    assert shares.tolist() == pytest.approx(expected.tolist(), abs=1e-8)


def test_each_market_is_compared_with_its_own_open_one():
    def market(**keys):
        return run(load_scenario("square-1000", {"ders.count": 9, **square.one_hour(20), **keys}))

    for keys in ({}, {"seed": 1}, {"grid.voltage_kv": 0.4}):
        opened = open_dispatch(market(**keys, **{"market.mechanism": "feed_in"}))
        assert opened.payout.equals(market(**keys, **{"market.mechanism": "open"}).dispatch.payout)


@pytest.mark.parametrize(("draw", "key"), [(plots.lines, "Shaded"), (plots.bars, "Whisker")])
def test_a_legend_explains_an_interval_only_if_there_is_one(draw, key):
    def labels(rows):
        figure, (panel,) = plots.panels()
        draw(panel, evidence.means(rows, ["case"], "value"), "case", "measure")
        plots.legend(figure, names={"value": "In words"})
        return [text.get_text() for text in figure.legends[0].get_texts()]

    assert labels(UP) == ["In words", f"{key}: 95% interval of the mean"]
    assert labels(rows_of(a=[1])) == ["In words"]


@pytest.mark.parametrize("draw", [plots.lines, plots.bars])
@pytest.mark.parametrize(("bottom", "cut"), [(0, True), (-100, False)])
def test_a_key_says_if_an_interval_is_cut_off(draw, bottom, cut):
    figure, (panel,) = plots.panels()
    draw(panel, evidence.means(rows_of(a=[0, 1], b=[0, 2]), ["case"], "value"), "case", "measure")
    panel.set_ylim(bottom, 100)
    plots.legend(figure)
    assert ("meets the edge" in figure.legends[0].get_title().get_text()) == cut


@pytest.mark.parametrize(("other", "hidden"), [([1, 2, 3.001], True), ([1, 3, 5], False)])
def test_a_key_explains_the_terms_in_use_and_hidden_curves(other, hidden):
    figure, (panel,) = plots.panels()
    panel.plot([1, 2, 3], label=PRINTED)
    panel.plot(other, label="other")
    panel.set(ylabel="Pay (m.u.)")
    plots.legend(figure, key="A long sentence on how to read it. " * 6)
    title = figure.legends[0].get_title()
    key = title.get_text().replace("\n", " ")
    assert "the paper's method" in key
    assert "monetary units" in key
    assert "Our default" not in key
    assert ("on top of each other" in key) == hidden
    assert title.get_window_extent().width < figure.bbox.width


def test_an_entsoe_export_gives_the_day_its_shape(tmp_path):
    lines = ['"Time (CET)","Actual Total Load [MW] - BZN|Somewhere"']
    for number, start in enumerate(pd.date_range("2015-02-22", periods=48, freq="h")):
        end = start + pd.Timedelta(hours=1)
        lines.append(f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{900 + abs(number - 24)}"')
    (file := tmp_path / "load.csv").write_text("\n".join(lines))
    settings = square.DaySettings(demand={"file": file}, start="2015-02-23T00:00")
    study = Study(settings, False, tmp_path)
    demand_kw = square.square_day(study)["utilities.town.demand_kw"]
    assert demand_kw == pytest.approx(np.linspace(2000, 4000, 24))
    assert "The demand has the shape of load.csv." in study.notes


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("clusterin", {}, "clustering"),
        ("coalition", {"voltage": 1}, "--set voltage"),
        ("allocation", {"hour_step": 2}, "--set hour_step"),
        ("clustering", {"start": "2015-02-23T00:00"}, "Set demand or production"),
    ],
)
def test_bad_settings_are_refused_and_leave_nothing(name, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_study(name, tmp_path / "out", overrides=changes)
    assert not list(tmp_path.iterdir())
