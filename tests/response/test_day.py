from itertools import product

import numpy as np
import pytest
from markets import assert_same_tables
from programs import write_case
from scipy.optimize import linprog

from dermarket.runs import load_scenario, run

TABLES = ("prices", "dispatch", "rounds", "consumers", "tariff_groups", "shifting")


def tiny_case(seed):
    rng = np.random.default_rng(seed)
    ders = {"capacity_kw": [60.0], "cost_per_kwh": [0.04], "profile": "wind"}
    consumers = {
        "load_kw": rng.uniform(30, 60, 2),
        "profile": ["a", "b"],
        "reduction_share": 0.06,
        "reduction_price_per_kwh": rng.uniform(0.05, 0.2, 2),
        "curtailment_share": 0.3,
        "curtailment_price_per_kwh": rng.uniform(0.03, 0.15, 2),
        "shift_out_share": 0.1,
        "shift_in_share": 0.05,
        "shift_price_per_kwh": [0, 0.02],
    }
    suppliers = {"capacity_kw": [30.0], "price_per_kwh": [0.1], "profile": "line"}
    profiles = {name: rng.uniform(0.3, 1, 3).tolist() for name in ("wind", "a", "b", "line")}
    return ders, consumers, suppliers, profiles


def brute_force(ders, consumers, suppliers, profiles):
    """Try every curtailment, with a linear program in the paper's P_shift(c, t, d) for the rest."""
    load = consumers["load_kw"][:, None] * np.array([profiles["a"], profiles["b"]])
    eye, moves = np.eye(3), list(product(range(2), range(3), range(3)))
    # Each variable: its part in the three balances, its price and its limit.
    variables = [(eye[t], 0.04, 60 * profiles["wind"][t]) for t in range(3)]
    variables += [(eye[t], 0.1, 30 * profiles["line"][t]) for t in range(3)]
    variables += [(eye[t], 4, None) for t in range(3)]
    for c, t in product(range(2), range(3)):
        variables.append((eye[t], consumers["reduction_price_per_kwh"][c], 0.06 * load[c, t]))
    variables += [(eye[t] - eye[d], consumers["shift_price_per_kwh"][c], None) for c, t, d in moves]
    balance, price, most = zip(*variables, strict=True)
    ends = [
        [0] * 15 + [(move[0], move[end]) == pair for move in moves]
        for end in (1, 2)
        for pair in product(range(2), range(3))
    ]
    limits = np.concatenate([0.1 * load.ravel(), 0.05 * load.ravel()])
    costs = []
    for on in product((0, 1), repeat=6):
        cut = 0.3 * load * np.reshape(on, (2, 3))
        rest = linprog(
            price,
            ends,
            limits,
            np.transpose(balance),
            (load - cut).sum(axis=0),
            [(0, m) for m in most],
        )
        costs.append(rest.fun + consumers["curtailment_price_per_kwh"] @ cut.sum(axis=1))
    return min(costs)


def write_day(folder, case, rules=None, **keys):
    *columns, profiles = case
    remuneration = {"market_price_per_kwh": 0.06} | (rules or {})
    return write_case(folder, *columns, profiles=profiles, remuneration=remuneration, **keys)


@pytest.fixture(scope="module")
def campus():
    return run("campus")


@pytest.mark.parametrize("seed", range(3))
def test_the_plan_matches_brute_force(tmp_path, seed):
    case = tiny_case(seed)
    result = run(write_day(tmp_path, case))
    assert result.summary["operation_cost"] == pytest.approx(brute_force(*case), rel=1e-6)


def test_the_campus_balances_and_shifting_conserves_energy(campus):
    setup, prices, rows = campus.scenario.setup, campus.prices, campus["consumers"]
    assert (len(setup.grid.buses), len(setup.ders) + campus.summary["suppliers"]) == (21, 26)
    np.testing.assert_allclose(prices.dg_kw + prices.supplier_kw, prices.demand_kw)
    assert (prices.supplier_kw[:4] <= 50).all()
    assert (prices.shift_out_kw[:4] > 0).all()
    moved = rows.groupby("consumer")[["shift_out_kw", "shift_in_kw"]].sum()
    assert len(moved) == 20
    np.testing.assert_allclose(moved.shift_out_kw, moved.shift_in_kw, atol=1e-7)
    assert (rows[["shift_out_kw", "shift_in_kw"]].max(axis=1) <= 0.1 * rows.load_kw + 1e-9).all()
    assert (rows.reduction_kw <= 0.06 * rows.load_kw + 1e-9).all()
    assert set((rows.curtailment_kw / rows.load_kw).round(12)) == {0, 0.1}
    cases = campus["shifting"].set_index("case")
    assert cases.operation_cost["with_shifting"] == pytest.approx(campus.summary["operation_cost"])
    assert cases.unserved_kwh["without_shifting"] > 0 == cases.unserved_kwh["more_supply"]


def test_groups_are_paid_their_highest_price_and_bid_it(campus):
    keys = ["period", "program", "group"]
    groups = campus["tariff_groups"].set_index(keys).sort_index()
    members = campus["tariff_members"].groupby(keys)
    np.testing.assert_array_equal(groups.tariff_per_kwh, members.price_per_kwh.max())
    np.testing.assert_allclose(groups.scheduled_kw, members.scheduled_kw.sum())
    market_price = campus.prices.price_per_kwh[groups.index.get_level_values("period")].to_numpy()
    assert (groups.accepted == (groups.tariff_per_kwh <= market_price)).all()
    assert 0 < groups.accepted.mean() < 1
    assert groups.index.get_level_values("group").max() == 4
    assert (campus.dispatch.profit >= 0).all()
    paid = campus.dispatch.revenue.sum() + campus["consumers"].pay.sum()
    assert paid == pytest.approx(groups.pay.sum())
    assert campus.summary["balance"] == pytest.approx(groups.revenue.sum() - paid)


def test_the_papers_balance(tmp_path):
    """489.62 kWh that cost 24.94, sold at 0.0976."""
    ders = {"capacity_kw": [489.62], "cost_per_kwh": [24.94 / 489.62]}
    file = write_day(tmp_path, (ders, {"load_kw": [489.62]}, None, {}))
    summary = run(load_scenario(file, {"remuneration.market_price_per_kwh": 0.0976})).summary
    assert (summary["market_revenue"], summary["balance"]) == pytest.approx(
        (47.79, 22.85), abs=5e-3
    )


def test_single_agents_fleets_and_a_faulty_post_agree(tmp_path):
    file = write_day(tmp_path, tiny_case(1))
    singles, faults = run(file), {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
    fleet = {"engine.mode": "fleet"}
    for changes in (fleet, {"messages": faults}, fleet | {"messages": faults}):
        assert_same_tables(singles, run(load_scenario(file, changes)), TABLES, ignore=["step"])


def test_an_offline_der_is_out_for_the_day(tmp_path):
    ders, *rest = tiny_case(2)
    messages = {"offline_ders": ["d0"], "max_attempts": 2}
    silent = run(write_day(tmp_path, (ders, *rest), messages=messages))
    idle = run(write_day(tmp_path, (ders | {"capacity_kw": [0]}, *rest)))
    assert silent.summary["operation_cost"] == pytest.approx(idle.summary["operation_cost"])
    assert (
        "Some DERs did not answer. The schedule is that of the others. (the whole run)"
        in silent.warnings
    )


def test_load_does_not_move_between_days(tmp_path):
    ders = {"capacity_kw": [200], "cost_per_kwh": [0.01], "profile": "wind"}
    consumers = {"load_kw": [100], "shift_out_share": [0.1]}
    case = (
        ders,
        consumers,
        {"capacity_kw": [200], "price_per_kwh": [0.1]},
        {"wind": [0, 1, 0, 0, 1]},
    )
    result = run(write_day(tmp_path, case, periods={"minutes": 720}))
    assert result.prices.demand_kw.tolist() == pytest.approx([90, 110, 100, 100, 100])
    assert result.summary["shifted_kwh"] == pytest.approx(120)
    assert result["shifting"].operation_cost[:2].tolist() == pytest.approx([121.2, 132])
    fixed = run(write_day(tmp_path, case, {"shifting": False}, periods={"minutes": 720}))
    assert fixed.summary["shifted_kwh"] == 0


def test_a_solver_without_time_gives_no_plan_and_says_so(tmp_path):
    result = run(write_day(tmp_path, tiny_case(0), {"max_seconds": 1e-12}))
    assert result.prices.status.tolist() == ["no_plan"] * 3
    assert "remuneration.max_seconds" in " ".join(result.warnings)
