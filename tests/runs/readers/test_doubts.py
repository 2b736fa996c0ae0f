"""Files that can be read in two ways keep their plain meaning, warn, or stop the run."""

import numpy as np
import pandas as pd
import pytest
from markets import plain_ders

from dermarket.runs import InputError, load_result, run
from dermarket.runs.readers.files import reading


def quarters(header, cells, title=""):
    times = pd.date_range("2025-06-02", periods=len(cells), freq="15min")
    return "\n".join([f"{title}time;{header}", *map("{};{}".format, times, cells)])


@pytest.fixture
def warned(series):
    """Return a series' values and its warnings."""

    def read(text, **keys):
        with reading([], "scenario.yaml") as warnings:
            return list(series(text, **keys).values), " ".join(warnings)

    return read


@pytest.mark.parametrize(
    ("title", "header", "cell", "unit", "factor"),
    [
        ("", "W_ac", "2", "W", 0.001),
        ("", "Energy Wh (L1)", "2", "Wh", 0.004),
        ("", "Мощность (МВт)", "2", "МВт", 1000),
        ("", "Verdi;Enhet", "2;kWh", "kWh", 4),
        ("", "Kind;Value", "Import (Wh);2", "Wh", 0.004),
        ("Values in Wh per step\n", "Value", "2", "Wh", 0.004),
        (";MW\n", "Value", "2", "MW", 1000),
    ],
)
def test_a_conversion_by_hand_is_not_done_twice(warned, title, header, cell, unit, factor):
    text = quarters(header, [cell] * 2, title)
    values, warnings = warned(text, scale=factor)
    assert values == pytest.approx([2 * factor] * 2)
    assert f"`unit: {unit}`" in warnings
    with pytest.raises(InputError, match=f"`unit: {unit}`.*`scale: 3`"):
        warned(text, scale=3 * factor)
    assert warned(text, scale=3, unit=unit) == (pytest.approx([6 * factor] * 2), "")


@pytest.mark.parametrize(("header", "kw"), [("Load [W]", 0.006), ("kW_ac", 6)])
def test_a_scale_is_not_in_doubt_beside_an_obvious_unit_or_kw(warned, header, kw):
    assert warned(quarters(header, [2, 2]), scale=3) == (pytest.approx([kw, kw]), "")


def test_a_run_and_its_saved_copy_carry_the_readers_warning(scenario, write, tmp_path):
    demand = {"file": str(write(quarters("W_ac", [2000, 3000]))), "scale": 0.001}
    file = scenario(plain_ders([9], [0.1]), utilities=[{"id": "town", "demand_kw": demand}])
    for result in (first := run(file), run(load_result(first.save(tmp_path / "out")).scenario)):
        assert result.prices.demand_kw.tolist() == [2, 3]
        assert any("applied once" in text for text in result.warnings)


@pytest.mark.parametrize(
    "header", ["load w/o pv", "Load W/ EV", "AC load w PV", "Demand w. heat pumps", "Load N-W"]
)
def test_a_w_that_means_with_or_west_is_no_watt(warned, header):
    assert warned(quarters(header, [2, 2])) == ([2, 2], "")


@pytest.mark.parametrize("header", ["load_kw", "load"])
@pytest.mark.parametrize("code", ["VA", "MW"])
def test_a_code_of_a_place_is_no_unit(warned, header, code):
    rows = [f"{time};{one};2" for time in ("00:00", "00:15") for one in ("NE", "SE", code)]
    text = "\n".join([f"time;region;{header}", *rows])
    assert warned(text, where={"region": code}) == ([2, 2], "")


@pytest.mark.parametrize(("column", "kw"), [("wind", 2000), ("load", 2)])
def test_a_column_of_units_that_names_its_series(warned, column, kw):
    text = quarters("wind;load;unit_wind", ["2;2;MW"] * 2)
    assert warned(text, column=column) == ([kw, kw], "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (quarters("power w import", [2, 2]), "`unit: W`"),
        (quarters("v;u", ["2;GJ"] * 2), "GJ is not a unit"),
        ("a,b,v,ts\nx,y,2,1748822400\nx,y,2,1748823300\nx,y,2,1748824200", r"`time_columns: \[ts"),
    ],
)
def test_what_a_file_may_state_is_not_passed_over(series, text, words):
    with pytest.raises(InputError, match=words):
        series(text, column="v" if "v" in text else None)


SUN = np.sin(np.arange(12) * np.pi / 12).round(2)


@pytest.mark.parametrize(
    ("header", "values"),
    [("kWh", [0, 0.2, 0.5, 0.9]), ("kWh", np.tile(SUN.cumsum(), 3)), ("v", np.arange(30))],
)
def test_what_may_be_a_new_meter_gets_a_warning(warned, header, values):
    assert "`cumulative: true`" in warned(quarters(header, values))[1]
    assert not warned(quarters(header, values), cumulative=False)[1]


def test_a_load_that_also_falls_gets_none_and_a_named_register_stops(warned):
    assert not warned(quarters("kWh", np.tile(SUN, 3)))[1]
    with pytest.raises(InputError, match="`cumulative: true`"):
        warned(quarters("Zählerstand kWh", [0, 0.2, 0.5]))


@pytest.mark.parametrize(("header", "prefix"), [("Meter ID", ""), ("house", ""), ("x", "M")])
def test_numbered_meters_are_no_hours(series, header, prefix):
    rows = [f"2025-01-{day},{prefix}{n},{n % 5}" for day in (13, 14) for n in range(1, 25)]
    text = "\n".join([f"date,{header},load_kw", *rows])
    with pytest.raises(InputError, match=rf"`where.*`time_columns: \[date, {header}\]`"):
        series(text, column="load_kw")
    assert series(text, column="load_kw", time_columns=["date", header]).minutes == 60


@pytest.mark.parametrize("label", ["Nor#h", "north", ""])
@pytest.mark.parametrize(("timed", "row"), [(True, 0), (True, 10), (False, 4)])
def test_a_mistyped_label_gets_a_warning(warned, label, timed, row):
    rows = [[f"2025-06-02 0{h}:00", zone, "2"] for h in range(6) for zone in ("North", "South")]
    rows.append([rows[0][0], "Island", "1"])  # rare, but North has that time

    def text():
        return "\n".join(",".join(r[not timed :]) for r in [["time", "zone", "kW"], *rows])

    assert not timed or not warned(text(), where={"zone": "North"})[1]
    rows[row][1] = label
    assert f"line {row + 2}, column zone" in warned(text(), where={"zone": "North"})[1]
