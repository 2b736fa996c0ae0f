import numpy as np
import pandas as pd
import pytest
from markets import plain_ders
from programs import write_case

from dermarket.runs import InputError, load_result, load_scenario, run
from dermarket.runs.views import views_of

DER = {"capacity_kw": [30], "cost_per_kwh": [0.05]}
CONSUMER = {"load_kw": [100], "price_per_kwh": [0.2]}
SUPPLIER = {"capacity_kw": [200], "price_per_kwh": [0.25]}
DAY = {"vpp": None, "remuneration": {"market_price_per_kwh": [0.1, 0.2]}}
TOWN = [{"id": "town", "demand_kw": 1}]
GRID = {"generate": "direct", "voltage_kv": 20}


def write(folder, ders=None, consumers=None, **keys):
    consumer = {"load_kw": [100]} if "remuneration" in keys else CONSUMER
    columns = DER | (ders or {}), consumer | (consumers or {}), SUPPLIER
    return write_case(folder, *columns, **{"vpp": {}} | keys)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"utilities": TOWN}, "utilities: this does not go with vpp"),
        ({"market": {"mechanism": "feed_in"}}, "market.mechanism: this does not go"),
        ({"market": {"price_cap": 0.5}}, "market.price_cap: this does not go"),
        ({"forecast": {"error": 0.1}}, "forecast.error: this does not go"),
        ({"grid": GRID | {"losses": "flow"}}, "grid.losses"),
        ({"vpp": {"bus": "b"}}, "vpp.bus: there is no grid"),
        ({"vpp": None}, "need an operator"),
        (DAY | {"vpp": {}}, "two models"),
        (DAY | {"periods": {"minutes": 7}}, "whole number of periods"),
        (DAY | {"ders": {"min_kw": 1}}, "min_kw applies only with `vpp`"),
        (DAY | {"consumers": {"reduction_share": 0.1}}, "line 2, column reduction_price_per_kwh"),
        (
            DAY | {"consumers": {"shift_out_share": 0.6, "reduction_share": 0.6}},
            "more than the load",
        ),
        ({"consumers": {"shift_in_share": 0.1}}, "vpp has no use for the column"),
        ({"ders": {"storage_kwh": 5}}, "no stores"),
        ({"ders": {"coalition": "a"}}, "coalition"),
        ({"ders": {"id": "c0"}}, "'c0' is the id of a DER and a consumer"),
        ({"consumers": {"idr_kw": 5}}, "line 2, column idr_price_per_kwh"),
        ({"consumers": {"rtp_kw": 5}}, "line 2, column elasticity"),
        ({"consumers": {"count": 2.5}}, "column count: expected a whole number"),
        ({"consumers": {"profile": "x"}}, "'c0' names the unknown profile 'x'"),
    ],
)
def test_what_has_no_meaning_is_refused(tmp_path, keys, problem):
    with pytest.raises(InputError, match=problem):
        load_scenario(write(tmp_path, **keys))


def test_a_row_with_a_count_is_split_by_the_seed_and_a_changed_file_is_read_again(tmp_path):
    consumers = {"count": 4, "idr_kw": 20, "idr_price_per_kwh": 0.1}
    scenario = load_scenario(write(tmp_path, consumers=consumers))
    members = scenario.setup.response.consumers
    assert members.register.ids.tolist() == ["c0-1", "c0-2", "c0-3", "c0-4"]
    assert members.terms.load_kw.sum() == pytest.approx(100)
    np.testing.assert_allclose(members.terms.idr_kw, members.terms.load_kw / 5)
    other = scenario.changed({"seed": 1}).setup.response.consumers
    assert not np.allclose(other.terms.load_kw, members.terms.load_kw)
    write(tmp_path, consumers=consumers | {"load_kw": [200]})
    assert scenario.changed({"seed": 1}).setup.buyers[0].demand_kw == pytest.approx([200])


@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        ({}, "Total pay against the number of groups"),
        (DAY, "Operation cost with and without shifting"),
        ({"vpp": {"load": 0}}, "Load before and after"),
        (DAY | {"consumers": {"load_kw": [0]}}, "The aggregator's balance"),
        ({"messages": {"loss": 1, "max_attempts": 1}}, None),
        (DAY | {"output": {"record": "summary"}}, "Load before and after"),
        ({"output": {"format": "parquet"}}, "Consumers' bills"),
    ],
)
def test_a_result_is_saved_drawn_and_runs_again(tmp_path, keys, shown):
    result = run(write(tmp_path / "in", **keys))
    again = load_result(result.save(tmp_path / "out"))
    titles = [view.title for view in views_of(again)]
    assert shown in titles if shown else not titles
    assert "Price and supply over time" not in titles
    pd.testing.assert_frame_equal(run(again.scenario).prices, result.prices)


def test_figures_show_types_and_ids_as_text(tmp_path):
    name = "<b>x</b>"
    result = run(write(tmp_path, ders={"id": name, "type": name}, consumers={"type": name}))
    drawn = [str(view.figure.to_dict()) for view in views_of(result)]
    assert sum("&lt;b&gt;x" in text for text in drawn) == 4
    assert not any(name in text for text in drawn)


def test_the_files_block_applies_to_consumers_that_were_read_before(tmp_path):
    file = write(tmp_path)
    (tmp_path / "consumers.csv").write_text("id;load_kw;price_per_kwh\nc;1,500;1\n")
    for decimal, load_kw in (("comma", 1.5), ("point", 1500), ("point", 1500)):
        files = [{"file": "consumers.csv", "decimal": decimal}]
        assert load_scenario(file, {"files": files}).setup.buyers[0].demand_kw == [load_kw]


@pytest.mark.parametrize("block", [{"vpp": {}}, {"remuneration": {"market_price_per_kwh": 0.1}}])
def test_a_line_over_its_limit_is_warned_of(scenario, tmp_path, block):
    (tmp_path / "c.csv").write_text(
        "id,load_kw\nhome,30" if "vpp" not in block else "id,load_kw,price_per_kwh\nhome,30,0.2"
    )
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0], "limit_kw": [10]}
    keys = {name: rules | {"bus": "0"} for name, rules in block.items()}
    keys |= {"utilities": [], "consumers": "c.csv", "periods": {"count": 2}}
    result = run(scenario(plain_ders([50], [0.05], bus="1"), lines=lines, **keys))
    assert result.warnings[-1].endswith("0 – 1 reaches 300%.")
    assert list(result["flows"].loading) == pytest.approx([3, 3])
