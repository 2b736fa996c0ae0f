import re

import pandas as pd
import pytest
from markets import plain_ders

from dermarket.runs import load_result, load_scenario, run
from dermarket.runs.results.headline import changed_settings, headline, key_chart, key_figures
from dermarket.runs.results.wording import number, when
from dermarket.runs.scenarios.timeline import Timeline


@pytest.mark.parametrize(
    ("value", "text"), [(0.065134, "0.0651"), (328.4, "328"), (85238.3, "85,238"), (-1e-12, "0")]
)
def test_numbers_have_sensible_digits(value, text):
    assert number(value) == text


def test_a_price_leader_is_found_to_have_raised_the_price(scenario, tmp_path):
    ders = plain_ders([100], [0.04], quadratic_cost=[0.0005], coalition=["club"])
    town = {"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}
    path = scenario(ders, utilities=[town], market={"mechanism": "coalition"}, currency="<EUR>")
    result = run(path, out=tmp_path / "out")
    assert result.summary["findings"][:2] == [
        "The coalition raised the price by 45.7% against the open market, so buyers paid "
        "1.37 <EUR> more for what they still bought.",  # their bill fell, from 4.98 to 4.35
        # 32 kW at 0.136 earn 2.56, and 53.3 kW at the open price of 0.0933 earn 1.42.
        "Against the open market, members gained 1.14 <EUR>; none of the members would earn more "
        "outside.",
    ]
    assert "1.37 &lt;EUR&gt; more" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    brief = run(load_scenario(path, {"output.record": "summary"}))
    assert brief.summary["findings"] == result.summary["findings"]


def test_what_buyers_pay_more_goes_to_members_and_outsiders_or_is_lost(scenario):
    ders = plain_ders([1000] * 10, [0] * 10, quadratic_cost=[0.001] * 10)
    club = {"members": ["d0", "d1", "d2"]}
    summary = run(scenario(ders, 200, market={"mechanism": "coalition"}, coalitions=club)).summary
    # With k members of 10, an outsider earns 4000/(100 − k²)², and 0.4 in the open market.
    assert summary["outsider_gain"] == pytest.approx(7 * (4000 / 91**2 - 0.4))
    parts = sum(summary[key] for key in ("member_gain", "outsider_gain", "welfare_lost"))
    assert summary["buyer_extra_cost"] == pytest.approx(parts)
    assert "the other DERs gained 0.58" in summary["findings"][1]


def test_the_members_gain_counts_what_cheats_sell_on_the_side():
    cartel = load_scenario("cheating", {"periods.count": 2})
    result, opened = run(cartel), run(cartel.changed({"market.mechanism": "open"}))
    rows, before = result["dispatch"], opened["dispatch"]
    members = set(rows.der[rows.coalition != ""])
    gain = rows.payout[rows.der.isin(members)].sum() - before.payout[before.der.isin(members)].sum()
    assert result.summary["cheats"] > 0
    assert result.summary["member_gain"] == pytest.approx(gain)
    assert "members_better_outside" not in result.summary
    assert "outside" not in " ".join(result.summary["findings"])


def test_a_shortage_and_a_failure_come_first(scenario):
    short = run(scenario(plain_ders([10], [0.05]), [5, 15]))
    assert short.summary["findings"][0] == "5 kWh went unserved, 25% of demand, during 01:00-02:00."
    failed = run(short.scenario.changed({"messages": {"offline": 1, "max_attempts": 1}}))
    assert failed.summary["findings"][0].startswith("The market found no price in every period")


def test_changes_are_listed_and_silence_the_description(scenario, tmp_path):
    path = scenario(description="Nobody is short", market={"price_cap": 0.5})
    same = load_scenario(path, {"market.price_cap": "0.50", "engine.mode": "fleet"})
    assert (same.changes, same.description) == ({}, "Nobody is short")
    capped = same.changed({"market.price_cap": 0.01, "messages": {"loss": 0.1}})
    run(capped, out=tmp_path / "out")
    stored = load_result(tmp_path / "out")
    assert changed_settings(stored) == [
        ("market.price_cap", "0.01"),
        ("messages", "{loss: 0.1}"),
    ]
    assert capped.description == stored.scenario.description == ""
    assert "Nobody is short" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert capped.changed({"market.price_cap": 0.5, "messages": {}}).description


def test_a_coalition_is_headed_by_what_it_cost_buyers():
    result = run(load_scenario("rivals", {"periods.count": 2}))
    labels = ["Mean price", "Over the open price", "Buyers' extra cost", "Members' gain"]
    assert [label for label, _ in key_figures(result)] == [*labels, "Welfare lost"]
    assert key_figures(result)[0][1].endswith(" EUR per kWh")
    assert key_chart(result) == "market_power"


@pytest.mark.parametrize(
    ("timeline", "periods", "text"),
    [
        ((24, 60, None), [19, 22, 23], "19:00-20:00 and 22:00-24:00"),
        ((24, 60, None), range(24), "the whole run"),
        ((48, 60, None), [23, 24, 30], "day 1 23:00 to day 2 01:00 and day 2 06:00-07:00"),
        ((4, 15, "2016-05-27 11:00"), [1], "11:15-11:30"),
        ((48, 60, "2016-03-27 00:00+01:00"), [2], "27 Mar 03:00-04:00"),  # clocks go forward
        (
            (24, 30, None),
            range(0, 24, 2),
            "00:00-00:30, 01:00-01:30, 02:00-02:30, 03:00-03:30 and later, 12 periods in all",
        ),
    ],
)
def test_periods_are_written_as_clock_times(timeline, periods, text):
    count, minutes, start = timeline
    start = start and pd.Timestamp(start, tz="Europe/Berlin")
    assert when(Timeline(count, minutes, start), periods) == text


def test_a_cartel_that_unravels_is_not_just_stable():
    found = run(load_scenario("cartel", {"periods.count": 1})).summary["findings"]
    assert found[1].startswith(
        "In 7 moves before any trade, membership fell from 8 to 3 of the 12 DERs"
    )


def test_members_who_would_earn_more_outside_are_counted_over_the_run():
    result = run(load_scenario("rural", {"periods.minutes": 360}))
    sums = result["payouts"].query("paid").groupby("der")[["payout", "outside_profit"]].sum()
    tempted = (sums.outside_profit > sums.payout + 1e-6).sum()
    assert tempted > 0
    assert f"{tempted} of the {len(sums)} members would earn" in result.summary["findings"][1]


def test_all_totals_have_the_currency_and_plain_words():
    result = run(load_scenario("cartel", {"periods.count": 1, "currency": "{0}"}))
    result.summary["formation"] = "stable_if_rivals_hold"
    totals = dict(headline(result))
    assert totals["Buyers paid"] == f"{result.summary['buyer_cost']:.2f} {{0}}"
    assert totals["Mean price"].endswith(" {0} per kWh")
    assert "_" not in totals["Formation"]


def test_each_rival_is_named_with_its_gain_and_keyed_in_the_payouts():
    result = run(load_scenario("rivals", {"periods.count": 1}))
    paid = result["payouts"].query("paid")
    gain = (paid.payout - paid.open_profit).groupby(paid.coalition).sum()
    assert result.summary["findings"][2] == (
        f"Of the rivals, 'larger', with 7 members, gained {gain.larger:.2f} EUR, and 'smaller', "
        f"with 4 members, gained {gain.smaller:.2f} EUR."
    )
    traces = result.plot("payouts").data
    keys = {trace.name: trace.marker.color for trace in traces if "(paid), " in trace.name}
    order = paid.sort_values("payout", ascending=False).coalition
    assert list(traces[1].marker.color) == [keys[f"gain (paid), {name}"] for name in order]
    assert len(set(keys.values())) == 2


def test_the_one_member_who_cheats_is_named_and_marked():
    result = run(load_scenario("patience", {"periods.count": 2}))
    assert result.summary["findings"][1].startswith("The member 'hasty' sold 13.8 kWh above quota")
    names = result.plot("payouts").layout.xaxis.ticktext
    assert [name for name in names if "cheats" in name] == ["hasty (cheats)"]
    member, ring = result.plot("coalition_map").data[:2]
    assert list(ring.x) == [member.x[list(member.text).index("hasty")]]


def test_an_overloaded_connection_comes_before_the_money():
    changes = {"periods.minutes": 180, "periods.count": 8, "community.compare_sharing": []}
    result = run(load_scenario("solar-noon", changes))
    before_kw, after_kw = -result.prices.unplanned_import_kw.min(), result.prices.export_kw.max()
    assert result.summary["findings"][0] == (
        f"With no plan and the stores idle, the export would have reached {before_kw:.0f} kW, over "
        f"the connection's limit of 160 kW. With the plan it peaked at {after_kw:.0f} kW."
    )
    assert key_chart(result) == "exchange"


def test_what_a_voltage_limit_leaves_unused_closes_the_energy_balance():
    result = run(load_scenario("voltage", {"periods.minutes": 240, "periods.count": 6}))
    unused, could = map(
        float, re.findall(r"\d[\d.]*", result.summary["findings"][1].replace(",", ""))
    )
    kwh = {key: result.summary[f"{key}_kwh"] for key in ("supplied", "export", "import", "loss")}
    made_kwh = kwh["supplied"] + kwh["export"] + kwh["loss"] - kwh["import"]
    assert unused > 10
    assert could - unused == pytest.approx(made_kwh, abs=1)
    assert "Supplied" not in dict(key_figures(result))  # it is less than what was exported


def test_a_report_explains_the_terms_of_its_own_opening(tmp_path):
    result = run(load_scenario("campus", {"periods.count": 1}), out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "1 period of 60 minutes, and money is in m.u. That stands for monetary units" in page
    assert "<b>open market</b>" not in page
    assert "DERs: cogeneration (chp)" in result.plot("schedule_by_type").layout.yaxis.ticktext


def test_a_map_without_losses_has_no_scale_for_them(scenario):
    sellers = run(scenario(plain_ders([10], [0.05]), 5)).plot("sales_map").data[-1]
    assert sellers.marker.colorbar.title.text is None
