import csv
import io
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import load_workbook

from dermarket.runs import InputError, load_scenario, run
from dermarket.runs.readers.files import FileSettings, reading
from dermarket.runs.readers.tables import Column, read_table

COLUMNS = [
    Column("id", text=True, unique=True),
    Column("capacity_kw"),
    Column("cost_per_kwh"),
    Column("loss", default=0.0, maximum=1.0),
    Column("profile", text=True, default=""),
]
HEAD = "id,capacity_kw,cost_per_kwh\n"
BODY = "007,1250.5,0.05\nNA,30,0.125\nMüller,4,0.07\n"
CLEAN = HEAD + BODY
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [HEAD.strip().split(","), ["007", 1250.5, 0.05], ["NA", 30, 0.125], ["Müller", 4, 0.07]]
TRUE = [["007", "NA", "Müller"], [1250.5, 30, 4], [0.05, 0.125, 0.07]]


def read(path, **settings):
    with reading([FileSettings(file=path, **settings)], "scenario.yaml"):
        table = read_table(path, COLUMNS)
    return [table[column.name].tolist() for column in COLUMNS[:3]]


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1250", "1.250"),
    "thousands spaces": SEMICOLONS.replace("1250", "1\u202f250"),
    "thousands apostrophes": CLEAN.replace("1250", "1'250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "spaces": CLEAN.replace(",", " , "),
    "header in words": "ID,Capacity (kW),Cost [EUR/kWh]\n" + BODY,
    "units row": HEAD + ",kW,€/kWh\n" + BODY,
    "units in cells": HEAD + "007,1250.5 kW,€0.05\nNA,30 kW,€0.125\nMüller,4 kW,€0.07",
    "titles": "Plants, by id\nExported,2026-01-05\n\n" + CLEAN,
    "titles with commas": "Plants, 1, 2\nNorth, 3, 4\n" + SEMICOLONS,
    "footer": CLEAN + "\nSource: the register, 2026\nAll rights reserved\n",
    "total": CLEAN + "Total,1284.5,\n",
    "total and mean": CLEAN + "Total capacity,1284.5,0.1\nAverage,428.2,0.05\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n \n"),
    "a row commented out": CLEAN.replace("NA", "# old,5,0.5\nNA"),
    "trailing separators": HEAD + BODY.replace("\n", ",\n"),
    "last text cell left out": HEAD.replace("\n", ",profile\n") + BODY,
    "code fence": f"```csv\n{CLEAN}```\n",
    "workbook": {"Sheet": ROWS},
    "workbook with a cover": {"About": [["Plants"]], "Data": [["Title"], [], *ROWS]},
    "workbook with text for a number": {"S": [*ROWS[:3], ["Müller", "4", "0,07"]]},
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_gives_the_clean_values(write, form):
    assert read(write(SAME[form])) == TRUE


@pytest.mark.parametrize(
    ("content", "words", "setting", "expected"),
    [
        ("id;capacity_kw;cost_per_kwh\na;1.250;1", "line 2.*1.250", {"decimal": "comma"}, 1250),
        ("id;capacity_kw;cost_per_kwh\na;1.250;1", "line 2.*1.250", {"decimal": "point"}, 1.25),
        (HEAD + 'a,"1,250",1', "line 2.*1,250", {"decimal": "point"}, 1250),
        ({"S": [ROWS[0], ["a", "1.250", 0.5]]}, "row 2.*1.250", {"decimal": "comma"}, 1250),
        ((HEAD + "Ветер,2,1").encode("cp1251"), "line 2", {"encoding": "cp1251"}, "Ветер"),
        ((HEAD + "Płock,2,1").encode("cp1250"), "line 2", {"encoding": "cp1250"}, "Płock"),
        ({"Old": ROWS, "New": [ROWS[0], ["a", 9, 1]]}, "'Old', 'New'", {"sheet": "new"}, 9),
    ],
)
def test_an_ambiguity_names_the_setting_that_settles_it(write, content, words, setting, expected):
    path = write(content)
    with pytest.raises(InputError, match=f"{words}.*`{next(iter(setting))}`"):
        read(path)
    assert [expected] in read(path, **setting)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id;capacity_kw;cost_per_kwh\na;1.250;0,05", 1250),
        ("id;capacity_kw;cost_per_kwh\na;1.250;0.05", 1.25),
        ("id;capacity_kw;cost_per_kwh\n1,1;1.250;0.05", 1.25),  # an id is no evidence
        (HEAD + "a,1.250,1", 1.25),
        ({"S": [ROWS[0], ["a", 1.251, "0,05"]]}, 1.251),
    ],
)
def test_other_columns_settle_the_decimal_mark(write, content, expected):
    assert read(write(content))[1] == [expected]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEAD + "a,1,5,0,05", "line 2: 5 cells"),
        ("id,capacity_kw,cost_per_kwh,profile\na,1,2,\nb,1,5,2,", "line 3: 5 cells"),
        ("id,capacity_kw,cost_per_kwh,loss\na,0.05,0.02", "line 2: 3 cells"),
        (SEMICOLONS + "b;2.5;0,1", "line 5.*'2.5' has another decimal mark"),
        (SEMICOLONS + "b;12.34,5;0,1", "line 5.*not a finite number"),
        (CLEAN + "unfinished", "line 5"),
        (CLEAN + "The north wind farm,,", "line 5.*empty"),
        (CLEAN + "\nb,,", "line 6.*empty"),
        (CLEAN + "Total,99,1", "line 5.*not the sum"),
        (CLEAN + "b,1_000,1", "line 5.*1_000"),
        (CLEAN + "b,1e999,1", "line 5.*1e999"),
        ('id,capacity_kw,cost_per_kwh,profile\na,1,2,"pv\nb,1,2,pv\n', "line 2.*quote"),
        (HEAD + '"two\nlines",1,1\nb,x,1', "line 4.*'x'"),
        ("id,capacity_mw,cost_per_kwh\na,1,1", "states mw.*unit is kw"),
        ("id,capacity_kw,Cost (ct/kWh)\na,1,1", "states ct/kWh"),
        (HEAD + ",MW,\na,1,1", "states MW"),
        (HEAD + "a,1 MW,1", "states MW"),
        (HEAD + "a,1 kW,1\nb,2 MW,1", "line 3.*'2 MW'"),
        ("id,ID,capacity_kw,cost_per_kwh\na,b,1,1", "id appears twice"),
        (HEAD, "no data"),
        ("", "no data"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls file"),
        (b"PK\x03\x04" + bytes(99), "damaged"),
        ({"S": [*ROWS, ["b", "=1+1", 1]]}, "sheet 'S', row 5.*never calculated"),
        ({"S": [*ROWS, ["b", True, 1]]}, "row 5.*'True'"),
    ],
)
def test_what_would_be_misread_is_refused(write, content, words):
    with pytest.raises(InputError, match=words):
        read(write(content))


def test_percent_is_a_share(write):
    for text in ("loss\na,1,1,2%", "loss [%]\na,1,1,2"):
        assert read_table(write(f"{HEAD.strip()},{text}"), COLUMNS)["loss"] == [0.02]


def test_a_workbook_id_is_read_as_it_is_shown(write):
    path = write({"S": [ROWS[0], [7, 1, 1], [8.0, 1, 1]]})
    book = load_workbook(path)
    book.active["A2"].number_format = "000"
    book.save(path)
    assert read(path)[0] == ["007", "8"]


def test_any_dialect_gives_back_what_was_written(write):
    @given(
        st.dictionaries(
            st.text("ab7 ,;|\"'é\n", min_size=1, max_size=6).map(lambda name: f"d{name}x"),
            st.floats(0, 1e9),
            min_size=1,
            max_size=6,
        ),
        st.sampled_from(",;\t|"),
        st.sampled_from(".,"),
        st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    )
    def round_trip(capacity_kw, separator, mark, encoding):
        text = io.StringIO()
        rows = [
            [name, repr(kw).replace(".", mark), f"0{mark}5"] for name, kw in capacity_kw.items()
        ]
        csv.writer(text, delimiter=separator).writerows([ROWS[0], *rows])
        ids, values, _ = read(write(text.getvalue().encode(encoding)))
        assert dict(zip(ids, values, strict=True)) == capacity_kw

    round_trip()


def test_damaged_files_never_crash(write, series):
    pieces = ["id,capacity_kw,cost_per_kwh\n", "time,kW\n", "2026-01-01 00:00", "1/2/26", "Total"]
    pieces += ["\n", "\n", ",", ",", ";", '"', "1", "2.500", "-", "# ", "kW", "01:00", "\0", "a"]

    @given(st.sampled_from(pieces[:2]), st.lists(st.sampled_from(pieces), max_size=14))
    def survives(head, parts):
        text = head + "".join(parts)
        try:
            count = len(read(write(text))[0] if head == pieces[0] else series(text).values)
        except InputError as error:
            assert "in.csv" in str(error)
        else:
            assert count > 0

    survives()


def test_file_settings_travel_with_a_result(write, tmp_path):
    lines = [["from_bus", "to_bus", "r_ohm"], [0, 1, 0.5]]
    ders = [["id", "bus", "capacity_kw", "cost_per_kwh"], ["a", 1, 50, 0.05]]
    write({"Old": [*ders, ["b", 1, 1, 1]], "New": ders, "Lines": lines}, "book.xlsx")
    write("Время;kW\n01/02/2026 00:00;1,250\n01/02/2026 01:00;2,500".encode("cp1251"), "load.csv")
    path = write(
        "ders: book.xlsx\ngrid: {lines: book.xlsx, voltage_kv: 20}\n"
        "utilities: [{id: u, bus: 0, demand_kw: {file: load.csv, decimal: comma}}]\n"
        "files:\n- {file: book.xlsx, sheet: [New, Lines]}\n"
        "- {file: load.csv, encoding: cp1251, date_order: month_first, decimal: point}",
        "scenario.yaml",
    )
    folder = run(path).save(tmp_path / "out")
    (tmp_path / "book.xlsx").unlink()
    again = run(folder.rename(tmp_path / "moved") / "scenario.yaml")
    assert list(again.dispatch.der) == ["a", "a"]
    assert list(again.prices.demand_kw) == [1.25, 2.5]
    assert again.prices.time[0] == "2026-01-02T00:00:00"


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([{"file": "ders.csv", "fill": "zero"}], "files.0.fill: ders.csv is not read in a way"),
        ([{"file": "in.csv", "decimal": "comma"}], "files.0.decimal: in.csv is not used"),
        ([{"file": "ders.csv", "sheet": "A"}], "not a workbook"),
        ([{"file": "ders.csv"}] * 2, "files.1.*twice"),
        ([{"file": "ders.csv", "encoding": "base64"}], "no encoding 'base64'"),
    ],
)
def test_a_setting_without_effect_is_refused(scenario, write, files, words):
    write(CLEAN)
    with pytest.raises(InputError, match=words):
        load_scenario(scenario(files=files))
