import numpy as np
import pytest
from leaders import Market, alike, random_market, trade
from markets import assert_balances


def payoffs(market, inside):
    """Everyone's payoff under the rule `gain`, by brute force."""
    price, profit = market.lead(inside, points=100) if inside.any() else (market.open_price(), 0)
    payoff, supply = market.taker_profit(price)[0], market.supply(price)[0, inside]
    opened = market.taker_profit(market.open_price())[0, inside]
    payoff[inside] = opened + (profit - opened.sum()) * supply / (supply.sum() or 1)
    return payoff


@pytest.mark.parametrize("count", [7, 10, 60])
def test_identical_ders_end_as_three_members(tmp_path, count):
    result = trade(tmp_path, alike(count), coalitions={"formation": "open"})
    assert (result.summary["formation"], result.summary["final_members"]) == ("stable", 3)
    moves, size = result["coalitions"], np.arange(1, 4)
    assert moves.insiders.tolist() == [1, 2, 3]
    assert moves.payoff_after.to_numpy() == pytest.approx(40 / (count**2 - size**2), rel=1e-9)
    outside = 40 * count**2 / (count**2 - (size - 1) ** 2) ** 2
    assert moves.payoff_before.to_numpy() == pytest.approx(outside, rel=1e-9)


def test_a_cartel_unravels_unless_contracts_or_fees_hold_it(tmp_path):
    def after(**coalitions):
        return trade(tmp_path, alike(10), np.arange(10) < 7, coalitions=coalitions)

    assert after(formation="open").summary["final_members"] == 3
    assert after(formation="contracts").summary["moves"] == 0
    # The 7th member gains 0.192 by leaving, the 6th 0.086 and the 5th 0.034.
    assert after(formation="open", exit_fee=0.2).summary["moves"] == 0
    for formation in ("open", "contracts"):
        result = after(formation=formation, exit_fee=0.05)
        assert result["coalitions"].exit_fee.tolist() == [0.05, 0.05]
        rows = result.dispatch.set_index("der")
        second = result["coalitions"].der[1]
        assert rows.payout[second] - rows.profit[second] == pytest.approx(0.05 / 6 - 0.05)
        assert_balances(result)


@pytest.mark.parametrize("formation", ["open", "contracts"])
def test_a_stable_outcome_survives_every_single_move(tmp_path, formation):
    rng, stable, moves = np.random.default_rng(4), 0, 0
    for _ in range(5):
        market = random_market(rng, 7)
        rules = {"formation": formation, "sharing": "gain"}
        result = trade(tmp_path, market, rng.random(7) < 0.5, coalitions=rules)
        if result.summary["formation"] != "stable":
            continue
        stable, moves = stable + 1, moves + result.summary["moves"]
        inside = (result.dispatch.coalition != "").to_numpy()
        now = payoffs(market, inside)
        assert result.dispatch.payout.to_numpy() == pytest.approx(now, abs=1e-5)
        for mover in np.eye(7, dtype=bool):
            gains = payoffs(market, inside ^ mover) - now
            gains = gains[mover if formation == "open" else inside | mover]
            assert gains.max() < 1e-5 or gains.min() < -1e-9
    assert stable >= 4
    assert moves >= 3


def test_cycling_and_the_budget_are_reported(tmp_path):
    market = Market([0, 0, 0.05, 0], [0, 0.001, 0.001, 0], [15, 20, 15, 15], 20, cap=0.2)
    result = trade(tmp_path, market, ["", "b", "", "a"], coalitions={"formation": "open"})
    assert (result.summary["formation"], result.converged) == ("cycling", True)
    assert "not stable" in result.warnings[0]
    moves = result["coalitions"]
    assert (moves.payoff_after > moves.payoff_before).all()
    home, seen = {"d0": "", "d1": "b", "d2": "", "d3": "a"}, []
    for _, turn in moves.groupby("in_pass"):
        seen.append(home)
        home = home | dict(zip(turn.der, turn.coalition, strict=True))
    assert home in seen

    short = trade(tmp_path, alike(10), coalitions={"formation": "open", "max_passes": 1})
    assert short.summary["formation"] == "out_of_budget"
    assert "Raise coalitions.max_passes" in short.warnings[0]


def test_rivals_merge_by_consent(tmp_path):
    rules = {"formation": "contracts", "max_passes": 1}
    moves = trade(tmp_path, alike(10), [*"aaabbb", *[""] * 4], coalitions=rules)["coalitions"]
    merged = moves[moves.action == "merge"]
    assert merged.payoff_after.tolist() == pytest.approx([40 / 64] * 6)
    assert (merged.payoff_after > merged.payoff_before).all()


def test_members_split_off_when_all_agree(tmp_path):
    market = Market([0.05, 0.03, 0.06, 0.06, 0.08, 0.08], 0, [26, 24, 2, 4, 23, 23], 18)
    labels = ["b", "a", "", "b", "b", ""]
    moves = trade(tmp_path, market, labels, coalitions={"formation": "contracts"})["coalitions"]
    split = moves[moves.action == "split"]
    assert len(split) > 1
    assert (split.payoff_after >= split.payoff_before - 1e-12).all()
    assert not (split.least_gain_of_others < -1e-12).any()


def test_membership_carries_over_to_the_next_period(tmp_path):
    keys = {"coalitions": {"formation": "open"}, "periods": {"count": 3, "minutes": 60}}
    result = trade(tmp_path, alike(10), **keys)
    assert result["coalitions"].period.tolist() == [0, 0, 0]
    assert result["coalition_results"].members.tolist() == [3, 3, 3]
