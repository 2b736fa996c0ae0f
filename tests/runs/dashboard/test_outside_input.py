"""Addresses and uploaded tables, without a browser."""

import io
import sys

import pandas as pd
import pytest
from desks import desk_on
from markets import CHECK_DERS, CHECK_LINES, assert_same_tables

from dermarket.runs import load_result, load_scenario, run
from dermarket.runs.dashboard import own_tables
from dermarket.runs.dashboard.address import PageAddress, write
from dermarket.runs.dashboard.demonstrations import DEMONSTRATIONS
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.own_tables import Uploads
from dermarket.runs.dashboard.server import create_app
from dermarket.runs.dashboard.sources import BLANK, list_sources

DERS = "id,capacity_kw,cost_per_kwh,bus,profile\nroof,40,0.02,far,sun\nengine,90,0.07,near,\n"


def sent(source, values=None, pick=None, **tables):
    """The desk and the job, after each of `tables` was uploaded as NAME.csv."""
    uploads = Uploads()
    files = {
        f"own.{name}": uploads.add(f"{name}.csv", text.encode()) for name, text in tables.items()
    }
    desk, ask = desk_on(source, uploads)
    return desk, ask(values or {}, files=files, **({"source": pick} if pick else {}))


def test_an_address_gives_the_run_that_it_was_written_for(scenario):
    form = Form(load_scenario(scenario()))
    values = {"market.mechanism": "coalition", "coalitions.compare_sharing": ["gain", "shapley"]}
    for members, more in (([0, 2], {}), ([0, 1, 2], {}), ([], {"coalitions.production_share": ""})):
        plan = form.plan(values | more, members)
        address = PageAddress.read(write("a & b", plan.texts, plan.members) + "&tab=grid&period=3")
        address.fit(form)
        assert form.plan(address.settings, address.members) == plan
        assert (address.scenario, address.tab, address.period) == ("a & b", "grid", 3)
        assert not address.notes


@pytest.mark.parametrize(
    "part",
    [
        "ders=other.csv",
        "grid.lines=../lines.csv",
        "own.ders=ders.csv",
        "plugin=mine.py",
        "engine.mode=dask",
        "market.mechanism=os.system",
        "market.step=0.1",
        "members=0-9999999",
        "members=a",
    ],
)
def test_an_address_can_set_only_what_the_form_offers(scenario, part):
    address = PageAddress.read(f"seed=4&period=-1&{part}")
    address.fit(Form(load_scenario(scenario())))
    assert (address.settings, [*address.members], address.period) == ({"seed": "4"}, [], None)
    assert len(address.notes) == 1


def test_each_demonstration_is_a_scenario_of_the_list():
    assert {PageAddress.read(one.link[1:]).scenario for one in DEMONSTRATIONS} <= {
        *list_sources(None)
    }


def test_uploaded_tables_give_the_run_that_files_do_and_are_saved_with_it(tmp_path):
    tables = {
        "ders": DERS,
        "profiles": "sun\n0.25\n1\n",
        "demand": "load_kw\n50\n30\n",
        "lines": "from_bus,to_bus,r_ohm\nnear,far,2\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    _, job = sent("lossy", {"grid.voltage_kv": "1"}, BLANK, **tables)
    assert "no bus" in job.problems["utilities.0.bus"]
    desk, _ = sent("lossy", {"grid.voltage_kv": "1", "utilities.0.bus": "near"}, BLANK, **tables)
    town = {"id": "town", "bus": "near", "demand_kw": {"file": tmp_path / "demand.csv"}}
    keys = {name: tmp_path / f"{name}.csv" for name in ("ders", "profiles")}
    keys |= {"utilities": [town], "grid": {"lines": tmp_path / "lines.csv", "voltage_kv": 1}}
    assert_same_tables(desk.shown.result, run(keys))
    folder = desk.shown.result.save(tmp_path / "out")
    assert (folder / "inputs" / "ders.csv").read_text() == DERS
    assert_same_tables(run(load_result(folder).scenario), desk.shown.result)


def test_uploaded_evs_are_charged(scenario):
    file = scenario(demand_kw=[10, 10])
    evs = "der,arrive,depart,energy_kwh,max_kw\na,0,2,6,5\n"
    assert "day_ahead" in "".join(sent(file, evs=evs)[1].problems.values())
    values = {"market.mechanism": "day_ahead"}
    desk, _ = sent(file, values, evs=evs, ders="id,capacity_kw,cost_per_kwh\na,50,0.1\n")
    assert desk.shown.result.summary["system_cost"] == pytest.approx(0.1 * 26, rel=1e-3)


def test_an_upload_replaces_a_generated_grid_and_how_the_old_file_was_read(scenario):
    file = scenario(CHECK_DERS, 50, CHECK_LINES, files=[{"file": "ders.csv", "decimal": "point"}])
    ders = pd.DataFrame(CHECK_DERS)[:2].to_csv(index=False, sep=";", decimal=",")
    assert len(sent(file, ders=ders)[0].shown.result.scenario.setup.ders) == 2
    values = {"utilities.0.bus": "a", "periods.count": "1"}
    desk, _ = sent("utilities", values, "learning", lines="from_bus,to_bus,r_ohm\na,b,1\n")
    assert list(desk.shown.result.scenario.setup.grid.buses) == ["a", "b"]


def test_a_workbook_is_read(scenario):
    book, uploads = io.BytesIO(), Uploads()
    pd.DataFrame({"demand_kw": [7, 9]}).to_excel(book, index=False)
    desk, ask = desk_on(scenario(), uploads)
    ask({}, files={"own.demand": uploads.add("Load.XLSX", book.getvalue())})
    assert desk.shown.result.summary["supplied_kwh"] == pytest.approx(16)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,capacity_kw,cost_per_kwh\na,5,1\nb,lots,1\n", "ders.csv, line 3, column capacity_kw"),
        ("", "ders.csv"),
        ("id,capacity_kw,cost_per_kwh,agent\na,5,1,this.s\n", "unknown"),
        ("id,capacity_kw,cost_per_kwh,strategy\na,5,1,this\n", "unknown"),
        ("id,capacity_kw,cost_per_kwh,profile\na,5,1,ders.csv\n", "unknown profile"),
    ],
)
def test_a_bad_table_is_reported_at_its_place_and_nothing_in_it_is_run(scenario, text, words):
    desk, job = sent(scenario(), ders=text)
    assert words in job.problems["own.ders"]
    assert (desk.shown, "this" in sys.modules) == (None, False)


def test_the_server_keeps_only_tables_within_its_limits(scenario, monkeypatch):
    monkeypatch.setattr(own_tables, "MOST_BYTES", 10)
    monkeypatch.setattr(own_tables, "_KEPT_BYTES", 15)
    client = create_app(str(scenario())).server.test_client()
    for name, size, status in (("a.csv", 10, 200), ("a.csv", 11, 413), ("a.py", 1, 415)):
        assert client.put(f"/upload?name={name}", data=b"1" * size).status_code == status
    assert client.post("/upload?name=a.csv", data=b"1").status_code == 405

    uploads = Uploads()
    old, new = (uploads.add("../up\\there/<b>.csv", b"1" * 10) for _ in range(2))
    assert {k: str(f) for k, f in uploads.find({"old": old, "new": new}).items()} == {
        "new": "_b_.csv"
    }
    job = desk_on(scenario(), uploads)[1]({}, files={"own.ders": old})
    assert "Drop it in again" in job.problems["own.ders"]
