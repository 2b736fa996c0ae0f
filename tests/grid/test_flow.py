"""The flow equations, and the path model held against them."""

import networkx as nx
import numpy as np
import pytest
from markets import plain_ders, random_lines

from dermarket.grid import Grid
from dermarket.grid.flow import FlowModel
from dermarket.runs import run


@pytest.mark.parametrize("seed", range(5))
def test_flows_and_sensitivities_on_a_mesh(seed):
    rng = np.random.default_rng(seed)
    graph = nx.MultiGraph()
    for start, end, r_ohm in zip(*random_lines(rng, 12, loops=6).values(), strict=True):
        graph.add_edge(start, end, r_ohm=r_ohm, x_ohm=rng.uniform(1, 5))
    grid = Grid.from_graph(graph, voltage_kv=1)
    model, injection_kw = FlowModel(grid, 3), rng.normal(0, 5, 12)
    injection_kw[3] -= injection_kw.sum()

    across = np.eye(12)[grid.from_bus] - np.eye(12)[grid.to_bus]
    weighted = across / grid.x_ohm[:, None]
    by_angles = weighted @ np.linalg.pinv(across.T @ weighted) @ injection_kw
    np.testing.assert_allclose(model.lossless_flows(injection_kw), by_angles, atol=1e-9)

    flow_kw, more_kw = model.flows(injection_kw), model.flows(injection_kw - 1e-4 * np.eye(12)[7])
    factors, shifts = model.sensitivities(flow_kw, np.arange(model.lines))
    extra_loss = (model.loss_kw(more_kw) - model.loss_kw(flow_kw)).sum() / 1e-4
    assert factors[7] == pytest.approx(1 + extra_loss, abs=1e-5)
    np.testing.assert_allclose(shifts[7], (more_kw - flow_kw) / 1e-4, atol=1e-5)


@pytest.mark.parametrize("kw", [5, 100])
def test_flows_on_a_tangled_grid_whose_loops_cannot_all_be_shortened(kw):
    rng, graph = np.random.default_rng(0), nx.random_regular_graph(10, 150, seed=0)
    for _, _, line in graph.edges(data=True):
        line.update(r_ohm=1.0, x_ohm=rng.uniform(1, 5))
    model = FlowModel(grid := Grid.from_graph(graph, voltage_kv=1), 0)
    injection_kw = rng.normal(0, kw, 150)
    flow_kw = model.flows(injection_kw - injection_kw.mean())
    wanted_kw = (injection_kw - injection_kw.mean())[1:]
    np.testing.assert_allclose(model.outflow_kw(flow_kw)[1:], wanted_kw, atol=1e-7)
    across = np.eye(150)[grid.from_bus] - np.eye(150)[grid.to_bus]
    angles = np.linalg.lstsq(across, flow_kw * grid.x_ohm, rcond=None)[0]
    np.testing.assert_allclose(across @ angles, flow_kw * grid.x_ohm, atol=1e-6)
    shift = rng.uniform(-1, 1, model.lines)
    driven = model.circulating_flows(shift)
    np.testing.assert_allclose(across.T @ driven, 0, atol=1e-7)
    drops = driven * model.reactance + np.radians(shift)
    np.testing.assert_allclose(across @ np.linalg.lstsq(across, drops, None)[0], drops, atol=1e-9)


def test_a_mesh_has_short_loops_and_a_phase_shift_drives_flow_around_them():
    rng, graph = np.random.default_rng(0), nx.grid_2d_graph(9, 9)
    for _, _, line in graph.edges(data=True):
        line.update(r_ohm=1.0, x_ohm=rng.uniform(1, 5))
    model = FlowModel(grid := Grid.from_graph(graph, voltage_kv=1), 0)
    assert list(np.diff(model.loops.indptr)) == [4] * 64

    shift = rng.uniform(-1, 1, model.lines)
    across = np.eye(81)[grid.from_bus] - np.eye(81)[grid.to_bus]
    weighted = across / model.reactance[:, None]
    angles = np.linalg.pinv(across.T @ weighted) @ weighted.T @ np.radians(shift)
    by_angles = weighted @ angles - np.radians(shift) / model.reactance
    np.testing.assert_allclose(model.circulating_flows(shift), by_angles, atol=1e-7)


def test_the_path_model_warns_of_a_shared_line_and_of_its_limit(scenario):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [10], "limit_kw": [160]}
    result = run(scenario(plain_ders([150, 150], [0.05, 0.05], bus="1"), 200, lines, 20))
    assert result.summary["line_loss_kwh"] == pytest.approx(0.5)
    assert result.summary["shared_line_loss_kwh"] == pytest.approx(1.0)
    assert "would lose 1.00 kWh" in result.warnings[0]
    assert "0 – 1 reaches 125%. Set grid.losses: flow, which keeps" in result.warnings[1]
    clusters = run(result.scenario.changed({"market.mechanism": "one_cluster"}))
    assert clusters.warnings[-1].endswith("reaches 125%.")  # flow would be refused
    assert not run(scenario(plain_ders([150], [0.05], bus="1"), 100, lines, 20)).warnings
