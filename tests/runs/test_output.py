import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markets import assert_same_tables, plain_ders

from dermarket.runs import InputError, load_result, load_scenario, run
from dermarket.runs.examples import list_examples
from dermarket.runs.results.files import Spool
from dermarket.runs.results.spreadsheet import read_csv, write_csv
from dermarket.runs.views import views_of
from dermarket.runs.views.day import day_figure
from dermarket.runs.views.totals import left_out


@pytest.fixture
def small_buffers(monkeypatch):
    """Make a small run go to disk in many pieces, with an empty report."""
    monkeypatch.setattr("dermarket.runs.results.tables.BUFFER_ROWS", 200)
    monkeypatch.setattr("dermarket.runs.results.tables.BUFFER_ENTRIES", 5)
    monkeypatch.setattr("dermarket.runs.views.report.draw_all", lambda r, **_: ({}, left_out(r)))
    monkeypatch.setattr("dermarket.runs.views.report.get_plotlyjs", str)


def numbers(result):
    return {key: value for key, value in result.summary.items() if key != "seconds"}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("example", ["storage", "lossy", "rivals"])
def test_streamed_saved_and_loaded_results_are_equal(tmp_path, small_buffers, form, example):
    changes = {"output.format": form, "engine.mode": "fleet"}
    scenario = load_scenario(
        example, changes | {"periods.count": 12 if example == "storage" else 2}
    )
    whole, streamed = run(scenario), run(scenario, out=tmp_path / "a")
    folders = tmp_path / "a", streamed.save(tmp_path / "b"), whole.save(tmp_path / "c")
    for other in (streamed, *map(load_result, folders)):
        assert numbers(other) == numbers(whole)
        assert list(other.tables) == list(whole.tables)
        for name, table in whole.tables.items():
            typed = form == "parquet" or len(table) > 0  # an empty CSV file has no types
            pd.testing.assert_frame_equal(other[name], table, check_dtype=typed, check_exact=True)
    assert {f.name for f in folders[0].iterdir()} == {f.name for f in folders[2].iterdir()}
    assert (tmp_path / "a" / f"dispatch.{form}").is_file()


@pytest.mark.parametrize("example", [name for name in list_examples() if name != "campus"])
def test_the_summary_does_not_depend_on_what_is_recorded(example):
    scenario = load_scenario(example)
    if not scenario.setup.response:
        scenario = scenario.changed({"periods.count": min(scenario.setup.periods, 2)})
    whole, least = run(scenario), run(scenario.changed({"output.record": "summary"}))
    assert numbers(least) == numbers(whole)
    assert set(least.tables) <= {"prices", "messages", "learned"}
    assert whole.tables.rows("dispatch") == len(whole.dispatch)
    sums = whole.dispatch.groupby("der").sum(numeric_only=True).reindex(whole.der_totals.der)
    for column in ("revenue", "cost", "profit", "payout"):
        np.testing.assert_allclose(whole.der_totals[column], sums[column], atol=1e-9)
    hours = scenario.setup.hours
    np.testing.assert_allclose(whole.der_totals.sold_kwh, sums.delivered_kw * hours)


@pytest.mark.parametrize(
    ("record", "tables"), [("totals", {"prices", "rounds", "der_totals"}), ("summary", {"prices"})]
)
def test_what_was_not_recorded_is_left_out_and_named(tmp_path, small_buffers, record, tables):
    changes = {"output.record": record, "periods.count": 12, "engine.mode": "fleet"}
    run(load_scenario("storage", changes), out=tmp_path)
    result = load_result(tmp_path)
    assert set(result.tables) == {file.stem for file in tmp_path.glob("*.csv")} == tables
    with pytest.raises(InputError, match=f"output.record is {record}"):
        _ = result.dispatch
    assert "Not recorded: dispatch" in (tmp_path / "report.html").read_text(encoding="utf-8")
    titles = [view.title for view in views_of(result)]
    assert "Price and supply over time" in titles
    assert ("Profit of each DER" in titles) == (record == "totals")


def test_a_figure_that_needs_the_dispatch_does_not_take_others_with_it():
    changes = {"periods.count": 1, "output.record": "totals"}
    titles = [view.title for view in views_of(run(load_scenario("cartel", changes)))]
    assert "Moves" in titles
    assert "Coalitions on the grid" not in titles


def test_memory_does_not_grow_with_the_dispatch(scenario, tmp_path, small_buffers):
    path, peaks = scenario(plain_ders([1] * 2000, np.linspace(0.01, 0.09, 2000)), 900), []
    for periods in (1, 4, 34):
        loaded = load_scenario(path, {"periods.count": periods, "engine.mode": "fleet"})
        tracemalloc.start()
        run(loaded, out=tmp_path / "out")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * 30 * 2000 * 80  # a tenth of the further rows' bytes


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_stream_that_breaks_leaves_only_the_earlier_result(tmp_path, small_buffers, form, error):
    scenario = load_scenario("lossy", {"output.format": form, "messages": {}})
    run(scenario, out=tmp_path / "out")
    before = contents(tmp_path)

    def fail(done, total):
        if done == 5:
            assert len(contents(tmp_path)) > len(before)
            raise error

    with pytest.raises((InputError, KeyboardInterrupt)):
        run(scenario, out=tmp_path / "out", progress=fail)
    assert contents(tmp_path) == before


def test_a_table_that_was_replaced_or_cut_short_is_not_read(tmp_path, small_buffers):
    scenario = load_scenario("lossy", {"messages": {}})
    first = run(scenario, out=tmp_path)
    run(scenario.changed({"seed": 1}), out=tmp_path)
    with pytest.raises(InputError, match="has changed"):
        _ = first.dispatch
    lines = (tmp_path / "dispatch.csv").read_text().splitlines(keepends=True)
    assert json.loads((tmp_path / "summary.json").read_text())["tables"]["dispatch"]["rows"] == 360
    (tmp_path / "dispatch.csv").write_text("".join(lines[:-1]))
    with pytest.raises(InputError, match="not as dermarket wrote it"):
        load_result(tmp_path)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_pieces_may_differ_in_columns_and_types(tmp_path, form):
    spool = Spool(tmp_path / f"t.{form}")
    spool.write(pd.DataFrame({"n": [1], "x": [1], "late": [None], "flag": [True]}))
    spool.write(pd.DataFrame({"n": [2], "x": [0.5], "late": ["007"], "flag": [False], "new": [3]}))
    table = spool.close().read()
    assert table.iloc[1].tolist() == [2, 0.5, "007", False, 3]
    assert [table[name].dtype.kind for name in ("n", "x", "flag", "new")] == list("ifbf")
    assert len(list(tmp_path.iterdir())) == 1


@given(
    st.lists(
        st.tuples(st.text(st.sampled_from(list("a0=-'\",\n\r \té")), max_size=4), st.floats()),
        min_size=1,
    )
)
def test_any_text_and_number_survive_a_csv(tmp_path_factory, rows):
    table, path = pd.DataFrame(rows, columns=["a,b", "x"]), tmp_path_factory.getbasetemp() / "t.csv"
    write_csv(table, path)
    pd.testing.assert_frame_equal(read_csv(path, ["a,b"]), table, check_exact=True)


def test_mixed_cells_are_guarded_too():
    write_csv(pd.DataFrame({"x": ["=1", -2, None]}), text := io.StringIO())
    assert text.getvalue() == 'x\n\'=1\n-2\n""\n'


def test_a_long_run_is_drawn_in_blocks_that_keep_its_energy(scenario, monkeypatch):
    monkeypatch.setattr("dermarket.runs.views.day._MOST_STEPS", 10)
    demand_kw = np.random.default_rng(0).uniform(10, 80, 50).tolist()
    result = run(scenario(demand_kw=demand_kw, periods={"minutes": 15}))
    line = next(trace for trace in day_figure(result).data if trace.name == "Supplied")
    assert len(line.x) == 2 * 7
    assert np.trapezoid(line.y, line.x) == pytest.approx(result.summary["supplied_kwh"])


def test_the_lossy_example_finds_the_fault_free_prices_later():
    lossy, clean = run("lossy"), run(load_scenario("lossy", {"messages": {}}))
    assert_same_tables(lossy, clean, ["prices", "dispatch"])
    assert lossy.summary["steps"] > 5 * clean.summary["steps"]
    assert lossy["messages"].lost.mean() == pytest.approx(0.2, abs=0.02)
