"""`grid.losses: ac` against pandapower's power flow and optimal power flow."""

import warnings

import pytest
from markets import plain_ders

from dermarket.runs import run

pp = pytest.importorskip("pandapower")

from ac_markets import (  # noqa: E402
    ac_scenario,
    errors_against_pandapower,
    meshed_cigre,
    optimal_power_flow,
    random_feeder,
)
from pandapower.networks import case33bw, create_cigre_network_mv  # noqa: E402


def assert_same_power_flow(result):
    assert result.converged, result.warnings
    (ac,), buses = result["ac"].itertuples(), result["bus_prices"]
    assert ac.loss_kw == pytest.approx(ac.ac_loss_kw, rel=1e-3)  # its iron is in a T, ours in a pi
    assert list(buses.voltage_pu) == pytest.approx(list(result["ac_buses"].voltage_pu), abs=1e-5)
    lost_kw = buses.generation_kw.sum() - buses.served_kw.sum()
    assert lost_kw == pytest.approx(ac.ac_loss_kw + ac.ac_no_load_loss_kw, rel=1e-3)


def test_case33bw():
    result = run(ac_scenario(case33bw(), plain_ders([1], [0.5], bus=[0]), prices=[0.02]))
    assert result.summary["system_cost"] == pytest.approx(78.3535, abs=5e-5)
    prices = result["bus_prices"].price_per_kwh[[5, 17, 32]]
    assert list(prices) == pytest.approx([0.0215951, 0.0229439, 0.0225308], abs=1e-7)


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        (lambda: random_feeder(1, loops=2), "limit of line"),
        (lambda: meshed_cigre(4), "lower voltage"),
    ],
)
def test_cost_and_prices_are_those_of_the_optimal_power_flow(case, limit):
    net, ders, (low, high) = case()
    scenario = ac_scenario(net, ders, (0.1, 0.1), min_voltage_pu=low, max_voltage_pu=high)
    result = run(scenario, check_ac=True)
    assert limit in result["operator"].binding_limit[0]
    reference = optimal_power_flow(net, ders, 0.1, low, high)
    assert max(errors_against_pandapower(result, reference)) < 1e-6
    assert_same_power_flow(result)


def test_taps_shifts_shunts_couplers_and_a_second_substation():
    with warnings.catch_warnings(action="ignore"):
        net = create_cigre_network_mv()
    net.switch["closed"] = True
    taps = {"tap_side": "hv", "tap_neutral": 0.0, "tap_step_percent": 1.5, "tap_pos": [-1.0, 1.0]}
    iron = {"pfe_kw": 14.0, "i0_percent": 0.07, "shift_degree": [150.0, 152.0]}
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", **taps, **iron)
    pp.create_shunt(net, 9, q_mvar=-0.4, p_mw=0.003)
    busbar, feed, far = pp.create_buses(net, 3, 20.0)
    for _ in range(2):
        pp.create_switch(net, 5, busbar, "b")
    pp.create_ext_grid(net, feed, 0.98)
    pp.create_line_from_parameters(net, feed, far, 3, 0.5, 0.3, 100, 0.2)
    pp.create_loads(net, [busbar, far], 0.3, 0.1)
    ders = plain_ders([900], [0.01], bus=[busbar], reactive_limit_kvar=[200])
    assert_same_power_flow(run(ac_scenario(net, ders, substation_voltage_pu=1.04), check_ac=True))


@pytest.mark.parametrize("windings", [2, 3])
def test_a_winding_is_rated_at_its_own_voltage(windings):
    net = pp.create_empty_network(add_stdtypes=False)
    buses = pp.create_buses(net, windings, [110.0, 20.0, 10.0][:windings])
    pp.create_ext_grid(net, 0)
    if windings == 2:
        pp.create_transformer_from_parameters(net, *buses, 2, 110, 21, 0.5, 6, 0, 0)
    else:
        sizes = {"vn_hv_kv": 110, "vn_mv_kv": 21, "vn_lv_kv": 10, "pfe_kw": 0, "i0_percent": 0}
        for side, mva in (("hv", 3), ("mv", 2), ("lv", 1)):
            sizes |= {f"sn_{side}_mva": mva, f"vk_{side}_percent": 6, f"vkr_{side}_percent": 0.5}
        pp.create_transformer3w_from_parameters(net, *buses, **sizes)
    pp.create_load(net, 1, 0.1)
    result = run(ac_scenario(net, plain_ders([5000], [0.01], bus=[1])), check_ac=True)
    assert result.summary["ac_highest_loading"] == pytest.approx(1, abs=1e-5)
    theirs = result["ac_lines"].ac_loading
    assert list(result["flows"].loading) == pytest.approx(list(theirs), abs=1e-5)
