"""A coalition that learns the outsiders' total only at the prices that it names."""

import numpy as np
import pytest
from leaders import alike, random_market, trade
from markets import assert_balances, assert_same_tables

from dermarket.agents.mechanisms.coalitions import records
from dermarket.grid.errors import InputError
from dermarket.runs import load_scenario, run

PROBES = {"information": "probes"}


def test_probing_comes_within_a_thousandth_of_the_best_profit(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(12):
        market, inside = random_market(rng, 14), np.arange(14) < rng.integers(1, 10)
        result = trade(tmp_path, market, inside, coalitions=PROBES, engine={"mode": "fleet"})
        assert result.dispatch.profit[inside].sum() >= 0.999 * market.lead(inside)[1] - 1e-9
        probes = result["probes"]
        told = market.supply(probes.price_per_kwh.to_numpy())[:, ~inside].sum(axis=1)
        assert probes.outside_kw.tolist() == pytest.approx(told, rel=1e-6)
        assert result.summary["probes"] == len(probes) < 400
        assert_balances(result)


def test_it_does_so_with_imports_exports_and_a_buyer_who_answers_the_price():
    changes = {"coalitions.information": "probes", "engine.mode": "fleet", "periods.count": 14}
    changes |= {"upstream.export_price_per_kwh": 0.055}
    rows = run(load_scenario("connected", changes))["coalition_results"]
    assert (rows.profit >= 0.999 * rows.best_profit - 1e-9).all()
    assert (rows.profit > 1.01 * rows.open_profit).any()


def test_no_outsider_sends_its_curve_and_the_coalition_hears_only_totals(tmp_path):
    market, inside = random_market(np.random.default_rng(3), 12), np.arange(12) < 4
    senders = {}
    for information in ("ladder", "probes"):
        rules = {"information": information}
        trace = trade(tmp_path, market, inside, coalitions=rules, messages={"trace": True})[
            "messages"
        ]
        curves = trace[trace.kind.isin(["Bid", "CurvePoints"])]
        senders[information] = set(curves.sender)
    assert len(senders["ladder"]) == 12
    assert senders["probes"] == {"d0", "d1", "d2", "d3"}
    assert set(curves.recipient) == {"pool club for town"}
    from_outsiders = trace[trace.sender.isin([f"d{number}" for number in range(4, 12)])]
    assert set(from_outsiders.kind) == {"Announcement", "Offer", "Receipt"}
    assert set(from_outsiders.recipient) == {"aggregator", "residual for town"}


def test_no_agent_acts_on_what_the_observer_reads(tmp_path, monkeypatch):
    market, inside, observe = alike(6), np.arange(6) < 3, records.observe_bids
    true = trade(tmp_path, market, inside, coalitions=PROBES)

    def mislead(auction, ders):
        bids = observe(auction, ders).bids
        return records.FiledBids(auction.session, auction.book, bids._replace(high=2 * bids.high))

    monkeypatch.setattr(records, "observe_bids", mislead)
    misled = trade(tmp_path, market, inside, coalitions=PROBES)
    assert_same_tables(true, misled, ["prices", "dispatch", "transfers", "probes"])
    assert true["coalition_results"].best_profit[0] != misled["coalition_results"].best_profit[0]


def test_rivals_and_open_formation_end_where_they_do_with_the_ladder(tmp_path):
    labels = ["a", "a", "b", "b", "b", "", "", ""]
    for inside, rules in ((labels, {}), (None, {"formation": "open"})):
        ladder = trade(tmp_path, alike(8), inside, coalitions=rules)
        probed = trade(tmp_path, alike(8), inside, coalitions=rules | PROBES)
        assert_same_tables(ladder, probed, ["dispatch"], close=1e-6)


def test_a_fleet_under_faults_takes_the_same_probes(tmp_path):
    market, inside = random_market(np.random.default_rng(3), 12), np.arange(12) < 4
    keys = {"messages": {"loss": 0.2, "duplicate": 0.2}, "engine": {"mode": "fleet"}}
    results = [trade(tmp_path, market, inside, coalitions=PROBES, **k) for k in ({}, keys)]
    assert_same_tables(*results, ["dispatch", "probes"])


@pytest.mark.parametrize(
    "rules", [{"sharing": "shapley"}, {"pricing": "first_peak"}, {"cheating": {"detection": 1}}]
)
def test_what_needs_the_whole_curve_is_refused(tmp_path, rules):
    with pytest.raises(InputError, match="use information: ladder"):
        trade(tmp_path, alike(4), np.arange(4) < 2, coalitions=rules | PROBES)
