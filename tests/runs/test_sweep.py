import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from markets import CHECK_DERS
from scipy import stats
from typer.testing import CliRunner

from dermarket.market import STRATEGIES, QuadraticCurve, Strategy
from dermarket.runs import InputError, load_scenario, run, sweep
from dermarket.runs.cli import app

SMALL = {"periods.count": 2, "ders.count": 20, "utilities.town.demand_kw": 60, "seed": 5}
DEMAND = "utilities.town.demand_kw"


def small(vary=None, **options):
    return sweep("square-1000", vary, overrides=SMALL, **options)


def stop_after(count):
    def progress(done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_each_row_is_the_run_of_its_setting_and_seed():
    result = small({DEMAND: np.array([40, 80]), "market.price_rule": ["bisection"]}, repeats=3)
    assert list(result.runs.seed) == [5, 6, 7] * 2
    for row in result.runs.to_dict("records"):
        changes = {key: row[key] for key in (DEMAND, "market.price_rule", "seed")}
        summary = run(load_scenario("square-1000", SMALL | changes)).summary
        assert (row["der_profit"], row["messages"]) == (summary["der_profit"], summary["messages"])


def test_intervals_are_students_and_differences_are_paired():
    result = small({DEMAND: [40, 80]}, repeats=5)
    first, second = (rows.der_profit.to_numpy() for _, rows in result.runs.groupby("setting"))
    row = result.means.set_index(["setting", "measure"]).loc[1, "der_profit"]
    alone, paired = stats.ttest_1samp(second, 0), stats.ttest_rel(second, first)
    assert (row.ci_low, row.ci_high) == pytest.approx(alone.confidence_interval())
    assert (row.difference_low, row.difference_high) == pytest.approx(paired.confidence_interval())


def test_a_list_of_settings_and_a_measure_with_several_rows():
    def by_period(result):
        return result.prices[["period", "utility", "price_per_kwh"]]

    settings = [{DEMAND: 40}, {"market.mechanism": "feed_in"}]
    result = small(settings, repeats=2, measure=by_period, by=["period"])
    assert len(result.runs) == 8
    assert list(result.means.n) == [2] * 4
    assert list(result.means["mean"][2:]) == [0.099] * 2
    assert list(result.means.utility) == ["town"] * 4
    assert list(small(settings, repeats=2, measure=by_period).means.n.unique()) == [2]


def test_failed_and_unconverged_runs_are_recorded_and_kept_out_of_the_means():
    def measure(result):
        return {"x": 1 / (result.summary["seed"] - 6)}

    settings = [{}, {"market.price_cap": -1}, {"market.max_rounds": 1}]
    result = small(settings, repeats=3, measure=measure)
    assert list(result.runs.converged) == [True, False, True] + [False] * 6
    assert list(result.failed.index) == [1, 3, 4, 5, 7]
    assert "ZeroDivisionError" in result.runs.error[1]
    assert "market.price_cap" in result.runs.error[3]
    assert result.means[["setting", "n", "mean"]].to_numpy().tolist() == [[0, 2, 0]]
    assert [text[:6] for text in result.warnings] == ["5 of 9", "2 of 9"]


def test_an_interrupted_sweep_resumes_and_can_gain_repeats(tmp_path, tmp_path_factory):
    log = tmp_path_factory.mktemp("log") / "seeds"

    def measure(result):
        with log.open("a") as file:
            file.write(str(result.summary["seed"]))
        return {"profit": result.summary["der_profit"], "none": None}

    study = partial(small, {DEMAND: [40, 80]}, measure=measure)
    with pytest.raises(KeyboardInterrupt):
        study(repeats=2, out=tmp_path, progress=stop_after(3))
    assert [file.name for file in tmp_path.iterdir()] == ["journal.jsonl"]
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"setting": 1, "repeat": 1, "conv')
    with pytest.raises(KeyboardInterrupt):
        study(repeats=3, out=tmp_path, progress=stop_after(5))
    resumed = study(repeats=3, out=tmp_path)
    assert (log.read_text(), resumed.resumed) == ("556677", 5)
    pd.testing.assert_frame_equal(resumed.runs, study(repeats=3).runs, check_exact=True)


def test_a_changed_sweep_is_not_resumed(scenario, tmp_path):
    study = partial(sweep, scenario(), out=tmp_path / "out", progress=stop_after(1))
    with pytest.raises(KeyboardInterrupt):
        study({DEMAND: [40, 80]})
    for options, part in [
        ({"vary": {DEMAND: [40, 70]}}, "settings"),
        ({"overrides": {"seed": 1}}, "seed"),
        ({"overrides": {"market.price_cap": 2}}, "scenario"),
        ({"measure": len}, "measure"),
    ]:
        with pytest.raises(InputError, match=f"because the {part}"):
            study(**{"vary": {DEMAND: [40, 80]}} | options)
    file = tmp_path / "ders.csv"
    file.write_text(file.read_text().replace("0.055", "0.056"))
    with pytest.raises(InputError, match="its files changed"):
        study({DEMAND: [40, 80]})


def test_an_edit_in_mid_sweep_changes_nothing(scenario, tmp_path):
    path = scenario()
    result = sweep(path, repeats=2, progress=lambda *_: (tmp_path / "ders.csv").write_text("x"))
    assert list(result.runs.mean_price_per_kwh) == [0.055] * 2
    assert "Every repeat gave the same" in result.warnings[0]


def test_a_full_disk_leaves_no_table_and_loses_no_run(tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    with pytest.raises(InputError, match="No space"):
        small(repeats=2, out=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["journal.jsonl"]
    assert len((tmp_path / "journal.jsonl").read_text().splitlines()) == 3


def test_the_command_varies_a_key_that_the_scenario_needs(scenario, tmp_path):
    path = scenario(market={"price_rule": "fixed_step", "max_rounds": 3})
    (tmp_path / "empty.csv").touch()
    options = ["--vary", "market.step=1e-2,1e-3", "--vary", "ders=ders.csv,empty.csv"]
    outcome = CliRunner().invoke(app, ["sweep", str(path), *options, "--out", tmp_path / "out"])
    assert outcome.exit_code == 3
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert list(table["market.step"]) == [1e-2, 1e-2, 1e-3, 1e-3]
    assert list(table.error.notna()) == [False, True] * 2
    assert not json.loads((tmp_path / "out" / "sweep.json").read_text())["converged"]
    assert (tmp_path / "out" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("--vary market.pricecap=1,2", "price_cap"),
        ("--vary market.mechanism=opn", "'open'"),
        ("--vary market.mechanism=open,coalitoin", "'coalition'"),
        ("--vary market.price_cap=1,x --vary market.markup=0,0.1", "price_cap=x"),
        ("--seed 1 --set seed=2", "both"),
        ("--vary market.price_cap", "KEY=A,B,C"),
        ("--vary seed=1,2", "repeats"),
        ("--vary market.step=1 --vary market.step=2", "twice"),
        ("--vary market.step=1 --set market.step=2", "both"),
        ("--repeats 0", "at least 1"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("--plugin none.py", "none.py"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(scenario, tmp_path, options, word):
    command = ["sweep", str(scenario()), *options.split(), "--out", tmp_path / "out"]
    outcome = CliRunner().invoke(app, command)
    assert (outcome.exit_code, word in outcome.output) == (2, True)
    assert not (tmp_path / "out").exists()


def test_a_users_folder_is_refused(scenario, tmp_path):
    with pytest.raises(InputError, match="not a sweep"):
        sweep(scenario(), out=tmp_path)


def test_without_dask_only_workers_are_refused(monkeypatch):
    monkeypatch.setattr("dermarket.agents.runtime.remote.connect.find_spec", lambda name: None)
    assert small(workers=1).converged
    with pytest.raises(InputError, match=r"dermarket\[cluster\].*pip install"):
        small(workers=2)


def test_a_second_key_may_have_no_value(scenario, tmp_path):
    vary = {"coalitions.formation": ["open", "contracts"], "coalitions.exit_fee": [None, 0.1]}
    result = sweep(scenario(market={"mechanism": "coalition"}), vary, out=tmp_path / "out")
    assert [text.get_text() for text in result.figure().legends[0].texts] == ["none", "0.1"]


def test_a_key_that_a_varied_block_would_replace_is_refused(scenario):
    with pytest.raises(InputError, match="varying market replaces it"):
        sweep(scenario(), {"market": [{}]}, overrides={"market.price_cap": 0.035})


WHO = "a"


def sales(result):
    return {"sold": result.der_totals.set_index("der").sold_kwh[WHO]}


def test_a_sweep_does_not_resume_with_other_values_in_its_code(scenario, tmp_path, monkeypatch):
    def register(factor):
        @STRATEGIES.add("dear")
        class Dear(Strategy):
            def bid(self, cost, period):
                return QuadraticCurve(factor * cost.a, cost.b, cost.limit_kw)

    def again():
        return sweep(file, measure=sales, out=tmp_path / "out").resumed

    file = scenario(CHECK_DERS | {"strategy": ["dear", "", ""]})
    for resumed in (0, 1):
        register(1.2)
        assert again() == resumed
    register(1.45)
    with pytest.raises(InputError, match="you registered changed"):
        again()
    register(1.2)
    monkeypatch.setitem(globals(), "WHO", "b")
    with pytest.raises(InputError, match="the measure changed"):
        again()


def test_a_sweep_without_room_for_its_inputs_says_so(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="set TMPDIR"):
        sweep(scenario())
