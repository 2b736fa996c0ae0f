"""Indivisible `least_cost`: exact in small markets, and with a warning in large ones."""

import numpy as np
import pytest
from allocations import Case, brute_force, random_case, supplies
from markets import assert_balances, assert_same_tables, plain_ders

from dermarket.agents import Der
from dermarket.agents.networks.allocation import optimum
from dermarket.market import ConvexCurve
from dermarket.runs import run

WHOLE = {"supply": "indivisible"}


def own_curves(cubic, jump):
    class Own(Der):
        def cost_curve(self, available_kw, buyer):
            plain = super().cost_curve(available_kw, buyer)
            half_kw = plain.limit_kw / 2
            return ConvexCurve(
                lambda x: plain.cost_per_hour(x) + cubic * x**3 + jump * max(x - half_kw, 0),
                lambda x: plain.marginal_cost(x) + 3 * cubic * x**2 + jump * (x > half_kw),
                plain.limit_kw,
            )

    return Own


def small_case(seed):
    return random_case(seed, count=4 + seed % 5, buyers=2 + seed % 3)


def gap_warnings(result):
    return [text for text in result.warnings if "not proven" in text]


def assert_optimal(result, case, **shape):
    unserved_kw, cost = brute_force(case, **shape)
    assert result.summary["unserved_kwh"] == pytest.approx(unserved_kw, abs=1e-6)
    assert result.summary["der_cost"] == pytest.approx(cost, rel=1e-7, abs=1e-9)
    assert (np.count_nonzero(supplies(result), axis=1) <= 1).all()
    assert result["allocation"].optimal.item() and not gap_warnings(result)
    assert not any("One may exist" in text for text in result.warnings)
    assert_balances(result)


@pytest.mark.parametrize("seed", range(30))
def test_steps_shortages_and_caps_against_brute_force(tmp_path, seed):
    case = small_case(seed)
    assert_optimal(run(case.write(tmp_path, WHOLE)), case)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("cubic", "jump"), [(1e-4, 0.0), (0.0, 0.03)])
def test_curves_of_ones_own_against_brute_force(tmp_path, cubic, jump, seed):
    case = small_case(seed)
    result = run(case.write(tmp_path, WHOLE), der_class=own_curves(cubic, jump))
    assert_optimal(result, case, cubic=cubic, jump=jump)


def test_a_search_that_is_cut_short_claims_no_optimum(tmp_path, monkeypatch):
    monkeypatch.setattr(optimum, "_MOST_TRIALS", 0)
    file = random_case(0, count=6, buyers=3, awkward=False).write(tmp_path, WHOLE)
    assert not run(file, der_class=own_curves(1e-4, 0.0))["allocation"].optimal.item()


def test_the_optimum_is_the_same_for_fleets_and_with_lost_messages(tmp_path):
    case = random_case(2, count=8, buyers=3, awkward=False)  # moves and swaps miss its optimum
    plain = run(case.write(tmp_path, WHOLE))
    assert_optimal(plain, case)
    faulty = run(case.write(tmp_path, WHOLE, engine={"mode": "fleet"}, messages={"loss": 0.2}))
    assert_same_tables(plain, faulty, ("prices", "dispatch", "allocation"))


def one_cheap_der(count, demand_kw, cost=0.01, dear_kw=10):
    """Split, the cheap DER could serve everyone. Whole, it serves one utility."""
    ders = plain_ders([100] + [dear_kw] * (count - 1), [cost] + [0.05] * (count - 1))
    return Case(ders, [0] * len(demand_kw), demand_kw)


@pytest.mark.parametrize(("utilities", "most"), [(2, 18), (3, 15), (6, 14), (7, 12)])
def test_one_der_beyond_the_stated_size_brings_the_warning(tmp_path, utilities, most):
    for count in (most, most + 1):
        result = run(one_cheap_der(count, [10] * utilities).write(tmp_path, WHOLE))
        assert result.summary["der_cost"] == pytest.approx(0.1 + 0.5 * (utilities - 1))
        assert result["allocation"].optimal.item() == (count == most) != bool(gap_warnings(result))
    assert f"up to {most} DERs are solved exactly" in gap_warnings(result)[0]


def test_ders_that_cannot_sell_do_not_count_towards_the_size(tmp_path):
    result = run(one_cheap_der(30, [10, 10], dear_kw=0).write(tmp_path, WHOLE))
    assert result["allocation"].optimal.item() and result.summary["unserved_kwh"] == 10


def test_the_warning_gives_the_gap_the_periods_and_a_remedy(tmp_path):
    # The second utility pays 0.04 a kWh too much: 200%, 0.8%, nothing and 1.2% of the bound.
    case = one_cheap_der(20, [[10, 49.9, 10, 49.85], [10, 0.1, 0, 0.15]])
    (text,) = run(case.write(tmp_path, WHOLE)).warnings
    assert "up to 200.00% more" in text and text.endswith("(00:00-01:00 and 03:00-04:00)")
    assert "market.supply" in text
    assert not run(case.write(tmp_path, WHOLE | {"allocation": "by_place"})).warnings


def test_a_bound_of_zero_gives_the_gap_in_money(tmp_path):
    (text,) = run(one_cheap_der(20, [10, 10], cost=0.0).write(tmp_path, WHOLE)).warnings
    assert "up to 0.5 more a period" in text
