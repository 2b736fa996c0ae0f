import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markets import plain_ders
from typer.testing import CliRunner

from dermarket.runs import InputError, load_scenario
from dermarket.runs.cli import app
from dermarket.runs.readers import frames
from dermarket.runs.readers.series import PriceFile, Series, SeriesFile
from dermarket.runs.scenarios.timeline import Periods, plan_timeline


def table(times, values=None, header="time,load"):
    values = range(1, len(times) + 1) if values is None else values
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))])


def hours(*numbers, day="2026-01-05"):
    return [f"{day} {number:02}:00" for number in numbers]


def sampled(series, **periods):
    return list(plan_timeline(Periods(**periods), [series]).sample(series))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.000"),
        ("Zeit", "%d.%m.%y %H:%M"),
        ("when", "%Y/%m/%d %H:%M"),
        ("", "%Y-%m-%d %H:%M"),
        ("time", "%d/%m/%Y %H:%M"),
        ("time", "%m/%d/%Y %I:%M %p"),
        ("time", "%a %d %b %Y %H:%M"),
        ("time", '"%B %d, %Y %H:%M"'),
        ("Date,Time", "%d/%m/%Y,%H:%M"),
    ],
)
def test_times_in_any_usual_form(series, header, form):
    times = pd.date_range("2026-02-01 23:00", periods=3, freq="h")  # only one order has no gap
    found = series(table(times.strftime(form), header=f"{header},load"))
    assert (found.start, found.minutes, list(found.values)) == (times[0], 60, [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "keys", "start"),
    [
        (table([46027, 46027.04167]), {}, "2026-01-05 00:00"),
        (table([1767571200, 1767574800]), {}, "2026-01-05 00:00Z"),
        (table(hours(1, 0), [2, 1]), {}, "2026-01-05 00:00"),
        (table(hours(23, 24)), {"time_marks": "end"}, "2026-01-05 22:00"),
        (table(hours(1, 2), header="Hour ending,load"), {}, "2026-01-05 00:00"),
        (table(hours(1, 2), header="Time (UTC+1),load"), {}, "2026-01-05 00:00Z"),
        (table([f"{t}-05:00" for t in hours(1, 2, 3)]), {}, "2026-01-05 06:00Z"),
        (table([f"2026-01-05 0{n}:00-0{n + 1}:00" for n in (1, 2, 3)]), {}, "2026-01-05 01:00"),
        (table([f"2026-01-05 0{n}:00 - 0{n}:59" for n in (1, 2, 3)]), {}, "2026-01-05 01:00"),
        (table(hours(0, 1, day="01/02/2026")), {"date_order": "day_first"}, "2026-02-01 00:00"),
    ],
)
def test_the_first_interval(series, text, keys, start):
    found = series(text, **keys)
    assert (found.start, found.minutes) == (pd.Timestamp(start), 60)
    assert list(found.values[:2]) == [1, 2]


@pytest.mark.parametrize("zone", ["Europe/Dublin", "Australia/Sydney"])
@pytest.mark.parametrize("marks", ["start", "end", "end in the old time", "newest first"])
def test_local_times_across_both_changes_have_every_interval_once(series, zone, marks):
    utc = pd.date_range("2025-03-29", "2025-10-27", freq="h", tz="UTC")
    local = utc.tz_convert(zone).tz_localize(None)
    labels = local[1:] if marks == "end" else local[:-1] + pd.Timedelta(hours=int("old" in marks))
    values = np.arange(len(labels))
    way = -1 if marks == "newest first" else 1
    keys = {"timezone": zone, "time_marks": "end" if "end" in marks else None}
    found = series(table(labels[::way].astype(str), values[::way]), **keys)
    assert (found.start, found.minutes) == (utc[0], 60)
    np.testing.assert_array_equal(found.values, values)


def test_a_day_of_23_hours_keeps_its_energy(series):
    text = table(["2026-03-28", "2026-03-29", "2026-03-30"], [24, 46, 72], "date,load_kwh")
    assert sampled(series(text, timezone="Europe/Rome")) == [1] * 24 + [2] * 23 + [3] * 24


def test_ranges_may_change_their_length(series):
    edges = ["00:00", "01:00", "02:00", "02:15", "02:30", "02:45", "03:00"]
    times = [f"2026-01-05 {a} - 2026-01-05 {edges[n + 1]}" for n, a in enumerate(edges[:-1])]
    assert sampled(series(table(times, header="time,kWh")), minutes=60) == [1, 2, 18]


def test_times_of_day_give_the_step(series):
    found = series(table(["00:00", "00:30", "01:00", "01:30"]))
    assert plan_timeline(Periods(), [found]) == (4, 30, None)
    assert sampled(found, minutes=60, start="2026-01-05 01:00") == [3.5]


@pytest.mark.parametrize(
    ("header", "keys", "kw"),
    [
        ("load", {}, 1),
        ("load", {"unit": "MWh", "scale": 0.5}, 2000),
        ("load_w", {}, 1e-3),
        ("pv_w", {}, 1),  # faces west
        ("turbine 3 MW", {}, 1),
        ("load_wp", {}, 1),
        ("Load in MW", {"unit": "mw"}, 1e3),
        ("load_mw_north", {}, 1e3),
        ("LoadMW", {}, 1e3),
        ("Load (MW net)", {}, 1e3),
        ("Load (MWh/h)", {}, 1e3),
        ("Load [GW]", {}, 1e6),
        ("Energy (kWh)", {}, 4),
        ("Sun [W/m2]", {"unit": "W/m2", "scale": 0.001}, 0.001),
        ("Output [%]", {}, 0.01),
        ("Price (ct/kWh)", {"kind": PriceFile}, 0.01),
        ("price_eur_per_mwh", {"kind": PriceFile}, 0.001),
        ("price", {"kind": PriceFile, "unit": "$/MWh"}, 0.001),
    ],
)
def test_units(series, header, keys, kw):
    text = table(["2026-01-05 00:00", "2026-01-05 00:15"], header=f"time,{header}")
    assert list(series(text, **keys).values) == pytest.approx([kw, 2 * kw])


@pytest.mark.parametrize(
    "text",
    [
        table(hours(0, 1), ["1,MW", "2,MW"], "time,value,unit"),
        "Meter,12\nUnit,MW\n" + table(hours(0, 1)),
        "Load in MW\n" + table(hours(0, 1)) + "\nAverage,1.5",
        "Load in MW\n" + table(hours(0, 1), [1000, 2000], "time,load_kw"),
        "Site,North\nYear,2026\n\nperiod,load_mw\n0,1\n1,2",
        "period,7\n0,1000\n1,2000",
    ],
)
def test_what_stands_around_the_numbers(series, text):
    assert list(series(text).values) == [1000, 2000]


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (table(hours(0, 1, 3)), {}, "no value for 2026-01-05T02:00.*`fill`.*`timezone`"),
        (table(hours(0, 1, 2), [1, "n/a", 3]), {}, r"01:00:00 \(line 3\).*`fill`"),
        (table(hours(0, 1, 2), [1, 2, ""]), {"fill": "linear"}, "line 4.*periods block"),
        ("load\n1\n\n3", {}, "no value for period 1"),
        ("load\n#DIV/0!\n2\n3", {}, "line 2.*#DIV/0!"),
        ("slot,load\nlundi 00h00,1\nlundi 00h15,2", {}, "line 2.*not a time"),
        ("load\n1\n2\n\nn/a", {}, "no value for period 2"),
        ("1\n2\n3", {}, "no header"),
        (table(hours(0, 1), [1, "1O"]), {"fill": "zero"}, "line 3.*'1O'"),
        (table(hours(0, 1), [1, -2]), {}, "line 3.*at least 0"),
        (table(hours(0, 1, 1)), {}, "line 4.*already on line 3.*`timezone`"),
        (table([*hours(0, 1, 2), "2026-01-05 02:20"]), {}, "line 5.*usual step is 60"),
        (table([*hours(0, 1), "soon"]), {}, "line 4.*'soon' is not a time"),
        (table([*hours(0), "2026-02-30 00:00"]), {}, "line 3.*no date 2026-02-30"),
        (table([*hours(0), "2026-01-05 01:00Z"]), {}, "line 3.*offset"),
        (table(hours(0, 1, day="01/02/2026")), {}, "line 2.*`date_order`"),
        (table(["01/01/2026", "02/01/2026", "03/01/2026"]), {}, "line 3.*`date_order`"),
        (table(hours(1, 2, 3, day="2026-03-29")), {"timezone": "Europe/Rome"}, "does not exist"),
        (table(["06:00", "07:00"]), {}, "start at 00:00"),
        ("load_kwh\n1\n2", {}, "energy.*time column"),
        ("load\n1\n2", {"timezone": "UTC"}, "no column holds times"),
        ("load\n1\n2", {"unit": "furlong"}, "furlong is not a unit"),
        ("spot price\n1\n2", {"unit": "kW"}, "holds prices"),
        ("load_kw\nMW\n1\n2", {}, "states kw, but also MW"),
    ],
)
def test_a_doubtful_series_is_refused(series, text, keys, words):
    with pytest.raises(InputError, match=words):
        sampled(series(text, **keys))


@pytest.mark.parametrize(
    ("fill", "expected"),
    [("linear", [1, 2, 4, 6, 8]), ("previous", [1, 2, 2, 2, 8]), ("zero", [1, 2, 0, 0, 8])],
)
def test_fills(series, fill, expected):
    found = series(table(hours(0, 1, 2, 4), [1, 2, "-", 8]), fill=fill)
    assert sampled(found) == expected
    assert f"2 missing, filled ({fill})" in found.describe()


def test_a_gap_outside_the_run_is_only_reported(series):
    found = series(table(hours(0, 1, 3)))
    assert sampled(found, count=2) == [1, 2]
    assert "1 missing, first at 2026-01-05T02:00" in found.describe()


@pytest.mark.parametrize("count", [None, 2])
def test_series_of_different_days_are_refused(series, count):
    both = [series(table(hours(0, 1, day=day))) for day in ("2026-01-05", "2019-01-05")]
    with pytest.raises(InputError, match=r"(?s)do not overlap.*2019-01-05"):
        plan_timeline(Periods(count=count), both)


def test_periods_keep_to_the_steps_of_the_first_coarsest_series(series):
    load = series(table(hours(0, 1, 2, 3)))
    sun = series(table([f"2026-01-05 0{n}:10" for n in range(4)], [0, 6, 12, 18]))
    timeline = plan_timeline(Periods(), [load, sun])
    assert list(timeline.sample(load)) == [2, 3, 4]
    assert list(timeline.sample(sun)) == pytest.approx([5, 11, 17])


@given(
    st.lists(st.floats(0, 1e6), min_size=4, max_size=20),
    st.integers(20, 90),
    st.integers(1, 60),
    st.integers(0, 19),
)
def test_resampling_equals_the_mean_over_minutes(values, step, minutes, offset):
    start = pd.Timestamp("2026-01-05")
    periods = {"minutes": minutes, "start": start + pd.Timedelta(minutes=offset)}
    found = sampled(Series("s", np.array(values), start, step), **periods)
    by_minute = np.repeat(values, step)[offset:]
    whole = by_minute[: len(by_minute) // minutes * minutes].reshape(-1, minutes)
    np.testing.assert_allclose(found, whole.mean(axis=1), rtol=1e-9, atol=1e-6)


def test_a_profiles_file_is_parsed_once_and_takes_settings(scenario, write, monkeypatch):
    parsed, split = [], frames.split_text
    monkeypatch.setattr(frames, "split_text", lambda *a: parsed.append(a[0].name) or split(*a))
    write(table(hours(0, 1, 3), ["0,1", "0.2,1", "0.6,1"], "time,1,2"), "p.csv")
    ders = plain_ders([1, 1], [1, 1], profile=["1", "2"])
    files = [{"file": "p.csv", "fill": "linear", "timezone": "UTC"}]
    setup = load_scenario(scenario(ders, profiles="p.csv", files=files)).setup
    assert parsed.count("p.csv") == 1
    assert list(setup.ders.available_kw(2)) == pytest.approx([0.4, 1])


def test_check_says_what_it_understood(scenario, write):
    write("Report\nZeit;Last [MWh]\n05.01.2026 00:00;0,5\n05.01.2026 00:30;-\n05.01.2026 01:00;1")
    demand = {"file": "in.csv", "timezone": "Europe/Berlin", "fill": "previous"}
    output = CliRunner().invoke(app, ["check", str(scenario(demand_kw=demand))]).output
    assert (
        "in.csv, column Last [MWh]: 3 values of 30 min from 2026-01-05T00:00:00+01:00 to "
        "2026-01-05T01:30:00+01:00; 1000 to 2000\n  MWh per interval, converted to kW; zone "
        "Europe/Berlin; semicolons; header on line 2; decimal comma; 1 missing, filled"
    ) in output


@pytest.mark.parametrize(
    ("header", "kind", "value"),
    [
        ("LMP ($/MWHr)", PriceFile, 0.002),
        ("Price (€/MWhe)", PriceFile, 0.002),
        ('"Preis (ct/kWh, netto)"', PriceFile, 0.02),
        ("Price (cents per kWh excl. VAT)", PriceFile, 0.02),
        ("Load (MWe)", SeriesFile, 2000),
        ("Last (MWel netto)", SeriesFile, 2000),
        ("Load (megawatts)", SeriesFile, 2000),
        ("Usage (kWhr)", SeriesFile, 8),
        ("Usage (kilowatt-hours)", SeriesFile, 8),
        ("Load (WE)", SeriesFile, 2),
        ("Meter 1 kWh", SeriesFile, 8),
        ("bus_12_mw", SeriesFile, 2000),
        ("Load (M W)", SeriesFile, 2000),
        ("energy_wh_import", SeriesFile, 0.008),
        ("Turbine (100 kW)", SeriesFile, 2),
        ("Load (100 kW)", SeriesFile, None),
        ("Load (kW x 1000)", SeriesFile, None),
        ("Load (kWh/day)", SeriesFile, None),
        ("Load_MWth", SeriesFile, None),
        ("Load (1000 kW)", SeriesFile, None),
        ("Load (thousands of kWh)", SeriesFile, None),
        ("Load (MWth)", SeriesFile, None),
    ],
)
def test_an_unusual_unit_is_converted_or_refused(series, header, kind, value):
    text = table(["2026-01-05 00:00", "2026-01-05 00:15"], [2, 2], f"time,{header}")
    if value is None:
        with pytest.raises(InputError, match="is not a unit such as"):
            series(text, kind)
    else:
        assert list(series(text, kind).values) == pytest.approx([value] * 2)


@pytest.mark.parametrize("foot", [",18", "Average,6", "Total,18\nMax,7", "Min,5\nPeak,7"])
def test_a_summary_under_numbered_rows_is_no_period(series, foot):
    assert list(series(f"hour,load\n1,5\n2,6\n3,7\n{foot}").values) == [5, 6, 7]


def test_a_last_row_that_may_be_a_summary_is_refused(series):
    with pytest.raises(InputError, match="line 5, column hour: unlike those above"):
        series("hour,load\n1,5\n2,6\n3,7\nSnitt,6")
    values = [1, 2, 3, 4, 5, 6, 21]
    with pytest.raises(InputError, match="line 8, column load: this is the sum"):
        series("\n".join(["load", *map(str, values)]))
    assert list(series(table(range(7), values, "period,load")).values) == values
    assert list(series("load\n10\n20\n30").values) == [10, 20, 30]


@pytest.mark.parametrize(
    ("header", "times", "start", "minutes"),
    [
        ("Year,Month,Day,Hour,Minute", ["2026,1,5,23,45", "2026,1,6,0,0"], "2026-01-05 23:45", 15),
        ("Day,Month,Year,Time", ["5,1,2026,10:00", "5,1,2026,10:30"], "2026-01-05 10:00", 30),
        ("Year,Month,Day", ["2026,1,31", "2026,2,1"], "2026-01-31", 1440),
        ("Date,Hour", ["2026-01-05,23", "2026-01-06,0"], "2026-01-05 23:00", 60),
        ("Date,Hour", ["2026-01-05,24", "2026-01-06,1"], "2026-01-05 23:00", 60),
        ("Month,Day,Hour,Minute", ["1,5,0,0", "1,5,0,15"], None, 15),
        ("Year,Month,Day,Hour,Min", ["2026,Jan,5,0,0", "2026,Jan,5,0,15"], "2026-01-05", 15),
        ("Year,Month,Day", ["2026.0,1.0,31.0", "2026.0,2.0,1.0"], "2026-01-31", 1440),
        ("OperDay,HourEnding", ["2026-01-05,01:00", "2026-01-05,02:00"], "2026-01-05", 60),
        ("Date,HE", ["2026-01-05,1", "2026-01-05,2"], "2026-01-05", 60),
        ("Date,Hour (UTC)", ["2026-01-05,1", "2026-01-05,2"], "2026-01-05 01:00Z", 60),
        ("Time (min)", [0, 15], None, 15),
        ("minute", [0, 5], None, 5),
        ("hour", [0, 0.25], None, 15),
        ("hour", [1, 2], None, None),
    ],
)
def test_times_as_columns_of_numbers(series, header, times, start, minutes):
    found = series(table(times, header=f"{header},load"))
    assert (found.start, found.minutes) == (start and pd.Timestamp(start), minutes)
    assert list(found.values) == [1, 2]


def test_a_workbook_with_dates_and_times_in_two_columns(series):
    times = pd.date_range("2026-01-05 23:30", periods=4, freq="15min")
    rows = [[t.date(), t.time(), number] for number, t in enumerate(times)]
    found = series({"Load": [["Date", "Time", "Load"], *rows]})
    assert (found.start, found.minutes, list(found.values)) == (times[0], 15, [0, 1, 2, 3])


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_hours_that_are_counted_through_a_change_of_the_clocks(series, day, count):
    text = table([f"{day},{hour}" for hour in range(1, count + 1)], header="Date,Hour,load")
    found = series(text, timezone="Europe/Rome")
    assert found.start == pd.Timestamp(day, tz="Europe/Rome")
    assert list(found.values) == list(range(1, count + 1))


def test_summaries_are_known_by_their_figures_and_a_profile_is_no_counter(series):
    assert list(series("hour,load\n0-1,5\n1-2,8\nTotal,13\nAverage,6.5").values) == [5, 8]
    assert list(series("case,load\nbase,5\nlow,3\npeak,9").values) == [5, 3, 9]
    assert list(series("pv,wind\n0,1\n1,2\n0.8,3", column="wind").values) == [1, 2, 3]


@pytest.mark.parametrize("start", [20240305, "20240305", 2024])
def test_a_start_that_is_a_number_is_refused(scenario, start):
    with pytest.raises(InputError, match=r"periods\.start: .* is not a time"):
        load_scenario(scenario(periods={"start": start}))


def test_a_column_without_its_unit_is_not_ignored(scenario):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [1], "limit": [10]}
    with pytest.raises(InputError, match="Did you mean limit_kw"):
        load_scenario(scenario(plain_ders([5], [0.05], bus="1"), lines=lines))


def test_the_hours_do_not_stand_in_for_an_empty_series(series):
    with pytest.raises(InputError, match="no column holds numbers"):
        series("hour,load\n1,\n2,")
