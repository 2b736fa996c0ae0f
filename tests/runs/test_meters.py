"""Prosumers from meter exports, and from SimBench's homes."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dermarket as dm

TIMES = pd.date_range("2026-06-01 12:00", periods=4, freq="15min")
TARIFF = {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.06}
NET_KW = {"anna": [3, 2, -1, -1], "ben": [-2, -2, -4, 1], "roof": [5, 5, 0, 0]}


def write_exports(folder):
    folder.mkdir()
    german = ["Zeit;Verbrauch [kWh];Erzeugung [kWh]"] + [
        f"{time:%d.%m.%Y %H:%M};0,25;{kwh}"
        for time, kwh in zip(TIMES, ["1,0", "0,75", "0", "0"], strict=True)
    ]
    (folder / "anna.csv").write_text("\n".join(german))
    pd.DataFrame({"time": TIMES, "W": [2000, 2000, 4000, -1000]}).to_excel(
        folder / "ben.xlsx", index=False
    )
    pd.DataFrame({"time": TIMES, "pv_kw": [-5, -5, 0, 0]}).to_csv(folder / "roof.csv", index=False)
    (folder / ".DS_Store").write_bytes(b"\0")
    return folder


def net_kw(result):
    rows = result.dispatch
    return {der: list(own.delivered_kw - own.bought_kw) for der, own in rows.groupby("der")}


def assert_net(result, expected=NET_KW):
    found = net_kw(result)
    assert list(found) == list(expected)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-9)


def test_a_folder_is_enough_and_is_saved_with_the_result(tmp_path):
    write_exports(tmp_path / "exports")
    (tmp_path / "s.yaml").write_text(f"meters: exports\nupstream: {TARIFF}")
    assert_net(dm.run(tmp_path / "s.yaml", out=tmp_path / "out"))
    shutil.rmtree(tmp_path / "exports")
    assert_net(dm.run(tmp_path / "out"))


@pytest.mark.parametrize(
    "names",
    [
        ("anna load", "anna PV", "ben", "roof generation"),
        ("load_anna", "pv_anna", "ben_net_kw", "roof_net_export_kw"),
        ("anna - Bezug [kW]", "anna - Einspeisung [kW]", "ben [kW]", "roof (solar) [kW]"),
    ],
)
def test_a_wide_table_is_enough(names):
    columns = [1, 1, 1, 1], [4, 3, 0, 0], [2, 2, 4, -1], [5, 5, 0, 0]
    table = pd.DataFrame(dict(zip(names, columns, strict=True)), index=TIMES)
    assert_net(dm.run({"meters": table, "upstream": TARIFF}))


def test_a_table_of_ders_adds_to_the_members(tmp_path):
    ders = pd.DataFrame({"id": ["roof", "bem"], "cost_per_kwh": [0.5, None]})
    result = dm.run({"meters": write_exports(tmp_path / "m"), "ders": ders, "upstream": TARIFF})
    assert net_kw(result)["roof"] == [0, 0, 0, 0]
    assert any("'bem' has no meter export" in text for text in result.warnings)
    with pytest.raises(dm.InputError, match="the meter of 'ben' gives its load"):
        ders = pd.DataFrame({"id": ["ben"], "load_kw": [3]})
        dm.load_scenario({"meters": tmp_path / "m", "ders": ders, "upstream": TARIFF})


def test_unclear_columns_are_never_passed_over(tmp_path):
    def scenario(columns, **keys):
        table = pd.DataFrame(dict(zip(columns, ([1, 1, 2, 1], [3, 0, 0, 1]), strict=True)), TIMES)
        return {"meters": {"members": {"a": table}, **keys}, "upstream": TARIFF}

    with pytest.raises(dm.InputError, match="not clear which"):
        dm.run(scenario(["x", "y"]))
    with pytest.raises(dm.InputError, match="could each be its load"):
        dm.run(scenario(["consumption", "import"]))
    assert "no column was taken as its generation" in dm.run(scenario(["load", "y"])).warnings[0]
    named = scenario(["x", "y"], load_column="x", generation_column="y")
    assert_net(dm.run(named), {"a": [2, -1, -2, 0]})
    with pytest.raises(dm.InputError, match="has no exports"):
        dm.run({"meters": tmp_path, "upstream": TARIFF})


def test_a_short_export_is_named():
    load = pd.Series([1.0, 2, 1, 2], TIMES)
    result = dm.run({"meters": {"members": {"a": load, "b": load[:3]}}, "upstream": TARIFF})
    assert len(result.prices) == 3
    assert any("ends with the export of 'b'" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (["a net [kW]", "a pv [kW]"], "its power counts twice"),
        (["AnnaLoad [kW]", "AnnaPV [kW]"], "is taken as the load of 'AnnaPV'"),
        (["a [kW]", "b [kW]", "Total [kW]"], "'Total' is taken as a member"),
        (["Anna load [kW]", "anna pv [kW]"], "'Anna' and 'anna' are taken as two members"),
        (["load 1 [kW]", "pv 1 [kW]"], "'load 1' and 'pv 1' are taken as two members"),
        (["a [kW]", "b"], "the values of 'b' have no unit"),
        (["a import [kW]", "a export [kW]", "solar home load [kW]", "pv 1 [kW]"], None),
    ],
)
def test_columns_that_may_mean_something_else_are_named(columns, words):
    table = pd.DataFrame(dict.fromkeys(columns, (2.0, 1.0, 3.0, 1.0)), TIMES)
    warnings = dm.run({"meters": table, "upstream": TARIFF}).warnings
    assert [words in text for text in warnings] == [True] * bool(words)


def test_an_export_that_begins_late_is_named():
    load = pd.Series([1.0, 2, 1, 2], TIMES)
    result = dm.run({"meters": {"members": {"a": load[:3], "b": load[1:]}}, "upstream": TARIFF})
    assert len(result.prices) == 2
    assert any("begins with the export of 'b'" in text for text in result.warnings)
