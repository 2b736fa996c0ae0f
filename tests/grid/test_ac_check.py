"""The AC check against pandapower's power flow of the original network. The grids are synthetic."""

import copy
import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from flow_markets import flow_scenario
from markets import plain_ders, write_scenario

from dermarket.grid.ac import AcModel
from dermarket.grid.importers.matpower import read_matpower
from dermarket.grid.importers.pandapower_json import read_pandapower
from dermarket.runs import InputError, load_result, run

pp = pytest.importorskip("pandapower")
CABLE, TRAFO = "NA2XS2Y 1x185 RM/25 12/20 kV", "25 MVA 110/20 kV"


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, TRAFO)
    pp.create_line(net, 1, 2, 4, CABLE)
    pp.create_load(net, 2, 5, 1.5)
    return net


@pytest.fixture(scope="module", autouse=True)
def copied_empty_networks():
    """pandapower takes longer to make an empty network than to solve these."""
    make = functools.cache(pp.create_empty_network)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pp, "create_empty_network", lambda **keys: copy.deepcopy(make(**keys)))
        yield


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def solved(net):
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def checked(folder, net, ders=None, check_ac=True):
    pp.to_json(net, str(folder / "net.json"))
    ders = ders or plain_ders([90000], [0.05], bus="0")
    grid = {"file": "net.json", "losses": "flow"}
    return run(write_scenario(folder, ders, utilities=[], grid=grid), check_ac=check_ac)


def phase_shifter(net):
    tap = {"tap_changer_type": "Ideal", "tap_pos": 2}
    row = pp.create_transformer(net, 0, 1, TRAFO, **tap)
    net.trafo.loc[row, ["tap_step_percent", "tap_step_degree"]] = 0.0, 1.5


def second_tap(net):
    tap = {"side": "lv", "pos": 3, "neutral": 0, "step_percent": 2.0, "step_degree": 20.0}
    net.trafo = net.trafo.assign(**{f"tap2_{k}": v for k, v in tap.items()}, tap_pos=-2.0)
    net.trafo["tap2_changer_type"] = "Ratio"


def tap_table(net):
    steps = {"step": [0, 1], "voltage_ratio": [1, 0.93], "angle_deg": [0, 2.0]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps).assign(
        id_characteristic=0, vk_percent=[12, 17.0], vkr_percent=[0.3, 0.6]
    )
    net.trafo = net.trafo.assign(tap_pos=1.0, tap_dependency_table=True, id_characteristic_table=0)


def shunt_table(net):
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1, -3.5], "p_mw": [0.01, 0.02]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    pp.create_shunt(net, 2, -0.1, step=2, max_step=2, **table)


def open_ends(net):
    pp.create_switch(net, 1, pp.create_line(net, 1, 2, 30, CABLE), "l", closed=False)
    pp.create_line(net, 2, pp.create_bus(net, 20, in_service=False), 20, CABLE)
    pp.create_switch(net, 0, pp.create_transformer(net, 0, 1, TRAFO), "t", closed=False)


def other_loads(net):
    pp.create_asymmetric_load(net, 2, 0.1, 0.2, 0.3, q_b_mvar=0.1, scaling=0.5)
    pp.create_motor(net, 1, 0.8, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_ward(net, 2, 0.3, 0.1, 0.2, -0.4)


def three_windings(net, **tap):
    mv, lv = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 0, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=3, **tap)
    net.trafo3w[["vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"]] = 0.3
    net.trafo3w[["shift_mv_degree", "tap_step_degree"]] = 150.0, 0.0
    pp.create_line(net, mv, 2, 6, CABLE)
    pp.create_load(net, lv, 20, 5)


def tap_at_star_point(net):
    three_windings(net, tap_at_star_point=True)


def impedance_and_switch(net):
    near, far = pp.create_buses(net, 2, 20)
    pp.create_impedance(net, 2, near, 0.01, 0.02, 2, gf_pu=0.001, bf_pu=0.1, gt_pu=0.0, bt_pu=0.3)
    pp.create_switch(net, near, far, "b", z_ohm=0.5, in_ka=0.2)
    pp.create_load(net, far, 1, 0.2)


def warm_line(net):
    net.line = net.line.assign(temperature_degree_celsius=80.0, alpha=0.004)
    pp.set_user_pf_options(net, consider_line_temperature=True)


def derated(net):
    net.line = net.line.assign(df=0.8, parallel=2, max_loading_percent=60.0)


def second_substation(net):
    pp.create_ext_grid(net, 2, vm_pu=1.01, va_degree=-151)


def assert_pandapowers(result, net):
    voltage = solved(net).res_bus.vm_pu.dropna()
    np.testing.assert_allclose(result["ac_buses"].voltage_pu[: len(voltage)], voltage, atol=1e-8)
    names = ("line", "trafo", "trafo3w", "switch")
    highest = pd.concat([net[f"res_{n}"].loading_percent for n in names if len(net[n])]).max()
    assert 100 * result.summary["ac_highest_loading"] == pytest.approx(highest)
    assert 100 * result["ac_lines"].ac_loading[0] == pytest.approx(net.res_line.loading_percent[0])
    assert not any("cannot solve" in text or "not used" in text for text in result.warnings)


@pytest.mark.parametrize(
    "changes",
    [
        (second_tap, open_ends, other_loads, three_windings, warm_line),
        (phase_shifter, shunt_table, impedance_and_switch, derated),
        (tap_table, second_substation),
        (tap_at_star_point,),
    ],
)
def test_voltages_loadings_and_losses_are_pandapowers(tmp_path, net, changes):
    for change in changes:
        change(net)
    result = checked(tmp_path, net)
    assert_pandapowers(result, net)
    lost_kw, ac = 1000 * net.res_ext_grid.p_mw.sum() - result.prices.demand_kw[0], result["ac"]
    assert ac.ac_loss_kw[0] + ac.ac_no_load_loss_kw[0] == pytest.approx(lost_kw, abs=1e-3)

    # The Grid holds all of it too, so it gives nearly the same without the file's tables.
    grid, loads = result.scenario.setup.grid, result.scenario.setup.buyers[0].loads
    model = AcModel(replace(grid, ac=grid.ac._replace(pandapower=None)), 0)
    built = model.solve(*loads.spread(0, loads.kw.sum(), len(grid.buses)))
    outer = ~grid.ac.buses.star_point
    own_pu, own_kw = result["ac_buses"].voltage_pu[outer], result["ac_lines"].ac_loss_kw
    np.testing.assert_allclose(built.voltage_pu[outer], own_pu, atol=1e-4)
    np.testing.assert_allclose(built.loss_kw, own_kw, rtol=0.01, atol=0.05)


def test_what_depends_on_voltage_is_pandapowers_and_the_market_names_it(tmp_path, net):
    net.load[[name for name in net.load if name.startswith("const_z")]] = 60.0
    pp.create_xward(net, 1, 0.3, 0.1, 0.2, 0.1, 0.5, 8, 1.03)
    result = checked(tmp_path, net)
    assert_pandapowers(result, net)
    assert all(words in " ".join(result.warnings) for words in ("1 voltage-dependent", "1 xward"))


def test_a_phase_shift_is_named_only_if_it_drives_a_flow(tmp_path, net):
    pp.create_transformer(net, 0, 1, TRAFO)
    net.trafo["shift_degree"] = [330.0, -30.0]
    assert not any("phase" in text for text in checked(tmp_path, net, check_ac=False).warnings)
    net.trafo["shift_degree"] = [150.0, 153.0]
    with warnings.catch_warnings(action="ignore"):
        pp.rundcpp(net)
    driven_kw = 500 * abs(net.res_trafo.p_hv_mw.diff()[1])
    (text,) = [w for w in checked(tmp_path, net, check_ac=False).warnings if "phase shifts" in w]
    assert float(text.split("about ")[1].split()[0].replace(",", "")) == pytest.approx(
        driven_kw, abs=1
    )


def test_a_generator_holds_its_voltage_only_where_a_der_stands_for_it(tmp_path, net):
    pp.create_gen(net, 2, p_mw=2, vm_pu=1.015)
    pp.create_sgen(net, 1, p_mw=3)
    result = checked(tmp_path, net, plain_ders([9000, 2000], [0.05, 0.01], bus=["0", "2"]))
    net.sgen["in_service"] = False
    np.testing.assert_allclose(result["ac_buses"].voltage_pu, solved(net).res_bus.vm_pu)
    assert any("1 gen are left out" in text for text in result.warnings)
    assert any("DERs at bus '2' hold the voltage" in text for text in result.warnings)
    result = checked(tmp_path, net)
    net.gen["in_service"] = False
    np.testing.assert_allclose(result["ac_buses"].voltage_pu, solved(net).res_bus.vm_pu)


def test_the_files_limits_are_checked_and_a_saved_result_checks_again(tmp_path, net):
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = 1.015, 41.0
    result = checked(tmp_path, net)
    text, loading = " ".join(result.warnings), solved(net).res_line.loading_percent[0]
    assert f"carries {loading:.1f}% of its rated current. Its file allows 41.0%" in text
    assert f"Bus 2 reaches {net.res_bus.vm_pu[2]:.3f} pu, against 1.015" in text
    saved = result.save(tmp_path / "out")
    (tmp_path / "net.json").unlink()
    assert run(load_result(saved).scenario, check_ac=True)["ac"].equals(result["ac"])


def test_whatever_else_a_file_holds_is_named(net):
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    pp.create_load(net, 1, -0.25)
    pp.create_switch(net, 1, 0, "l", in_ka=0.1)
    pp.control.ContinuousTapControl(net, 0, 1.0)
    pp.set_user_pf_options(net, distributed_slack=True, max_iteration=50)
    net["heat_pump"] = pd.DataFrame({"bus": [2]})
    net.line = net.line.assign(temperature_degree_celsius=70.0, owner="town", spare=0.0)
    net.trafo = net.trafo.assign(tap_pos=2.0, tap_changer_type=None)
    negative, unused = read_pandapower(pp.to_json(net)).grid.caveats
    assert "1 negative loads, of 250.0 kW" in negative
    for name in ("poly_cost", "controller", "heat_pump", "line.temperature", "switch.in_ka"):
        assert name in unused
    assert "distributed_slack" in unused and "trafo.tap_pos" in unused
    assert not any(name in unused for name in ("owner", "spare", "max_iteration"))


def test_a_step_that_its_table_lacks_is_refused(net):
    tap_table(net)
    net.trafo["tap_pos"] = 5.0
    with pytest.raises(InputError, match=r"trafo 0: .* for its tap_pos 5"):
        read_pandapower(pp.to_json(net))


def test_tables_that_pandapower_cannot_solve_are_checked_as_read(tmp_path, net):
    voltage = solved(net).res_bus.vm_pu
    del net.line["g_us_per_km"]
    result = checked(tmp_path, net)
    np.testing.assert_allclose(result["ac_buses"].voltage_pu, voltage, atol=1e-5)
    assert any("cannot solve the file's own tables" in text for text in result.warnings)


def test_a_tiny_line_in_a_file_is_a_coupler(tmp_path, net):
    voltage = solved(net).res_bus.vm_pu
    net.load["bus"] = far = pp.create_bus(net, 20)
    pp.create_line(net, 2, far, 1, CABLE)
    net.line.loc[1, "length_km"] = 1e-13
    result = checked(tmp_path, net)
    np.testing.assert_allclose(result["ac_buses"].voltage_pu, voltage[[0, 1, 2, 2]])
    assert not any("cannot solve" in text for text in result.warnings)


@pytest.mark.parametrize(("losses", "ohm"), [("path", 1e-16), ("flow", 1e-13)])
def test_a_tiny_impedance_gives_the_results_of_none(tmp_path, losses, ohm):
    def figures(z_ohm):
        ends = {"from_bus": ["0", "1", "2"], "to_bus": ["1", "2", "0"]}
        lines = ends | {"r_ohm": [1, z_ohm, 1], "x_ohm": [1, z_ohm, 1]}
        scenario = flow_scenario(tmp_path, plain_ders([99], [0.05], bus="1"), [50], lines)
        result = run(scenario.changed({"grid.losses": losses}), check_ac=True)
        return result.prices.price_per_kwh[0], result.summary["ac_loss_kwh"]

    assert figures(ohm) == figures(0.0) > (0.05, 0)


def test_a_matpower_case_has_the_voltages_of_its_admittance_matrix():
    grid, loads, _ = read_matpower(
        "mpc.baseMVA = 10; mpc.bus = [1 3 0 0 0 0 1 1.02 0 110; 2 1 4 1 0.1 0.5 1 1 0 20];"
        "mpc.branch = [1 2 0.01 0.1 0.04 0 0 0 0.95 4 1; 1 2 0.02 0.1 0 0 0 0 0 0 1];"
    )
    tap, one, other = 0.95 * np.exp(1j * np.radians(4)), 1 / (0.01 + 0.1j), 1 / (0.02 + 0.1j)
    voltage, own = 1 + 0j, one + 0.02j + other + 0.01 + 0.05j
    for _ in range(100):
        voltage = ((one / tap + other) * 1.02 - np.conj((0.4 + 0.1j) / voltage)) / own
    state = AcModel(grid, 0).solve(*loads.spread(0, 4000, 2))
    assert state.voltage_pu[1] == pytest.approx(abs(voltage), abs=1e-9)
    currents = abs(one * (1.02 / tap - voltage)), abs(other * (1.02 - voltage))
    np.testing.assert_allclose(state.loss_kw, 1e4 * np.square(currents) * [0.01, 0.02])


def test_a_pandapower_that_fails_with_pandas_3_is_refused(monkeypatch):
    monkeypatch.setattr(pp, "__version__", "3.1.2")
    monkeypatch.setattr(pd, "__version__", "3.0.0")
    with pytest.raises(InputError, match=r"pandapower>=3\.2\.1"):
        run("congested", check_ac=True)
