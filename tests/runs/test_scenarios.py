import numpy as np
import pandas as pd
import pytest
from markets import CHECK_DERS, CHECK_LINES, plain_ders
from scipy import stats

from dermarket.runs import InputError, load_scenario, run


def refusal(path, overrides=None):
    with pytest.raises(InputError) as caught:
        load_scenario(path, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"market": {"price_cpa": 1}}, ["line 3", "market.price_cpa", "'price_cap'"]),
        ({"markte": {}}, ["markte", "'market'"]),
        ({"market": {"price_rule": "adaptve"}}, ["market.price_rule", "'adaptive'"]),
        ({"market": {"mechanism": "opne"}}, ["market.mechanism", "'open'"]),
        ({"market": {"price_rule": "fixed_step"}}, ["market.step"]),
        ({"market": {"mechanism": "feed_in", "price_cap": 0.05}}, ["feed_in_tariff", "price_cap"]),
        ({"demand_kw": -1}, ["utilities.0.demand_kw", "at least 0"]),
        ({"demand_kw": float("nan")}, ["utilities.0.demand_kw", "finite"]),
        ({"demand_kw": [1, float("inf")]}, ["utilities.0.demand_kw.1", "finite"]),
        ({"demand_kw": [1, 2], "periods": {"count": 3}}, ["demand_kw", "too short", "2 of the 3"]),
        ({"demand_kw": {"file": "dres.csv"}}, ["demand_kw.file", "dres.csv", "'ders.csv'"]),
        ({"utilities": [{"id": "a", "demand_kw": 1}] * 2}, ["'a' appears twice"]),
        ({"utilities": [{"id": "a"}]}, ["utilities.0.demand_kw", "missing"]),
        ({"seed": -1}, ["seed", "at least 0"]),
        ({"profiles": {"pv": [0, 30]}}, ["profiles.pv", "period 1", "from 0 to 1"]),
        ({"messages": {"offline_ders": ["z"]}}, ["offline_ders", "'z'"]),
        ({"lines": {"from_bus": [1], "to_bus": [2], "r_ohm": [1]}}, ["utilities.0.bus", "'0'"]),
    ],
)
def test_a_bad_key_is_named(scenario, keys, words):
    message = refusal(scenario(**keys))
    assert all(word in message for word in ["scenario.yaml", *words]), message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"capacity_kw": [1, -2, 3]}, ["line 3", "capacity_kw", "-2"]),
        ({"capacity_kw": [1, 2, "nan"]}, ["line 4", "capacity_kw", "nan"]),
        ({"cost_per_kwh": ["inf", 2, 3]}, ["line 2", "cost_per_kwh", "inf"]),
        ({"cost_per_kwh": [1, "", 3]}, ["line 3", "cost_per_kwh", "empty"]),
        ({"cost_per_kwh": None}, ["cost_per_kwh"]),
        ({"id": ["a", "b", "a"]}, ["line 4", "'a'", "line 2"]),
        ({"bus": ["1", "22", "3"]}, ["line 3", "DER 'b'", "'22'"]),
        ({"bus": None}, ["bus"]),
        ({"bus": ["1", "2", "9"]}, ["line 4", "no path", "DER 'c'", "'town'"]),
        ({"profile": ["", "pv", ""]}, ["line 3", "profile 'pv'"]),
        ({"strategy": ["", "sly", ""]}, ["line 3", "strategy 'sly'"]),
        ({"quadratic_cots": [1, 1, 1]}, ["quadratic_cots", "quadratic_cost"]),
    ],
)
def test_a_bad_cell_is_named(scenario, change, words):
    ders = {name: cells for name, cells in (CHECK_DERS | change).items() if cells is not None}
    island = {"from_bus": ["8"], "to_bus": ["9"], "r_ohm": [1]}
    lines = {name: CHECK_LINES[name] + island[name] for name in island}
    message = refusal(scenario(ders, lines=lines))
    assert all(word in message for word in ["ders.csv", *words]), message


@pytest.mark.parametrize(
    ("text", "word"),
    [("", "block of keys"), ("a: [", "not valid YAML"), ("seed: 1\nseed: 2", "line 2")],
)
def test_broken_yaml(tmp_path, text, word):
    (tmp_path / "s.yaml").write_text(text)
    assert word in refusal(tmp_path / "s.yaml")


def test_ids_stay_as_typed(scenario, tmp_path):
    scenario(plain_ders([1, 1], [1, 1]) | {"id": ["007", "NA"]})
    (tmp_path / "s.yaml").write_text("ders: ders.csv\nutilities: [{id: 010, demand_kw: 1e0}]")
    dispatch = run(tmp_path / "s.yaml").dispatch
    assert (list(dispatch.der), list(dispatch.utility)) == (["007", "NA"], ["010", "010"])


def test_overrides(scenario):
    loaded = load_scenario(scenario(), {"utilities.town.demand_kw": [1, 2]})
    assert loaded.setup.periods == 2
    assert loaded.changed({"utilities.0.demand_kw": [1, 2, 3]}).setup.periods == 3
    assert "'town'" in refusal(scenario(), {"utilities.twon.bus": "1"})
    assert "not a block" in refusal(scenario(), {"ders.count": 5})


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ({}, [1, 2, 3, 6]),
        ({"minutes": 60}, [1.5, 4.5]),
        ({"minutes": 15, "count": 3}, [1, 1, 2]),
        ({"minutes": 45}, [4 / 3, 8 / 3]),
        ({"start": "2026-01-01 01:00"}, [3, 6]),
    ],
)
def test_a_series_is_resampled_with_its_energy_kept(scenario, tmp_path, periods, expected):
    times = pd.date_range("2026-01-01", periods=4, freq="30min")
    pd.DataFrame({"time": times, "Load": [0.1, 0.2, 0.3, 0.6]}).to_csv(
        tmp_path / "l.csv", index=False
    )
    demand = {"file": "l.csv", "unit": "MW", "scale": 0.01, "timezone": "Europe/Rome"}
    prices = run(scenario(demand_kw=demand, periods=periods)).prices
    assert list(prices.demand_kw) == pytest.approx(expected)
    assert prices.time[0] == f"2026-01-01T0{int('start' in periods)}:00:00+01:00"


def test_a_generated_population_has_the_asked_distribution():
    ders = load_scenario("square-1000", {"ders.count": 20_000}).setup.ders
    assert stats.kstest(ders.capacity_kw, stats.truncnorm(-2.8, 3, 15, 5).cdf).pvalue > 0.001
    assert 1 <= ders.capacity_kw.min() < ders.capacity_kw.max() <= 30
    assert np.abs(ders.position_km).max() == pytest.approx(75, abs=0.1)
    fewer = load_scenario("square-1000").setup.ders
    np.testing.assert_array_equal(fewer.cost_per_kwh, ders.cost_per_kwh[:1000])
