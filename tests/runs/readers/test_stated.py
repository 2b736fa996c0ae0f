"""Units, meter readings, formats and summaries: what a file states is used or stops the run."""

import zipfile
from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from dermarket.runs import InputError
from dermarket.runs.readers.series import PriceFile, SeriesFile, read_series
from dermarket.runs.readers.tables import Column, read_table

COLUMNS = [
    Column("id", text=True, unique=True),
    Column("capacity_kw"),
    Column("cost_per_kwh"),
    Column("loss", default=0.0, maximum=1.0),
    Column("profile", text=True, default=""),
]
HEAD = ["id", "capacity_kw", "cost_per_kwh"]


def quarters(header, cells, title=""):
    times = pd.date_range("2025-06-02", periods=len(cells), freq="15min")
    return "\n".join([f"{title}time;{header}", *map("{};{}".format, times, cells)])


@pytest.mark.parametrize(
    ("title", "header", "cell", "keys", "kw"),
    [
        ("", "Energy Wh (L1)", "2", {}, 0.008),
        ("", "Wh_total", "2", {}, 0.008),
        ("", "EnergyWh", "2", {}, 0.008),
        ("", "W_ac", "2", {}, 0.002),
        ("", "Power W L1", "2", {}, 0.002),
        ("", "Watts L1", "2", {}, 0.002),
        ("", "Teho W", "2", {"unit": "W"}, 0.002),
        ("", "Output % net", "2", {}, 0.02),
        ("", "Расход, кВт·ч", "2", {}, 8),
        ("", "Yksikkö;Arvo", "kWh;2", {}, 8),
        ("", "Valor;Unidad;Estado", "2;MW;A", {}, 2000),
        ("", "a;u;b;v", "2;Wh;2;MW", {"column": "b"}, 2000),
        ("", "Last (kW);Status", "2;W", {}, 2),
        ("", "Kind;Value", "Import (kWh);2", {}, 8),
        ("", "Plant;Value", "PV 5 MW;2", {}, 2),
        ("Enhet;kWh\n", "Verdi", "2", {}, 8),
        ("Alle Werte in MWh je Viertelstunde\n", "Wert", "2", {}, 8000),
        ("Contracted power (MW): 6\n", "Value", "2", {}, 2),
        ("", "Import (low tariff)", "2", {"unit": "kWh"}, 8),
        ("", "Verbrauch Hochtarif", "2", {"unit": "kW"}, 2),
    ],
)
def test_a_unit_anywhere_in_or_beside_a_column(series, title, header, cell, keys, kw):
    found = series(quarters(header, [cell] * 2, title), **keys)
    assert list(found.values) == pytest.approx([kw, kw])


@pytest.mark.parametrize(
    ("header", "cell", "kind", "words"),
    [
        ("Teho W", "2", SeriesFile, "'W'.*`unit: W`"),
        ("teho_w", "2", SeriesFile, "'w'.*`unit: W`"),
        ("Arvo;Yksikkö", "2;W", SeriesFile, "'W'.*`unit: W`"),
        ("Arvo;Yksikkö", "2;m3", SeriesFile, "m3 is not a unit"),
        ("Q kvarh L1", "2", SeriesFile, "kvarh is not a unit"),
        ("Pris öre", "2", PriceFile, "'öre'.*`unit: ct/kWh`"),
        ("Arvo (kW);Yksikkö", "2;MW", SeriesFile, "states kW, but also MW"),
        ("Import (low tariff)", "2", SeriesFile, "set its `unit`"),
    ],
)
def test_a_unit_in_doubt_stops_the_run(series, header, cell, kind, words):
    with pytest.raises(InputError, match=words):
        series(quarters(header, [cell] * 2), kind)


def test_a_unit_that_a_title_only_mentions_is_asked_for(series):
    text = quarters("load", [2, 2], "Derived from MW data\n")
    with pytest.raises(InputError, match=r"mentions 'MW'.*`unit: "):
        series(text)
    assert list(series(text, unit="kW").values) == [2, 2]


@pytest.mark.parametrize("foot", ["Max,3", "Average,2", "Total,", "Min,1\nTotal,6"])
def test_a_summary_under_labelled_periods(series, foot):
    assert list(series(f"day,kW\nMon,1\nTue,2\nWed,3\n{foot}").values) == [1, 2, 3]


def test_one_odd_cell_does_not_hide_a_column_of_units(series):
    with pytest.raises(InputError, match="states kWh, but also kpl"):
        series(quarters("Arvo;Yksikkö", ["2;kWh", "2;kWh", "2;kpl"]))


def test_a_column_of_units_in_a_table_is_heeded(write):
    with pytest.raises(InputError, match="states MW"):
        read_table(write("id,capacity_kw,enhet,cost_per_kwh\na,1,MW,1"), COLUMNS)


@pytest.mark.parametrize(
    ("header", "readings"),
    [
        ("kWh", [5000, 5001, 5003]),
        ("Wh", 1000 + 125 * np.arange(8)),
        ("kWh", np.arange(96) // 2),
        ("kWh", np.arange(192) % 96),
        ("Stand", 9000 + np.arange(10)),
    ],
)
def test_meter_readings_are_not_taken_for_a_load(series, header, readings):
    with pytest.raises(InputError, match="`cumulative: true`"):
        series(quarters(header, readings))
    assert len(series(quarters(header, readings), cumulative=False).values) == len(readings)


@pytest.mark.parametrize(
    ("readings", "keys", "kw"),
    [
        ([50, 51, 53, 53], {}, [4, 8, 0]),
        ([50, 51, 53, 53], {"time_marks": "end"}, [4, 8, 0]),
        ([50, "", 54, 55], {}, [np.nan, np.nan, 4]),
        ([50, "", 54, 55], {"fill": "zero"}, [8, 8, 4]),
        (["", 51, 53, ""], {}, [np.nan, 8, np.nan]),
        ([50, 51, 0, 3], {"fill": "linear"}, [4, 8, 12]),
    ],
)
def test_the_power_between_readings(series, readings, keys, kw):
    found = series(quarters("kWh", readings), cumulative=True, **keys)
    assert found.start == pd.Timestamp("2025-06-02")
    np.testing.assert_array_equal(found.values, kw)


def test_readings_that_cannot_be_used(series):
    with pytest.raises(InputError, match=r"line 4.*falls to 0.*`fill`"):
        series(quarters("kWh", [50, 51, 0, 3]), cumulative=True)
    with pytest.raises(InputError, match="readings of energy"):
        series(quarters("kW", [50, 51]), cumulative=True)


@pytest.fixture
def book(write):
    def book(rows, formats=(), merged=()):
        path = write({"S": rows})
        book = load_workbook(path)
        for cell, form in dict(formats).items():
            book.active[cell].number_format = form
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(path)
        return path

    return book


@pytest.mark.parametrize(
    ("header", "cells", "formats", "values"),
    [
        ("sun (%)", [0.8, 0.6], ["0%", "0.0%"], [0.8, 0.6]),
        ("sun", [0.8, 0.6], ["0%", "General"], [0.8, 0.6]),
        ("sun (%)", [0.8, 60], ["0%", "General"], [0.8, 0.6]),
        ("sun", [0.8, "60%"], ["0%", "General"], [0.8, 0.6]),
        ("sun", [80, 60], ['0"%"', "0\\%"], [0.8, 0.6]),
        ("load", [1.5, 2], ['#,##0.0 "MW"'] * 2, [1500, 2000]),
        ("load (kW)", [1, 2], ['0 "MW"'] * 2, "states kW, but also MW"),
        ("load (kW)", [1, 2], ["0%"] * 2, "shown in percent"),
        ("load (MW)", [1500, 2000], ["0.0,"] * 2, "shows another number"),
    ],
)
def test_a_cell_s_format_states_its_unit(book, header, cells, formats, values):
    path = book([[header], *([cell] for cell in cells)], zip(["A2", "A3"], formats, strict=True))
    if isinstance(values, str):
        with pytest.raises(InputError, match=values):
            read_series(SeriesFile(file=path))
    else:
        assert list(read_series(SeriesFile(file=path)).values) == pytest.approx(values)


@pytest.mark.parametrize("name", ["loss", "loss (%)"])
def test_a_share_in_a_table_is_divided_once(book, name):
    path = book([[*HEAD, name], ["a", 1, 1, 0.02]], {"D2": "0%"})
    assert list(read_table(path, COLUMNS)["loss"]) == [0.02]


def test_a_merged_cell_holds_for_its_rows_and_adds_none(book):
    rows = [
        ["Plants"],
        [*HEAD, None, "profile"],
        ["a", 4, 1, None, "sun"],
        ["b", 5],
        [],
        ["c", 6, 2],
    ]
    table = read_table(book(rows, merged=["A1:E1", "C2:D2", "C3:D4", "E3:E5"]), COLUMNS)
    assert list(table["profile"]) == ["sun", "sun", ""]
    assert list(table["cost_per_kwh"]) == [1, 1, 2]


def test_merged_dates_and_headers(book):
    rows = [["Date", "Time", "North (MW)"], [None, None, "wind", "sun"]]
    rows += [[date(2025, 6, 2), time(0), 1, 2], [None, time(12), 3, 4]]
    path = book(rows, merged=["A1:A2", "B1:B2", "C1:D1", "A3:A4"])
    found = read_series(SeriesFile(file=path, column="sun"))
    assert (found.minutes, list(found.values)) == (720, [2000, 4000])


@pytest.mark.parametrize("form", ["[h]:mm", "hh:mm"])
def test_the_end_of_a_day_in_a_workbook(book, form):
    rows = [[date(2025, 6, 2), timedelta(hours=hours), hours] for hours in (12, 24)]
    path = book([["date", "time", "kW"], *rows], {"B2": form, "B3": form})
    found = read_series(SeriesFile(file=path))
    assert (found.start, list(found.values)) == (pd.Timestamp("2025-06-02"), [12, 24])


def with_results(path, results, recalculate):
    """Store results for the formulas, as a library or a spreadsheet would."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace("<v />", "<v/>").replace("<v></v>", "<v/>")
    for result in results:
        sheet = sheet.replace("<v/>", result, 1)
    parts["xl/worksheets/sheet1.xml"] = sheet
    if not recalculate:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize(
    ("results", "recalculate", "costs"),
    [
        (["<v>0</v>"] * 2, True, None),
        (["<v>0.0</v>"] * 2, False, None),
        (["", ""], False, None),
        (["<v>0.5</v>", "<v>0</v>"], True, None),
        (["<v>0.5</v>", "<v>0</v>"], False, [0.5, 0]),
        (["<v>0.5</v>", "<v>2</v>"], True, [0.5, 2]),
    ],
)
def test_a_formula_needs_a_real_result(book, results, recalculate, costs):
    path = with_results(book([HEAD, ["a", 1, "=X1"], ["b", 1, "=X2"]]), results, recalculate)
    if costs:
        assert list(read_table(path, COLUMNS)["cost_per_kwh"]) == costs
    else:
        with pytest.raises(InputError, match=r"=X\d is a formula that was never calculated"):
            read_table(path, COLUMNS)


def test_formulas_without_results_are_no_names_and_no_series(book):
    with pytest.raises(InputError, match="never calculated"):
        read_table(book([HEAD, ["=X1", 1, 1]]), COLUMNS)
    with pytest.raises(InputError, match="never calculated"):
        read_series(SeriesFile(file=book([["load"], ["=1+1"], ["=2+2"]])))


PLANTS = "id,capacity_kw,cost_per_kwh,loss\nbase,20,0.03,0.02\nmid,30,0.05,0.02\n"


@pytest.mark.parametrize(
    ("foot", "ids"),
    [
        ("peak,100,0.2,0.02", ["peak"]),
        ("peak,50,0.05,0.02", ["peak"]),
        ("min,20,0.03,0.02\nmax,30,0.05,0.02", ["min", "max"]),
        ("average,40,0.2,0.02", ["average"]),
        ("peak,30,0.2,0.02\nTotal,80,0.28,0.06", ["peak"]),
        ("Average,25,0.04,0.02\nTotal,50,0.08,0.04\nMax,30,0.05,0.02", []),
        (",50,,", []),
    ],
)
def test_a_row_is_a_summary_only_on_two_signs(write, foot, ids):
    assert list(read_table(write(PLANTS + foot), COLUMNS)["id"]) == ["base", "mid", *ids]


@pytest.mark.parametrize(
    ("foot", "words"),
    [
        ("peak,100,,", "empty"),
        ("Average,25,0.04,0.02", "may be a summary"),
        ("Yhteensä,50,0.08,0.04", "the sum of the rows above"),
    ],
)
def test_one_sign_stops_the_run(write, foot, words):
    with pytest.raises(InputError, match=f"line 4.*{words}"):
        read_table(write(PLANTS + foot), COLUMNS)


@pytest.mark.parametrize("foot", ["Yhteensä;6", ";6", "Max;3", "Total;1.5\nAverage;2"])
def test_a_summary_under_times(series, foot):
    assert list(series(f"{quarters('kW', [1, 2, 3])}\n{foot}").values) == [1, 2, 3]
