"""Cheats are shown, and so is the punishment that follows."""

import pytest

from dermarket.runs import load_scenario, run
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.cheats import cheats_figure, punishment_in_words, totals
from dermarket.runs.dashboard.course import scenes_of
from dermarket.runs.dashboard.form import FormChanges
from dermarket.runs.dashboard.maps import map_figure
from dermarket.runs.dashboard.tabs.playback import message_frames
from dermarket.runs.views.convergence import period_figure


def show(name, keys):
    return ShownRun(1, name, FormChanges(), run(load_scenario(name, keys)))


@pytest.fixture(scope="module")
def patience():
    return show(
        "patience",
        {"periods.count": 7, "coalitions.cheating.detection": 1}
        | {"coalitions.cheating.punishment": 2},
    )


def test_a_cheat_is_named_marked_and_found_out(patience):
    result = patience.result
    (cheat,) = result["cheating"].query("period == 0").itertuples()
    sold, audited = scenes_of(patience, 0)
    assert sold.text == f"hasty sells {cheat.excess_kw:.4g} kW above its quota"
    assert audited.text.endswith("returns to the open market for 2 periods")
    frames = message_frames(patience, 0, range(1, 3), by_scene=True)["frames"]
    selling, audit = ([line["text"] for line in frame["lines"]] for frame in frames)
    assert (
        f"hasty tells the aggregator that it will sell {cheat.excess_kw:.4g} kW above the quota"
        in selling
    )
    assert "north tells the aggregator that it will keep to the quota" in selling
    assert audit == ["The coalition tells the aggregator which members were found cheating"]
    ders = map_figure(patience, {"period": 0}).layout.meta
    assert [ders["ids"][der] for der in ders["cheats"]["caught"]] == ["hasty"]
    for known, name in ((False, "Above it"), (True, "Found out")):
        quota, excess = cheats_figure(result, 0, known).data
        assert (excess.name, excess.y[0]) == (name, cheat.excess_kw)
        assert quota.y[0] == pytest.approx(cheat.quota_kw)


def test_a_punishment_is_explained_in_just_the_periods_without_a_coalition(patience):
    result = patience.result
    traded = set(result["coalition_results"].period)
    assert [bool(punishment_in_words(result, p)) for p in range(7)] == [
        p not in traded for p in range(7)
    ]
    assert punishment_in_words(result, 2).endswith("on their own up to period 2.")
    short = show("patience", {"periods.count": 24}).result
    assert dict(totals(short))["Members at the end"] == "0, as a punishment still lasts"


def test_only_a_market_with_outsiders_says_that_they_answer(patience):
    def headings(market):
        return [note.text for note in period_figure(market.result, 0).layout.annotations]

    assert "Buyers<br>answer" in headings(patience)
    assert "Outsiders<br>answer" in headings(show("cheating", {"periods.count": 1}))
