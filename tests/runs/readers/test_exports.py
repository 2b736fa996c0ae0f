"""Synthetic values in the forms of the portals' downloads."""

from datetime import datetime

import pandas as pd
import pytest

from dermarket.runs import InputError
from dermarket.runs.readers.series import PriceFile

ENTSOE_OLD_LOAD = """\
"Time (CET)","Day-ahead Total Load Forecast [MW] - BZN|XX","Actual Total Load [MW] - BZN|XX"
"29.10.2023 01:00 - 29.10.2023 02:00","9","1"
"29.10.2023 02:00 - 29.10.2023 03:00","9","2"
"29.10.2023 02:00 - 29.10.2023 03:00","9","3"
"29.10.2023 03:00 - 29.10.2023 04:00","9","4"
"""
ENTSOE_OLD_GENERATION = """\
"Area","MTU","Marine  - Actual Aggregated [MW]","Solar  - Actual Aggregated [MW]"
"BZN|XX","26.03.2023 00:00 - 26.03.2023 01:00 (CET/CEST)","n/e","1"
"BZN|XX","26.03.2023 01:00 - 26.03.2023 02:00 (CET/CEST)","n/e","2"
"BZN|XX","26.03.2023 02:00 - 26.03.2023 03:00 (CET/CEST)","",""
"BZN|XX","26.03.2023 03:00 - 26.03.2023 04:00 (CET/CEST)","N/A","3"
"BZN|XX","26.03.2023 04:00 - 26.03.2023 05:00 (CET/CEST)","n/e","4"
"""
ENTSOE_LONG = '"MTU (UTC)","Area","Production Type","Generation (MW)"\n' + "".join(
    f'"02/03/2025 0{n}:00:00 - 02/03/2025 0{n + 1}:00:00","BZN|XX","{kind}","{value}"\n'
    for kind, values in {"Marine": ["n/e"] * 4, "Solar": "1234", "Wind Onshore": "9999"}.items()
    for n, value in enumerate(values)
)
ENTSOE_PRICES = """\
"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"
"27/10/2024 01:00:00 - 27/10/2024 02:00:00 (CEST)","BZN|XX","Without Sequence","10.00",""
"27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET)","BZN|XX","Without Sequence","-20.00",""
"27/10/2024 02:00:00 (CET) - 27/10/2024 03:00:00","BZN|XX","Without Sequence","30.00",""
"27/10/2024 03:00:00 - 27/10/2024 04:00:00","BZN|XX","Without Sequence","40.00",""
"""
SMARD = """\ufeff\
Datum von;Datum bis;Netzlast [MWh] Originalauflösungen;Netzlast inkl. Pumpspeicher [MWh] Original
31.03.2024 01:30;31.03.2024 01:45;0,25;1.000,00
31.03.2024 01:45;30.03.2024 02:00;0,50;1.000,00
31.03.2024 03:00;31.03.2024 03:15;0,75;1.000,00
31.03.2024 03:15;31.03.2024 03:30;1,00;-
"""
SMARD_OLD = "Datum;Anfang;Ende;Gesamt (Netzlast) [MWh] Berechnete Auflösungen\n" + "".join(
    f"01.02.2021;0{n}:00;0{n + 1}:00;{n + 1}.000\n" for n in range(4)
)
SMARD_ENGLISH = """\
Start date;End date;grid load [MWh] Calculated resolutions;Residual load [MWh] Calculated
Oct 27, 2024 12:00 AM;Oct 27, 2024 1:00 AM;1,000.00;-5.00
Oct 27, 2024 1:00 AM;Oct 27, 2024 2:00 AM;2,000.00;-5.00
Oct 27, 2024 2:00 AM;Oct 27, 2024 3:00 AM;3,000.00;-5.00
Oct 27, 2024 2:00 AM;Oct 27, 2024 3:00 AM;4,000.00;-5.00
"""
OPSD = "utc_timestamp,cet_cest_timestamp,XX_load_actual_tso,XX_price_day_ahead\n" + "".join(
    f"2018-07-01T0{n}:00:00Z,2018-07-01T0{n + 2}:00:00+0200,{n + 1},50\n" for n in range(4)
)
NINJA = """\
# Renewables.ninja Solar PV (Point API) - 45.000, 9.000 - Version: 1.3
# Units: time in UTC, local_time in Europe/Rome, electricity in kW, temperature in °C
# {"units": {"time": "UTC", "local_time": "Europe/Rome", "electricity": "kW"}, "params": {"a": 1}}
time,local_time,electricity,temperature
""" + "".join(f"2019-06-01 1{n}:00,2019-06-01 1{n + 2}:00,{n + 1},21.125\n" for n in range(4))
PVGIS = (
    "Latitude (decimal degrees):\t45.000\nElevation (m):\t100\n\n\nSlope: 30 deg. (optimum)\n"
    "time,P,G(i),H_sun,Int\n"
    + "".join(f"20200601:1{n}10,{n + 1}000.0,800.0,50.0,0.0\n" for n in range(4))
    + "\nP: PV system power (W)\nG(i): Global irradiance (plane of the array) (W/m2)\n\n"
    "PVGIS (c) European Union, 2001-2025"
)
TERNA = {
    "Export": [
        ["Date", "Total Load [MW]", "Forecast Total Load [MW]", "Bidding Zone"],
        *(
            [datetime(2023, 10, 29, hour), value, 9, zone]
            for hour, north in [(3, 4), (2, 3), (2, 2), (1, 1)]
            for zone, value in [("North", north), ("Italy", 50.125)]
        ),
        [],
        ["Applied filters:\nDate is on or after 29/10/2023"],
    ]
}
TERNA_GENERATION = "Date,Actual Generation [GWh],Primary Source\n" + "".join(
    f"01/02/2021 0{n}:00:00,{value},{source}\n"
    for n in range(4)
    for source, value in [("Wind", n + 1), ("Thermal", 20.5)]
)
NORTH = {"column": "Total Load", "where": {"Bidding zone": "north"}}
CET_SUFFIX, UTC_SUFFIX = (ENTSOE_OLD_GENERATION.replace("CET/CEST", z) for z in ("CET", "UTC"))
UTC_SUFFIX = UTC_SUFFIX.replace('"",""', '"","3"').replace('"N/A","3"', '"","4"').rsplit("\n", 2)[0]
FORMS = {
    "old load": (ENTSOE_OLD_LOAD, "Actual Total Load", "2023-10-28 23:00", 60, 1e3),
    "old generation": (ENTSOE_OLD_GENERATION, "Solar", "2023-03-25 23:00", 60, 1e3),
    "CET for CET/CEST": (CET_SUFFIX, "Solar", "2023-03-25 23:00", 60, 1e3),
    "UTC after the end": (UTC_SUFFIX, "Solar", "2023-03-26 00:00", 60, 1e3),
    "long": (ENTSOE_LONG, "Solar", "2025-03-02 00:00", 60, 1e3),
    "smard": (SMARD, "Netzlast", "2024-03-31 00:30", 15, 1e3),
    "smard old": (SMARD_OLD, "Netzlast", "2021-01-31 23:00", 60, 1e6),
    "smard english": (SMARD_ENGLISH, "Grid load", "2024-10-26 22:00", 60, 1e6),
    "opsd": (OPSD, "XX_load_actual_tso", "2018-07-01 00:00", 60, 1e3),
    "opsd in capitals": (OPSD.upper(), "XX_load_actual_tso", "2018-07-01 00:00", 60, 1e3),
    "ninja": (NINJA, "electricity", "2019-06-01 10:00", 60, 1),
    "pvgis": (PVGIS, "P", "2020-06-01 10:10", 60, 1),
    "terna": (TERNA, NORTH, "2023-10-28 23:00", 60, 1e3),
    "terna generation": (TERNA_GENERATION, "Wind", "2021-01-31 23:00", 60, 1e6),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_export_needs_only_its_column(series, form):
    content, keys, first_utc, minutes, kw = FORMS[form]
    found = series(content, **keys if isinstance(keys, dict) else {"column": keys})
    assert (found.start, found.minutes) == (pd.Timestamp(first_utc, tz="UTC"), minutes)
    assert list(found.values) == pytest.approx([kw, 2 * kw, 3 * kw, 4 * kw], rel=1e-12)


def test_prices_come_per_kwh_and_may_be_negative(series):
    found = series(ENTSOE_PRICES, PriceFile)
    assert list(found.values) == pytest.approx([0.01, -0.02, 0.03, 0.04])
    assert (found.start, found.minutes) == (pd.Timestamp("2024-10-26 23:00Z"), 60)
    assert series(OPSD, PriceFile, column="XX_price_day_ahead").values[0] == pytest.approx(0.05)


def test_the_scenario_s_zone_does_not_move_times_whose_zone_is_stated(series):
    found = series(NINJA, column="electricity", timezone="Europe/Rome")
    assert found.start.isoformat() == "2019-06-01T12:00:00+02:00"


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (ENTSOE_PRICES, {}, "holds prices"),
        (ENTSOE_PRICES, {"unit": "MW"}, "states EUR/MWh, but `unit` is MW"),
        (OPSD, {"column": "XX_price_day_ahead"}, "holds prices"),
        (ENTSOE_OLD_LOAD, {"column": "Actual Total Load", "kind": PriceFile}, "MW is not a price"),
        (SMARD, {"column": "Netzlast", "unit": "MW"}, "states MWh, but `unit` is MW"),
        (PVGIS, {"column": "P", "unit": "kW"}, "states W, but `unit` is kW"),
        (PVGIS, {"column": "G(i)"}, "`unit: W/m2`"),
        (NINJA, {"column": "temperature"}, "°C is not a unit"),
        (ENTSOE_OLD_LOAD, {}, "Set `column`.*Actual Total Load"),
        (ENTSOE_OLD_GENERATION, {"column": "Marine"}, "no values at all"),
        (ENTSOE_LONG, {"column": "Wind Onshor"}, "Did you mean 'Wind Onshore'"),
        (TERNA, {"column": "Total Load"}, "`where: {Bidding Zone: North}`"),
        (TERNA, {"column": "North"}, "Set `column`.*`where: {Bidding Zone: North}`"),
        (TERNA, NORTH | {"where": {"Bidding Zone": "Nord"}}, "Did you mean 'North'"),
    ],
)
def test_the_wrong_column_or_unit_is_refused(series, content, keys, words):
    with pytest.raises(InputError, match=words):
        series(content, **keys)
