"""The studies of the three market papers and of stability, and how they reach their verdicts."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

from dermarket.runs import InputError
from dermarket.runs.cli import app
from dermarket.runs.studies import allocation_claims, coalition_claims, evidence, square
from dermarket.runs.studies.evidence import DEFAULT, PRINTED, Claim, Finding
from dermarket.runs.studies.study import Study, run_study

DAY = {"ders": 50, "hour_step": 6}
SMALLEST = {
    "clustering": (DAY, range(2, 8), "Adding DERs to a cluster never raises its price"),
    "coalition": (DAY, range(3, 7), "BPA finds that price (our default)"),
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


@pytest.mark.parametrize("name", SMALLEST)
def test_each_study_writes_its_figures_and_claims(name, tmp_path, monkeypatch):
    settings, numbers, sure = SMALLEST[name]
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: path.touch())  # for speed
    changes = [f"--set={key}={value}" for key, value in (settings | {"repeats": 1}).items()]
    out = tmp_path / "out"
    done = CliRunner().invoke(app, ["study", name, "--quick", "--out", str(out), *changes])
    assert done.exit_code == 0, done.exception
    for figure in [f"fig{number}" for number in numbers] or ["rule", "scarcity", "cap"]:
        assert (out / f"{figure}.png").exists()
        assert (out / f"{figure}.pdf").exists()
        assert len(pd.read_csv(out / f"{figure}.csv"))
    claims = pd.read_csv(out / "claims.csv", index_col="claim")
    assert claims.index.is_unique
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


def test_a_cause_is_given_only_if_an_experiment_shows_it(study):
    up, down = rows_of(a=[1, 2], b=[2, 3]), rows_of(a=[2, 3], b=[1, 2])
    claims = [Claim("b > a", "Fig. 1", b_exceeds_a, probed=True)]
    evidence.judge(study, claims, up, {"it is asked": pytest.fail})
    evidence.judge(study, claims, down, {"it rains": lambda _: down})
    evidence.judge(study, claims, down, {"it snows": lambda _: up})
    assert [row["verdict"] for row in study.claims] == ["holds", "differs", "differs"]
    assert study.claims[1]["cause"].startswith("The cause is not established.")
    assert study.claims[2]["cause"].startswith("It holds if it snows")


def test_each_method_gets_its_own_verdict(study):
    printed, default = rows_of(b=[0, 1]).assign(method=PRINTED), rows_of(b=[2, 3])
    rows = pd.concat([rows_of(a=[1, 2]), printed, default.assign(method=DEFAULT)])
    evidence.judge(study, [Claim("b > a", "Fig. 1", b_exceeds_a, by_method=True)], rows)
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
    rows["costs"] = allocation_claims.POOLED
    assert verdict(allocation_claims.CLAIMS, "the gap grows with the utilities", rows) is (sign > 0)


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
