"""Synthetic files that give their times, headers and rows in many ways."""

import numpy as np
import pandas as pd
import pytest

from dermarket.runs import InputError, load_scenario, run
from dermarket.runs.readers.series import PriceFile
from dermarket.runs.scenarios.timeline import Periods, plan_timeline

DAY = "2025-01-13"


def rows(header, row, minutes=60, start=DAY, days=2):
    """Return a file in which the nth interval has the value n. `row` writes its time."""
    times = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min")
    period = (60 * times.hour + times.minute) // minutes + 1
    lines = [
        row.format(t=t, e=t + pd.Timedelta(minutes=minutes), p=p, z=p - 1, h=t.hour + 1,
                   m=t.minute + minutes, q=t.minute // minutes + 1,
                   serial=(t - pd.Timestamp("1899-12-30")).days, hm=100 * t.hour + t.minute)
        for t, p in zip(times, period, strict=True)
    ]  # fmt: skip
    return "\n".join([f"{header};kW", *(f"{line};{n}" for n, line in enumerate(lines))])


def on(start, found, **periods):
    return list(plan_timeline(Periods(start=start, **periods), [found]).sample(found))


@pytest.mark.parametrize(
    ("header", "row", "minutes", "keys"),
    [
        ("Date;Hours", "{t:%d-%m-%Y};{t:%H} - {e:%H}", 60, {}),
        ("Päivä;Tunti", "{t:%d.%m.%Y};{z}-{p}", 60, {}),
        ("Jour;Plage", "{t:%d/%m/%Y};{t:%Hh%M}-{e:%Hh%M}", 30, {}),
        ("Jour;Heure", "{t:%d/%m/%Y};{z}h-{p}h", 60, {}),
        ("Dato;Tid", "{t:%F};{t:%H.%M}", 15, {}),
        ("Data;Fascia", "{t:%F};{t:%H:%M}-{e:%H:%M}", 15, {}),
        ("Tid", "{t:%F} Kl. {t:%H}-{e:%H}", 60, {}),
        ("Tid", "{t:%d.%m.%Y} klo {t:%H:%M}", 60, {}),
        ("DATE;SETTLEMENT_PERIOD", "{t:%F};{p}", 30, {}),
        ("Fecha;Hora", "{t:%d/%m/%Y};{p}", 60, {}),
        ("Fecha;Hora", "{t:%d/%m/%Y};H{p:02}", 60, {}),
        ("日付;コマ", "{t:%Y/%m/%d};{p}", 30, {}),
        ("Doba;Kwadrans", "{t:%Y%m%d};{z}", 15, {}),
        ("Year;Month;Day;Period", "{t:%Y;%m;%d};{p}", 5, {}),
        ("Vuosi;Kuukausi;Päivä;Tunti", "{t:%Y;%m;%d};{p}", 60, {}),
        ("Día;Mes;Año;Reloj", "{t:%d;%m;%Y;%H:%M}", 60, {}),
        ("Date;Time", "{t:%F;%H%M}", 15, {}),
        ("Date;Hour", "{t:%F};{p:02}00", 60, {}),
        ("Date;Time", "{t:%F;%I %p}", 60, {}),
        ("Date;Hour", "{serial};{z}", 60, {}),
        ("Date;Time", "{serial};{t:%H:%M}", 30, {}),
        ("Date;Hour;Minute", "{t:%F};{h};{t:%M}", 15, {}),
        ("Year;Month;Day;Hour;Minute", "{t:%Y;%m;%d};{h};{m}", 15, {}),
        ("Year;Month;Day;Hour;Minute", "{t:%Y;%m;%d};{h};{m}", 60, {}),
        ("Date;Hour;Minute", "{t:%F};{h};{e:%M}", 15, {}),
        ("Date;Time", "{t:%F};{p:02}:00", 60, {}),
        ("Date;Time", "{t:%F};{e:%H:%M}", 30, {}),
        ("D;U;K", "{t:%F};{h};{q}", 15, {"time_columns": ["D", "U", "K"]}),
        ("D;U;M", "{t:%F;%H;%M}", 15, {"time_columns": ["D", "U", "M"]}),
        ("Aika", "{t:%Y%m%d%H}", 60, {"time_format": "%Y%m%d%H"}),
        (
            "a;b",
            "{t:%Y年%m月%d日};{p}",
            30,
            {"time_columns": [1, 2], "time_format": "%Y年%m月%d日"},
        ),
        ("a;b", "{t:%y%j};{hm}", 15, {"time_columns": ["a", "b"], "time_format": "%y%j %H%M"}),
        ("Tid", "{t:%F} fra {t:%H} til {e:%H}", 240, {"time_format": "%Y-%m-%d fra %H til %H"}),
    ],
)
def test_a_date_beside_a_time_of_day_in_any_form(series, header, row, minutes, keys):
    found = series(rows(header, row, minutes), **keys)
    assert (found.start, found.minutes) == (pd.Timestamp(DAY), minutes)
    assert list(found.values) == list(range(2 * 1440 // minutes))


@pytest.mark.parametrize(("first", "count"), [("2025-03-29", 46), ("2025-10-25", 50)])
def test_periods_are_counted_through_a_change_of_the_clocks(series, first, count):
    days = pd.date_range(first, periods=3).strftime("%F")
    keys = [f"{d},{p + 1}" for d, n in zip(days, [48, count, 48], strict=True) for p in range(n)]
    text = "\n".join(["Day,SP,kW", *(f"{key},{n}" for n, key in enumerate(keys))])
    found = series(text, timezone="Europe/London")
    assert (found.start, found.minutes) == (pd.Timestamp(first, tz="Europe/London"), 30)
    assert list(found.values) == list(range(len(keys)))


def test_the_periods_of_part_of_a_day_need_their_length(series):
    text = "Date,SP,kW\n" + "".join(f"{DAY},{p},{p}\n" for p in (3, 4, 5))
    with pytest.raises(InputError, match=r"`time_columns: \[Date, SP\]`"):
        series(text, column="kW")
    with pytest.raises(InputError, match="`step_minutes`"):
        series(text, time_columns=["Date", "SP"])
    found = series(text, time_columns=["Date", "SP"], step_minutes=30)
    assert (found.start, found.minutes) == (pd.Timestamp(f"{DAY} 01:00"), 30)


def test_a_column_that_the_scenario_names_counts_no_periods(series):
    found = series(rows("Date;Meter", "{t:%F};{p}"), where={"Meter": "3"})
    assert (found.minutes, list(found.values)) == (1440, [2, 26])


@pytest.mark.parametrize(
    "row",
    [
        "{t:%Y年%m月%d日%H時}",
        "{t:%Y%m%d%H}",
        "{t:%d} tammikuuta {t:%Y %H}",
        "{t:%s}",
        "{t:%F} h{z}",
    ],
)
def test_a_column_of_times_is_never_passed_over(series, row):
    with pytest.raises(InputError, match="`time_format`"):
        series(rows("Aika", row), column="kW")
    assert series(rows("Aika", row), column="kW", time_columns=[]).minutes is None


@pytest.mark.parametrize(
    ("header", "row"), [("Year;DOY;HR", "{t:%Y;%j;%H}"), ("Pvm;Tunti", "{serial};{p}")]
)
def test_an_unread_calendar_stops_a_run_with_dates(series, header, row):
    found = series(rows(header, row), column="kW")
    assert on(None, found) == list(range(48))
    with pytest.raises(InputError, match="look like a calendar"):
        on("2025-01-14", found)


def test_a_zone_after_a_time_of_day(series):
    assert series(rows("Date;Time", "{t:%F;%R} UTC")).start == pd.Timestamp(DAY, tz="UTC")


def test_an_unread_date_beside_times_of_day_stops_the_run(series):
    with pytest.raises(InputError, match=r"`time_columns: \[Pvm\]`"):
        series(rows("Pvm;Klo", "{t:%Y年%m月%d日;%H:%M}"))


def test_rows_that_are_numbered_as_hours_are_no_shorter_periods(series):
    text = "hour,kW\n1,4\n2,8"
    with pytest.raises(InputError, match="`step_minutes: 60`"):
        on(None, series(text), minutes=30)
    assert on(None, series(text, step_minutes=60), minutes=30) == [4, 4, 8, 8]
    assert on(None, series(text, time_columns=[]), minutes=30) == [4, 8]


@pytest.mark.parametrize(
    ("title", "header", "row", "utc"),
    [
        ("", "HourUTC", "", "00:00"),
        ("", "GMTTIME", "", "00:00"),
        ("", "Time (-03:00)", "", "03:00"),
        ("", "Time America/Chicago", "", "06:00"),
        ("", "Time (GMT/BST)", "", "00:00"),
        ("All times in UTC-2\n", "Time", "", "02:00"),
        ("Aikavyöhyke;Europe/London\n", "Time", "", "00:00"),
        ("Downloaded 2025-02-01 12:00 UTC\n", "Time", "", "-01:00"),
        ("", "Time;Vyöhyke", ";UTC", "00:00"),
        ("", "Time;UTC offset", ";-3.5", "03:30"),
        ("", "Time;Region", ";EST", "-01:00"),
    ],
)
def test_a_zone_is_found_wherever_it_is_stated(series, title, header, row, utc):
    found = series(title + rows(header, "{t:%F %R}" + row), timezone="Europe/Oslo")
    assert found.start == pd.Timestamp(DAY, tz="UTC") + pd.Timedelta(f"{utc}:00")


def test_a_zone_without_a_single_meaning_needs_a_setting(series):
    text = rows("Time (EST)", "{t:%F %R}")
    with pytest.raises(InputError, match="in EST, but `timezone` is Europe/Oslo"):
        series(text, timezone="Europe/Oslo")
    with pytest.raises(InputError, match=r"in EST.*`timezone`"):
        plan_timeline(Periods(), [series(text), series(rows("Time", "{t:%F %R}"))])
    assert series(text, timezone="America/New_York").start == pd.Timestamp(f"{DAY} 05:00Z")


def test_a_header_gives_the_order_of_day_and_month(series):
    text = rows("Date (MM/DD/YYYY)", "{t:%m/%d/%Y %R}", start="2025-01-02", days=1)
    assert series(text).start == pd.Timestamp("2025-01-02")


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("Month;Day;Hour", "{t:%m;%d;%H}", {}),
        ("Month;Day;Hour", "{t:%b;%d};{h}", {}),
        ("Mois;Jour;Heure", "{t:%m;%d};{h}", {}),
        ("Dag;Maand;Uur", "{t:%d;%m;%H}", {}),
        ("Date/Time", "{t:%m/%d}  {h:02}:00:00", {}),
        ("Time stamp", "{t:%b %d, %I:%M %p}", {}),
        ("Tag;Zeit", "{t:%d.%m.;%H:%M}", {}),
        ("time", "{t:%F %R}", {"typical_year": True}),
        ("x", "{t:%m%d%H}", {"time_format": "%m%d%H"}),
    ],
)
def test_a_typical_year_is_placed_by_month_and_day(series, header, row, keys):
    found = series(rows(header, row, start="2019-02-20", days=12), **keys)
    assert on("2025-03-01 06:00", found, count=2) == [9 * 24 + 6, 9 * 24 + 7]
    assert on("2024-02-28", found, count=49)[::24] == [8 * 24, 8 * 24, 9 * 24]
    assert on(None, found) == list(range(12 * 24))
    with pytest.raises(InputError, match=r"do not overlap.*"):
        on("2025-06-02", found)


def test_a_typical_year_comes_round_and_keeps_standard_time(series):
    days = pd.date_range("2019-01-01", periods=8760, freq="h")
    years = np.array([2011, 2007, 2015] * 4)[days.month - 1]
    lines = [f"{y}{t:%m%d:%H%M},{n}" for n, (y, t) in enumerate(zip(years, days, strict=True))]
    found = series("\n".join(["time(UTC),kW", *lines]))
    assert on("2025-12-31 23:00Z", found, count=2) == [8759, 0]
    assert on("2025-01-02 03:00+02:00", found, count=1) == [25]
    text = "\n".join(["hour,kW", *(f"{n},{n}" for n in range(8760))])
    with pytest.raises(InputError, match="`typical_year: true`"):
        on("2025-07-01", series(text), count=1)
    local = series(rows("time", "{t:%F %R}", start="2025-07-01"), timezone="Europe/Rome")
    year = series(text, typical_year=True)
    assert plan_timeline(Periods(), [local, year]).sample(year)[0] == 181 * 24 - 1


def test_a_missing_day_without_a_year_is_a_gap(series):
    lines = rows("Month;Day;Hour", "{t:%m;%d;%H}", days=3).splitlines()
    with pytest.raises(InputError, match="no value for 14 January 00:00"):
        on(None, series("\n".join(lines[:25] + lines[49:])))


def test_typical_years_that_begin_apart_need_a_start(series):
    both = [series(rows("Month;Day;Hour", "{t:%m;%d;%H}", start=s)) for s in (DAY, "2025-01-14")]
    with pytest.raises(InputError, match=r"periods\.start"):
        plan_timeline(Periods(), both)


def days_in_rows(names, before="Giorno", cells="{day}"):
    lines = [
        ";".join(
            [cells.format(day=f"{13 + day}/01/2025"), *map(str, range(day * 24, day * 24 + 24))]
        )
        for day in range(2)
    ]
    return "\n".join([";".join([before, *names]), *lines])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (days_in_rows(f"{h:02}:00-{h + 1:02}:00" for h in range(24)), {}),
        (days_in_rows(f"{h}-{h + 1}" for h in range(24)), {}),
        (days_in_rows(f"{h}:00" for h in range(24)), {}),
        (days_in_rows(f"{(h + 1) % 24:02}:00" for h in range(24)), {}),
        (days_in_rows(f"H{h + 1}" for h in range(24)), {"day_per_row": True}),
        (days_in_rows(str(h + 1) for h in range(24)), {"day_per_row": True}),
        (
            "Report\n"
            + days_in_rows((f"{h}:00" for h in range(24)), "Meter;Day;Sum;U", "a;{day};9;kW")
            + "\nb;13/01/2025;1;kW"
            + ";5" * 24,
            {"where": {"Meter": "a"}},
        ),
    ],
)
def test_one_day_in_each_row(series, text, keys):
    found = series(text, **keys)
    assert (found.start, found.minutes) == (pd.Timestamp(DAY), 60)
    assert list(found.values) == list(range(48))


@pytest.mark.parametrize("name", ["H{}", "{}"])
def test_numbered_columns_name_the_setting(series, name):
    with pytest.raises(InputError, match="`day_per_row: true`"):
        series(days_in_rows(name.format(h + 1) for h in range(24)))


def registers(day, night):
    cells = [("Day", day), ("Night", night), ("Export", [9] * 4)]
    lines = [
        f"{DAY} 0{h}:00,{label},{values[h]}"
        for h in range(4)
        for label, values in cells
        if values[h] is not None
    ]
    return "\n".join(["From,Register,kWh", *lines])


@pytest.mark.parametrize(
    ("day", "night", "total"),
    [
        ([None, None, 3, 4], [1, 2, None, None], [1, 2, 3, 4]),
        (["", "", 3, 4], [1, 2, "", ""], [1, 2, 3, 4]),
        ([0, 1, 3, 4], [1, 1, 0, 0], [1, 2, 3, 4]),
        ([0, None, 3, 4], [1, 1, 0, 0], [1, np.nan, 3, 4]),
    ],
)
def test_a_list_in_where_adds_up_its_labels(series, day, night, total):
    found = series(registers(day, night), where={"Register": ["Day", "night"]})
    np.testing.assert_array_equal(found.values, total)


def test_a_label_is_the_same_however_it_is_spaced(series):
    text = f"time,Kind,kW\n{DAY} 00:00,Day\xa0rate,1\n{DAY} 01:00,Day rate,2"
    assert list(series(text, where={"Kind": "Day rate"}).values) == [1, 2]


def test_a_total_under_numbered_periods(series):
    assert len(series(rows("Date;SP", "{t:%F};{p}") + "\nTotal;600;1128").values) == 48


def test_where_adds_no_prices_and_takes_no_times(series):
    text = registers([1] * 4, [2] * 4)
    with pytest.raises(InputError, match="already on line"):
        series(text.replace("kWh", "price"), PriceFile, where={"Register": ["Day", "Night"]})
    with pytest.raises(InputError, match=r"cannot take the time column 'From'.*periods\.start"):
        series(text, where={"From": DAY})


STACKED = f""",Roof,Roof,Barn
,Energy,Power,Power
,Analog,Analog,Analog
YYYY-MM-DD hh:mm,[Wh],[W],[MW]
{DAY} 00:00,1,2000,3
{DAY} 01:00,1,2000,3"""
DETAILS = f"Kind,Power,\nMeter,12,\nFrom,{DAY},\n,,\nWhen,Id,Use\n{DAY} 00:00,7,2\n{DAY} 01:00,7,2"


@pytest.mark.parametrize(
    ("text", "keys", "kw"),
    [
        (STACKED, {"column": "Energy"}, 0.001),
        (STACKED, {"column": "Roof Power"}, 2),
        (STACKED, {"column": "Barn"}, 3000),
        (STACKED, {"column": "Barn - Power", "header_row": 2}, 3000),
        (DETAILS, {"column": "Use"}, 2),
        (DETAILS, {"column": "Use", "header_row": 5}, 2),
        ("a,b\n1,5\n\nn,Use\n1,2\n2,2", {"column": "Use"}, 2),
        ("a,b\n1,5\n\nperiod,7\n1,2\n2,2", {"column": "7", "header_row": 4}, 2),
    ],
)
def test_the_header_is_the_row_that_names_the_column(series, text, keys, kw):
    assert list(series(text, **keys).values) == pytest.approx([kw, kw])


def test_a_name_that_fits_two_columns_of_a_stacked_header(series):
    with pytest.raises(InputError, match=r"Roof Power.*Barn Power"):
        series(STACKED, column="Power")


def test_the_settings_travel_with_a_result(write, tmp_path):
    write("id,capacity_kw,cost_per_kwh,profile\nx,1,1,\nid,capacity_kw,cost_per_kwh,profile\n"
          "a,50,0.1,sun", "ders.csv")  # fmt: skip
    write(
        "D,R,kWh\n" + "".join(f"2506020{h},{r},{h * h}\n" for h in range(4) for r in "ab"), "m.csv"
    )
    write("Day," + ",".join(f"H{h}" for h in range(24)) + "\n02.06." + ",0.5" * 24, "sun.csv")
    write("time,kW\nx,1\ny,1\nz,1", "plain.csv")
    path = write(
        "ders: ders.csv\nprofiles: {sun: {file: sun.csv, day_per_row: true}}\nutilities:\n"
        "- {id: u, demand_kw: {file: m.csv, cumulative: true, where: {R: [a, b]}}}\n"
        "- {id: v, demand_kw: {file: plain.csv, time_columns: []}}\n"
        "files:\n- {file: ders.csv, header_row: 3}\n"
        "- {file: m.csv, time_columns: D, time_format: '%y%m%d%H'}",
        "scenario.yaml",
    )
    saved = run(path).save(tmp_path / "out") / "scenario.yaml"
    setup = load_scenario(saved).setup
    assert [list(buyer.demand_kw) for buyer in setup.buyers] == [[2, 6, 10], [1, 1, 1]]
    assert list(setup.ders.available_kw(2)) == [25]
