"""Scenarios under `grid.losses: ac`, and pandapower's optimal power flow of the same."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from markets import plain_ders
from pandapower.networks import create_cigre_network_mv

from dermarket.runs import load_scenario

TIGHT = dict.fromkeys(("PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "PDIPM_FEASTOL"), 1e-10)


def ac_scenario(net, ders, prices=(0.1, 0.05), **grid):
    """`net` with its own loads, these DERs, and an upstream grid at `prices` to buy and sell."""
    upstream = dict(zip(("import_price_per_kwh", "export_price_per_kwh"), prices, strict=False))
    data = {"grid": {"file": net, "losses": "ac", **grid}, "upstream": upstream}
    data |= {"market": {"price_cap": 10}, "periods": {"count": 1}}
    return load_scenario(data | {"ders": pd.DataFrame(ders)})


def optimal_power_flow(net, ders, price, low=0.5, high=1.5):
    """pandapower's cost an hour, prices and voltages, or None if it does not converge."""
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = low, high
    net.load["controllable"] = False
    pp.create_poly_cost(net, 0, "ext_grid", 1000 * price)
    for der in pd.DataFrame(ders).itertuples():
        mvar = der.reactive_limit_kvar / 1000
        limits = {"min_p_mw": 0, "max_p_mw": der.capacity_kw / 1000}
        limits |= {"min_q_mvar": -mvar, "max_q_mvar": mvar}
        sgen = pp.create_sgen(net, der.bus, 0, controllable=True, **limits)
        costs = {"cp2_eur_per_mw2": 1e6 * der.quadratic_cost}
        pp.create_poly_cost(net, sgen, "sgen", 1000 * der.cost_per_kwh, **costs)
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runopp(net, init="pf", numba=False, delta=1e-10, **TIGHT)
    except pp.OPFNotConverged:
        return None
    return net.res_cost, net.res_bus.lam_p.to_numpy() / 1000, net.res_bus.vm_pu.to_numpy()


def random_ac_ders(rng, buses, size_kw, cheap):
    """Cheap DERs raise the voltage, and dear ones are needed only to hold it up."""
    count = 5
    return plain_ders(
        size_kw * rng.uniform(0.5, 1.5, count),
        rng.uniform(0.01, 0.06, count) if cheap else rng.uniform(0.13, 0.3, count),
        bus=rng.choice(buses, count, replace=False),
        quadratic_cost=rng.choice([0, 0.02], count) / size_kw,
        reactive_limit_kvar=rng.choice([0, 0.1], count) * size_kw,
    )


def random_feeder(seed, loops=0):
    """A 20 kV feeder with cables and ratings, DERs, and voltage limits of which one kind binds."""
    rng, net, count = np.random.default_rng(seed), pp.create_empty_network(add_stdtypes=False), 14
    buses = pp.create_buses(net, count, 20.0)
    pp.create_ext_grid(net, 0, 1.0)
    ends = [(rng.integers(max(bus - 3, 0), bus), bus) for bus in range(1, count)]
    start, end = np.array(ends + [rng.choice(count, 2, replace=False) for _ in range(loops)]).T
    km, ohm, ka = (rng.uniform(*span, len(end)) for span in ((2, 5), (0.2, 0.6), (0.1, 0.4)))
    pp.create_lines_from_parameters(
        net, start, end, km, ohm, 0.35, 100, ka, max_loading_percent=100
    )
    mw = rng.uniform(0.1, 0.4, count - 1)
    pp.create_loads(net, buses[1:], mw, mw * rng.uniform(0, 0.5, count - 1))
    return net, random_ac_ders(rng, buses[1:], 2500, seed % 2), (0.975, 1.02)


def meshed_cigre(seed):
    """CIGRE's medium-voltage grid with its three switches closed, and the same."""
    with warnings.catch_warnings(action="ignore"):
        net = create_cigre_network_mv()
    net.switch["closed"] = True
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    if seed % 2:
        net.load["scaling"] = 0.4
    ders = random_ac_ders(np.random.default_rng(seed), np.arange(3, 12), 2500, seed % 2)
    return net, ders, (0.97, 1.04)


def errors_against_pandapower(result, reference):
    """The relative errors of the cost and of the worst price."""
    cost, price, _ = reference
    ours = result["bus_prices"].price_per_kwh.to_numpy()
    return abs(result.summary["system_cost"] / cost - 1), np.abs(ours - price).max() / price.max()
