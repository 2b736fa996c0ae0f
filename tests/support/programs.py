"""Scenarios with consumers, and Clarabel's solution of the Programs paper's problem."""

import clarabel
import numpy as np
import pandas as pd
import yaml
from scipy import sparse


def write_case(folder, ders, consumers, suppliers=None, **keys):
    """Write a scenario from columns. Rows without ids get d0, c0, s0 and so on."""
    folder.mkdir(exist_ok=True)
    data = {}
    for name, columns in (("ders", ders), ("consumers", consumers), ("suppliers", suppliers)):
        if columns is not None:
            table = pd.DataFrame(columns)
            if "id" not in table:
                table["id"] = [f"{name[0]}{number}" for number in range(len(table))]
            table.to_csv(folder / f"{name}.csv", index=False)
            data[name] = f"{name}.csv"
    (folder / "scenario.yaml").write_text(yaml.safe_dump(data | keys), encoding="utf-8")
    return folder / "scenario.yaml"


def random_case(seed, size=12):
    """Columns and a vpp block in which any limit may bind. Half of the cases have tied prices."""
    rng = np.random.default_rng(seed)

    def prices(low, high, count):
        return rng.uniform(low, high, count).round(2 if seed % 2 else 8)

    def some(values, share):
        return values * (rng.random(len(values)) < share)

    load_kw, capacity_kw = rng.uniform(5, 60, size), rng.uniform(1, 5 * size, 6)
    ders = {
        "capacity_kw": capacity_kw,
        "cost_per_kwh": prices(0, 0.35, 6),
        "quadratic_cost": some(rng.uniform(0, 3e-3, 6), 0.4),
        "min_kw": some(0.2 * capacity_kw, 0.4),
    }
    consumers = {
        "load_kw": load_kw,
        "price_per_kwh": prices(0.1, 0.25, size),
        "idr_kw": some(load_kw * rng.uniform(0, 0.6, size), 0.8),
        "idr_price_per_kwh": prices(0.05, 0.3, size),
        "rtp_kw": some(load_kw * rng.uniform(0, 1.1, size), 0.7),
        "elasticity": rng.uniform(0.2, 1.3, size),
        "joint_kw": load_kw * rng.uniform(0.2, 1.2, size),
        "max_rise_per_kwh": rng.uniform(0.02, 0.4, size),
    }
    suppliers = {
        "capacity_kw": rng.uniform(0, 6 * size, 3),
        "price_per_kwh": prices(0.15, 0.3, 3),
        "additional_kw": rng.uniform(0, 3 * size, 3),
        "additional_price_per_kwh": prices(0.25, 0.4, 3),
    }
    total_kw = load_kw.sum()
    limits = {
        "alpha_dg": rng.uniform(0.15, 0.4),
        "alpha_idr": rng.uniform(0, 0.2),
        "alpha_rtp": rng.uniform(0, 0.2),
        "dg_total_kw": total_kw * rng.uniform(0.15, 0.4),
        "regular_total_kw": total_kw * rng.uniform(0, 0.3),
        "additional_total_kw": total_kw * rng.uniform(0, 0.1),
        "joint_limit": rng.uniform(0.2, 0.6),
        "max_rise_per_kwh": rng.uniform(0.02, 0.2),
        "dg_minimum": rng.uniform(0, 0.1),
        "unserved_cost_per_kwh": rng.uniform(0.2, 1),
    }
    vpp = {key: float(value) for key, value in limits.items() if rng.random() < 0.5}
    return ders, consumers, suppliers, vpp | {"compare_tariffs": False}


def columns_of(setup):
    """The columns of a loaded scenario with one period, with its factors applied."""
    ders = {name: getattr(setup.ders, name) for name in ("capacity_kw", "cost_per_kwh")}
    ders |= {"quadratic_cost": setup.ders.quadratic_cost, "min_kw": np.zeros(len(setup.ders))}
    response = setup.response
    return (
        ders,
        response.consumers.terms._asdict(),
        response.suppliers.terms._asdict(),
        response.rules.model_dump(exclude_none=True),
    )


def central_problem(ders, consumers, suppliers, vpp):
    """Eqs. 3 to 19 as Clarabel's arguments, with the price rise as each RTP consumer's variable.

    Variables and rows that can only be idle are left out, so Clarabel gets the smallest problem.
    """
    load, total_kw = consumers["load_kw"], consumers["load_kw"].sum()
    idr, rtp = np.flatnonzero(consumers["idr_kw"]), np.flatnonzero(consumers["rtp_kw"])
    price = consumers["price_per_kwh"][rtp]
    kw_per_rise = consumers["elasticity"][rtp] * load[rtp] / price  # eq. 16
    joint_kw = np.minimum(consumers["joint_kw"], vpp.get("joint_limit", 1) * load)
    most_rise = np.minimum(consumers["max_rise_per_kwh"][rtp], vpp.get("max_rise_per_kwh", np.inf))
    most_rise = np.minimum(most_rise, np.minimum(consumers["rtp_kw"], joint_kw)[rtp] / kw_per_rise)
    least_kw = np.maximum(ders["min_kw"], vpp.get("dg_minimum", 0) * ders["capacity_kw"])
    # kW for each unit, linear cost, quadratic cost, and bounds. −(P − k·x)(C + x) is the RTP term.
    blocks = {
        "dg": (1, ders["cost_per_kwh"], ders["quadratic_cost"], least_kw, ders["capacity_kw"]),
        "regular": (1, suppliers["price_per_kwh"], 0, 0, suppliers["capacity_kw"]),
        "additional": (1, suppliers["additional_price_per_kwh"], 0, 0, suppliers["additional_kw"]),
        "idr": (
            *(1, consumers["idr_price_per_kwh"][idr], 0, 0),
            np.minimum(consumers["idr_kw"], joint_kw)[idr],
        ),
        "rtp": (kw_per_rise, kw_per_rise * price - load[rtp], kw_per_rise, 0, most_rise),
        "unserved": (1, vpp.get("unserved_cost_per_kwh", 4), 0, 0, np.array([total_kw])),
    }
    kw, linear, quadratic, low, high = np.hstack([np.broadcast_arrays(*b) for b in blocks.values()])
    kind = np.repeat(list(blocks), [len(block[-1]) for block in blocks.values()])
    totals = {
        "dg": min(vpp.get("dg_total_kw", np.inf), vpp.get("alpha_dg", 1) * total_kw),
        "regular": vpp.get("regular_total_kw", total_kw),
        "additional": vpp.get("additional_total_kw", total_kw),
        "idr": vpp.get("alpha_idr", 1) * total_kw,
        "rtp": vpp.get("alpha_rtp", 1) * total_kw,
    }
    reductions, both = np.flatnonzero(np.isin(kind, ["idr", "rtp"])), np.intersect1d(idr, rtp)
    by_consumer = (kw[reductions], (np.concatenate([idr, rtp]), reductions))
    joint = sparse.csr_matrix(by_consumer, shape=(len(load), len(kw)))[both]
    sums = sparse.csr_matrix(np.array([kw, *(kw * (kind == name) for name in totals)]))
    rows = sparse.vstack([sums, joint, sparse.eye(len(kw)), -sparse.eye(len(kw))], "csc")
    bounds = np.concatenate([[total_kw], list(totals.values()), joint_kw[both], high, -low])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(bounds) - 1)]
    problem = (sparse.diags(2 * quadratic, format="csc"), linear, rows, bounds, cones)
    return problem, -(load[rtp] * price).sum()
