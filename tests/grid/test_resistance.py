import networkx as nx
import numpy as np
import pytest
from markets import random_lines
from reference import dense_resistances

from dermarket.grid import Grid, loss_coefficients
from dermarket.grid.generate import direct_lines, radial_feeder


def grid_of(edges, voltage_kv=1.0):
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(edges, weight="r_ohm")
    return Grid.from_graph(graph, voltage_kv)


def ohms(grid, buyer):
    k = loss_coefficients(grid, grid.bus_number[buyer])
    return dict(zip(grid.buses, 1000 * k, strict=True))


@pytest.mark.parametrize("loops", [0, 1, 8, 120])
@pytest.mark.parametrize("seed", range(3))
def test_resistances_match_the_dense_inverse(seed, loops):
    lines = random_lines(np.random.default_rng(seed), 60, loops)
    grid = grid_of(zip(*lines.values(), strict=True))
    assert ohms(grid, "7") == pytest.approx(dense_resistances(lines, "7"), abs=1e-10)


def test_parallel_lines_switches_and_islands():
    grid = grid_of([("a", "b", 2), ("a", "b", 2), ("b", "c", 0), ("c", "d", 3), ("x", "y", 1)])
    expected = {"a": 0, "b": 1, "c": 1, "d": 4, "x": np.inf, "y": np.inf}
    assert ohms(grid, "a") == pytest.approx(expected)


def test_a_grid_of_switches_has_no_losses():
    assert ohms(grid_of([("a", "b", 0)]), "a") == {"a": 0, "b": 0}


def test_voltage_levels_add_up_line_by_line():
    graph = nx.Graph([("a", "b", {"r_ohm": 4}), ("b", "c", {"r_ohm": 0.1, "voltage_kv": 0.4})])
    grid = Grid.from_graph(graph, 20)
    assert loss_coefficients(grid, 0)[2] == pytest.approx(4 / 400_000 + 0.1 / 160)
    assert loss_coefficients(Grid.from_graph(grid.graph, 1), 0)[2] == loss_coefficients(grid, 0)[2]


@pytest.mark.parametrize("closed", [False, True])
def test_a_line_and_a_ring_of_100_000_buses(closed):
    count = 100_000
    start = np.arange(count - 1 + closed)
    ones = np.ones(len(start))
    grid = Grid(range(count), start, (start + 1) % count, ones, ones, ones, ones)
    hops = np.arange(count)
    expected = hops * (count - hops) / count if closed else hops
    np.testing.assert_allclose(1000 * loss_coefficients(grid, 0), expected, rtol=1e-6)


def test_direct_lines_are_not_shared():
    places = np.array([[0.0, 0], [6, 0], [3, 4], [0, 1]])
    grid = direct_lines(list("uvab"), places, 2, 0.2, 1)
    assert ohms(grid, "u") == pytest.approx({"u": 0, "v": 1.2, "a": 1, "b": 0.2})
    assert ohms(grid, "v")["b"] == pytest.approx(0.2 * 37**0.5)


def test_a_generated_feeder_is_a_tree():
    places = np.random.default_rng(0).random((500, 2))
    assert nx.is_tree(radial_feeder([str(n) for n in range(500)], places, 0.2, 20).graph)
