"""The importers and the AC check against pandapower and SimBench."""

import copy
import json

import numpy as np
import pytest
from flow_markets import OPEN_FLOW, assert_sound, flow_scenario, reference_of
from markets import plain_ders, write_scenario
from typer.testing import CliRunner

from dermarket.grid.ac import AcModel
from dermarket.grid.importers.pandapower_json import read_pandapower
from dermarket.runs import InputError, load_scenario, run
from dermarket.runs.cli import app
from dermarket.runs.examples import list_examples

pp = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def case33bw():
    from pandapower.networks import case33bw

    return case33bw()


def on_net(folder, net, ders):
    pp.to_json(net, str(folder / "net.json"))
    return write_scenario(folder, ders, utilities=[], grid={"file": "net.json", "losses": "flow"})


def test_case33bw_has_its_published_losses_and_voltage(tmp_path, case33bw):
    file, out = on_net(tmp_path, case33bw, plain_ders([5000], [0.05], bus="0")), tmp_path / "out"
    outcome = CliRunner().invoke(app, ["run", str(file), "--check-ac", "--out", str(out)])
    assert outcome.exit_code == 0
    summary = json.loads((out / "summary.json").read_text())
    assert summary["ac_loss_kwh"] == pytest.approx(202.68, abs=0.005)
    assert summary["ac_lowest_voltage_pu"] == pytest.approx(0.9131, abs=5e-5)
    assert "lines lose 202.68 kWh" in outcome.output
    assert "AC check</h3>" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("limit_ka", [99999, 0.03])
def test_case33bw_has_clarabels_prices(tmp_path, case33bw, meshed, limit_ka):
    net = copy.deepcopy(case33bw)
    net.line.loc[32:, "in_service"] = meshed
    net.line.loc[2, "max_i_ka"] = limit_ka
    ders = plain_ders([5000] + [700] * 4, [0.05, 0.07, 0.08, 0.09, 0.1], bus=[0, 17, 32, 24, 9])
    result = run(on_net(tmp_path, net, ders | {"quadratic_cost": [0, 0, 2e-5, 0, 1e-5]}))
    np.testing.assert_allclose(
        result["bus_prices"].price_per_kwh, reference_of(result).price, atol=1e-6
    )
    assert (result.summary["congestion_rent"] > 0) == (limit_ka < 1)
    assert result.prices.rounds[0] <= 200
    assert_sound(result)


def test_rurals_losses_are_within_a_tenth_of_ac():
    changes = OPEN_FLOW | {"coalitions": {}, "periods.minutes": 240}
    result = run(load_scenario("rural", changes), check_ac=True)
    np.testing.assert_allclose(result["ac"].loss_kw, result["ac"].ac_loss_kw, rtol=0.1)
    assert not result.warnings


def test_trades_that_the_grid_cannot_carry_are_reported(tmp_path):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0.1], "x_ohm": [20], "limit_kw": 101}
    scenario = flow_scenario(tmp_path, plain_ders([200], [0.05], bus="1"), [24, 100], lines)
    result = run(scenario, check_ac=True)
    assert list(result["ac"].converged) == [True, False]
    assert (result.converged, result.summary["ac_converged"]) == (True, False)
    assert any("no solution" in warning and "01:00" in warning for warning in result.warnings)
    assert any("past ±10%" in warning for warning in result.warnings)


def test_every_element_gives_pandapowers_own_power_flow():
    net = pp.create_empty_network()
    for kv in (110, 20, 20, 20, 20, 0.4, 20, 10, 20):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2, parallel=2)
    pp.create_switch(net, 1, 2, "b")
    pp.create_switch(net, 1, 4, "b", closed=False)
    pp.create_line(net, 2, 3, 4, cable, parallel=2, df=0.8)
    pp.create_line(net, 3, 4, 3, cable)
    pp.create_line(net, 2, 4, 1, cable, in_service=False)
    pp.create_switch(net, 4, pp.create_line(net, 1, 4, 0.01, cable), "l", closed=False)
    pp.create_transformer(net, 4, 5, "0.63 MVA 20/0.4 kV", tap_pos=1)
    pp.create_switch(net, 5, pp.create_transformer(net, 3, 5, "0.25 MVA 20/0.4 kV"), "t", False)
    pp.create_transformer3w(net, 0, 6, 7, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w[["vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"]] = 0.3
    pp.create_impedance(net, 6, 8, 0.01, 0.02, 1)
    pp.create_shunt(net, 4, -0.3)
    for bus, mw in ((3, 3), (4, 2), (5, 0.4), (7, 10), (8, 1)):
        pp.create_load(net, bus, mw, mw / 3, scaling=0.9)
    pp.create_load(net, 4, 50, in_service=False)

    grid, loads, _ = read_pandapower(pp.to_json(net))
    state = AcModel(grid, grid.substation).solve(*loads.spread(0, loads.kw.sum(), len(grid.buses)))
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(state.voltage_pu[:9], net.res_bus.vm_pu, atol=5e-4)
    lost_kw = 1000 * (net.res_ext_grid.p_mw.sum() - net.res_load.p_mw.sum())
    assert state.loss_kw.sum() + state.no_load_loss_kw == pytest.approx(lost_kw, rel=0.02)
    np.testing.assert_allclose(100 * state.loading[:2], net.res_line.loading_percent[:2], rtol=0.01)


def test_simbench_gives_the_rural_example_and_runs_a_day(tmp_path):
    pytest.importorskip("simbench")
    from dermarket.runs.examples import make_rural

    make_rural.extract(tmp_path)
    for name in ("ders", "lines", "buses", "profiles", "load"):
        shipped = list_examples()["rural"].with_name(f"{name}.csv")
        assert (tmp_path / f"{name}.csv").read_text() == shipped.read_text()
    (tmp_path / "s.yaml").write_text(
        f"grid: {{simbench: {make_rural.CODE}, losses: flow}}\n"
        "periods: {start: 2016-05-27T00:00:00, minutes: 360}"
    )
    result, rural = run(tmp_path / "s.yaml"), load_scenario("rural", {"periods.minutes": 360})
    np.testing.assert_allclose(result.prices.demand_kw, rural.setup.buyers[0].demand_kw, atol=0.01)
    np.testing.assert_allclose(
        result["bus_prices"].price_per_kwh[:97], reference_of(result).price, atol=1e-6
    )
    assert_sound(result)
    with pytest.raises(InputError, match="Did you mean"):
        result.scenario.changed({"grid.simbench": "1-MV-rural-0-sw"})


def test_the_ac_check_names_what_it_leaves_out_of_a_file(tmp_path, case33bw):
    net = copy.deepcopy(case33bw)
    pp.create_ext_grid(net, 17, vm_pu=1.02)
    net.load.loc[:2, [name for name in net.load if name.startswith("const_z")]] = 100.0
    file = on_net(tmp_path, net, plain_ders([5000], [0.05], bus="0"))
    warnings = " ".join(run(file, check_ac=True).warnings)
    assert "2 substations holds its own voltage" in warnings
    assert "3 voltage-dependent loads" in warnings
    assert "poly_cost" in warnings
    assert not any("AC check" in text for text in run(file).warnings)
