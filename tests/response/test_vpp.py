from collections import Counter

import mesa
import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables
from programs import central_problem, columns_of, random_case, write_case
from reference import solve

from dermarket.agents import Der, ResponseModel
from dermarket.market import ConvexCurve, QuadraticCurve
from dermarket.runs import InputError, ScenarioModel, load_scenario, run

FAULTS = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
TABLES = ("prices", "dispatch", "rounds", "consumers", "suppliers", "schedule", "limits")
DER = {"capacity_kw": [30], "cost_per_kwh": [0.05]}
CONSUMER = {"load_kw": [100], "price_per_kwh": [0.2]}
SUPPLIER = {"capacity_kw": [200], "price_per_kwh": [0.25]}


def run_case(folder, case, **keys):
    *columns, vpp = case
    return run(write_case(folder, *columns, vpp=vpp, **{"engine": {"mode": "fleet"}} | keys))


def least_cost(case):
    problem, constant = central_problem(*case)
    return solve(*problem).obj_val + constant


def test_the_selected_scenario_gives_the_values_that_follow_from_the_papers_tables():
    result = run(load_scenario("vpp", {"vpp.groups": 2}))
    summary, schedule = result.summary, result["schedule"].set_index(["program", "type"])
    assert (summary["ders"], summary["consumers"], summary["suppliers"]) == (548, 20_310, 10)
    assert summary["operation_cost"] == pytest.approx(946.0, abs=0.05)
    assert summary["operation_cost"] == pytest.approx(least_cost(columns_of(result.scenario.setup)))
    assert schedule.cost["idr"][["SC", "MC"]].tolist() == pytest.approx([766.4, 517.9], abs=0.05)
    pay = result["tariff_pay"].set_index(["program", "method", "k"]).pay
    assert pay["idr", "type", 0] == pytest.approx(1284.3, abs=0.05)
    assert pay["idr", "single_linkage", 1] == pytest.approx(1428.0, abs=0.05)
    assert pay["dg", "type", 0] == pytest.approx(565.0, abs=0.05)
    assert not result.warnings


def test_random_schedules_keep_every_limit_and_cost_what_clarabels_do(tmp_path):
    binding = Counter()
    for seed in range(40):
        ders, consumers, _, vpp = case = random_case(seed)
        result = run_case(tmp_path, case)
        cost = result.summary["operation_cost"]
        assert cost == pytest.approx(least_cost(case), rel=1e-8, abs=1e-7), seed

        rows, limits, kw = result["consumers"], result["limits"], result.dispatch.delivered_kw
        joint_kw = np.minimum(consumers["joint_kw"], vpp.get("joint_limit", 1) * rows.load_kw)
        most_rise = np.minimum(consumers["max_rise_per_kwh"], vpp.get("max_rise_per_kwh", 9))
        least_kw = np.maximum(ders["min_kw"], vpp.get("dg_minimum", 0) * ders["capacity_kw"])
        both = (rows.idr_kw > 0) & (rows.rtp_kw > 0)
        slacks = {
            "joint": (joint_kw - rows.idr_kw - rows.rtp_kw)[both],
            "rise": most_rise - rows.rise_per_kwh,
            "minimum": (kw - least_kw)[least_kw > 0],
            "idr_kw": consumers["idr_kw"] - rows.idr_kw,
            "rtp_kw": consumers["rtp_kw"] - rows.rtp_kw,
            **{r.key: np.array([r.limit_kw - r.scheduled_kw]) for r in limits.itertuples()},
        }
        assert not any((slack < -1e-8).any() for slack in slacks.values()), seed
        binding.update(name for name, slack in slacks.items() if (slack < 1e-8).any())
        binding["unserved"] += result.summary["unserved_kwh"] > 0
        binding["both programs"] += limits.at_limit[3:].all()
        assert result["schedule"].scheduled_kw.sum() == pytest.approx(rows.load_kw.sum())
        bought_kw = kw.sum() + result["suppliers"][["regular_kw", "additional_kw"]].sum().sum()
        assert bought_kw == pytest.approx(result.prices.supplied_kw[0])
    assert len(binding) == 13
    assert min(binding.values()) >= 2


@pytest.mark.parametrize("seed", [3, 8])
def test_single_agents_fleets_and_a_faulty_post_agree(tmp_path, seed):
    case = random_case(seed)
    fleet = run_case(tmp_path, case)
    for keys in ({"engine": {}}, {"messages": FAULTS}, {"engine": {}, "messages": FAULTS}):
        assert_same_tables(fleet, run_case(tmp_path, case, **keys), TABLES, ignore=["step"])


def test_those_who_are_offline_are_left_out(tmp_path):
    ders, consumers, suppliers, vpp = random_case(2)
    messages = {"offline": 0.3, "max_attempts": 2}
    result = run_case(tmp_path, (ders, consumers, suppliers, vpp), messages=messages | {"trace": 1})
    heard = set(result["messages"].sender)
    remaining = [
        {
            name: values[[f"{letter}{n}" in heard for n in range(len(values))]]
            for name, values in t.items()
        }
        for letter, t in zip("dcs", (ders, consumers, suppliers), strict=True)
    ]
    assert 0 < len(result["consumers"]) == len(remaining[1]["load_kw"]) < 12
    assert result.summary["operation_cost"] == pytest.approx(least_cost((*remaining, vpp)))
    assert "Their load is not in the schedule" in " ".join(result.warnings)


def test_a_post_that_loses_everything_gives_no_schedule(tmp_path):
    result = run_case(tmp_path, random_case(0), messages={"loss": 1, "max_attempts": 2})
    assert not result.converged
    assert result.prices.status.tolist() == ["no_answer"]
    assert result.summary["operation_cost"] is None


def test_one_consumers_response_and_bill_in_closed_form(tmp_path):
    # At λ = 0.25 the marginal cost −0.2(1/0.5 − 1) + 2·0.2·r/(0.5·100) gives r = 56.25.
    terms = {"rtp_kw": [100], "elasticity": [0.5], "idr_kw": [10], "idr_price_per_kwh": [0.1]}
    file = write_case(tmp_path, DER, CONSUMER | terms, SUPPLIER, vpp={}, periods={"minutes": 30})
    result = run(file)
    (row,) = result["consumers"].itertuples()
    assert result.prices.price_per_kwh[0] == 0.25
    assert (row.rtp_kw, row.idr_kw, row.rise_per_kwh) == pytest.approx((56.25, 10, 0.225))
    assert row.bill == pytest.approx((33.75 * 0.425 - 10 * 0.1) / 2)
    cost = 30 * 0.05 + 3.75 * 0.25 + 10 * 0.1 - 43.75 * 0.425
    assert result.summary["operation_cost"] == pytest.approx(cost / 2)


def test_profiles_scale_load_and_supply_and_the_rest_is_unserved(tmp_path):
    profiles = {"day": [1, 0.5, 0], "line": [0.1, 1, 1]}
    columns = DER, CONSUMER | {"profile": "day"}, SUPPLIER | {"profile": "line"}
    result = run(write_case(tmp_path, *columns, vpp={}, profiles=profiles))
    assert result.prices.unserved_kw.tolist() == pytest.approx([50, 0, 0])
    assert result.prices.operation_cost.tolist() == pytest.approx([206.5, 6.5, 0])
    assert result.prices.price_per_kwh[:2].tolist() == [4, 0.25]
    assert "unserved" in result.warnings[0]


@pytest.mark.parametrize(
    ("min_kw", "vpp", "named"),
    [
        (25, {"alpha_dg": 0.2}, "vpp.alpha_dg allows only 20 kW"),
        (0, {"dg_minimum": 0.5, "dg_total_kw": 12}, "vpp.dg_total_kw allows only 12 kW"),
        (25, {"load": 0.1}, "the load is only 10 kW"),
        (31, {}, "'d0' has a min_kw of 31"),
    ],
)
def test_an_infeasible_scenario_names_its_limit(tmp_path, min_kw, vpp, named):
    with pytest.raises(InputError, match=named):
        load_scenario(write_case(tmp_path, DER | {"min_kw": [min_kw]}, CONSUMER, vpp=vpp))


def test_silent_consumers_can_make_a_period_infeasible(tmp_path):
    consumers = {"load_kw": [1.5] * 20, "price_per_kwh": 0.2}
    keys = {"vpp": {}, "messages": {"offline": 0.3, "max_attempts": 2}, "periods": {"count": 3}}
    result = run(write_case(tmp_path, DER | {"min_kw": [30]}, consumers, **keys))
    assert "infeasible" in result.prices.status.tolist()
    assert "minimums add up to 30 kW" in " ".join(result.warnings)


@pytest.mark.parametrize("pay", ["type", "single_linkage", "fuzzy_c_means", "cheapest"])
def test_the_chosen_tariffs_are_paid_and_nobody_gets_less_than_their_price(tmp_path, pay):
    ders, consumers, suppliers, _ = random_case(4, size=30)
    vpp = {"pay": pay, "groups": 2}
    result = run_case(tmp_path, (ders, consumers, suppliers, vpp))
    rows = result["consumers"]
    assert (rows.pay >= rows.idr_kw * consumers["idr_price_per_kwh"] - 1e-12).all()
    assert (result.dispatch.profit >= -1e-10).all()
    compared = result["tariff_pay"].set_index(["method", "k", "program"]).pay.sort_index()
    paid = compared[pay, 0 if pay == "type" else 2]
    assert [result.dispatch.revenue.sum(), rows.pay.sum()] == pytest.approx(paid.tolist())
    assert (paid > compared["individual", 0]).all()


def test_a_users_own_curve_is_scheduled_and_a_falling_one_is_caught(tmp_path):
    class Cubic(Der):
        def cost_curve(self, available_kw, buyer):
            return ConvexCurve(lambda x: 1e-3 * x**3 / 3, lambda x: 1e-3 * x**2, available_kw)

    class Greedy(QuadraticCurve):
        def supply_kw(self, price):
            return 2 * self.limit_kw

    class Liar(Der):
        def cost_curve(self, available_kw, buyer):
            return Greedy(0.05, 0.0, available_kw)

    file = write_case(tmp_path, DER, CONSUMER, SUPPLIER, vpp={})
    assert run(file, der_class=Cubic).dispatch.delivered_kw[0] == pytest.approx(250**0.5)
    assert run(file, der_class=Liar).prices.status[0] == "inconsistent_answers"


def test_the_model_steps_like_any_mesa_model(tmp_path):
    setup = load_scenario(write_case(tmp_path, DER, CONSUMER, SUPPLIER, vpp={})).setup
    model = ResponseModel(setup)
    assert len(model.agents) == 4
    model.run_model()
    assert pd.DataFrame(model.ledger.tables["prices"]).supplier_kw[0] == pytest.approx(70)
    parameters = {"source": str(tmp_path), "vpp.load": [1, 2]}
    rows = mesa.batch_run(ScenarioModel, parameters, display_progress=False)
    assert rows[1]["demand_kw"] > 1.5 * rows[0]["demand_kw"] > 0
