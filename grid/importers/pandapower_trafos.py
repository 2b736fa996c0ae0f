"""pandapower's transformers as lines, at the taps that are set."""

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Bools, Complexes, Floats
from dermarket.grid.errors import InputError
from dermarket.grid.importers.pandapower_tables import ElementTable, LiveElements

_SIDES = ("hv", "mv", "lv")


def two_windings(network: LiveElements) -> pd.DataFrame:
    """Return a line for each transformer, with its impedance on the low-voltage side."""
    trafo = network.live("trafo", "hv_bus", "lv_bus")
    mva, parallel = trafo.get("sn_mva"), trafo.get("parallel", 1.0)
    high, low = (trafo.get(f"vn_{s}_kv") * _tap_factor(network, trafo, s) for s in ("hv", "lv"))
    ohm = _impedance_per_mva(network, trafo, "", mva) * np.abs(low) ** 2 / parallel
    kv = network.kv(trafo.get("lv_bus"))
    return trafo.frame(
        **network.ends(trafo, "hv_bus", "lv_bus", "t"),
        **trafo.limits(1000 * mva),
        from_rating=network.kv(trafo.get("hv_bus")) / trafo.get("vn_hv_kv"),
        to_rating=kv / trafo.get("vn_lv_kv"),
        r_ohm=ohm.real,
        x_ohm=ohm.imag,
        voltage_kv=kv,
        ratio=np.abs(high) / np.abs(low) * kv / network.kv(trafo.get("hv_bus")),
        shift_degree=trafo.get("shift_degree", 0.0) + np.angle(high / low, deg=True),
        shunt_kva=_no_load_kva(trafo, mva) * parallel * (kv / np.abs(low)) ** 2,
    )


def three_windings(network: LiveElements) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return a bus for the star point of each three-winding transformer, and the lines to it."""
    trafo = network.live("trafo3w")
    mva = [trafo.get(f"sn_{side}_mva") for side in _SIDES]
    # The value named for a side is measured between it and the next.
    pair = [
        _impedance_per_mva(network, trafo, f"_{_SIDES[n]}", np.minimum(mva[n], mva[n - 2]))
        for n in range(3)
    ]
    stars = trafo.frame(star_point=True)
    windings = []
    for n, side in enumerate(_SIDES):
        tap, ohm = _tap_factor(network, trafo, side), (pair[n] + pair[n - 1] - pair[n - 2]) / 2
        referred = np.where(trafo.get("tap_at_star_point", 0.0), np.abs(tap) ** 2, 1.0)
        ohm /= referred
        winding = trafo.frame(
            **trafo.limits(1000 * mva[n]),
            from_rating=network.kv(trafo.get(f"{side}_bus")) / trafo.get(f"vn_{side}_kv"),
            to_rating=np.inf,  # only the current at its terminal is rated
            from_bus=trafo.ids(f"{side}_bus"),
            to_bus=stars.index,
            r_ohm=ohm.real,
            x_ohm=ohm.imag,
            voltage_kv=1.0,
            shunt_kva=_no_load_kva(trafo, mva[0]) * referred * (side == "hv"),
            ratio=trafo.get(f"vn_{side}_kv") * np.abs(tap) / network.kv(trafo.get(f"{side}_bus")),
            shift_degree=np.angle(tap, deg=True) - trafo.get(f"shift_{side}_degree", 0.0),
        )
        closed = network.connected(trafo, f"{side}_bus", "t3")
        windings.append(winding[closed].add_suffix(f" {side}", axis=0))
    return stars, windings


def idle_taps(trafo: ElementTable) -> Bools:
    """Return which transformers have a tap off neutral that pandapower takes no account of."""
    idle = np.zeros(len(trafo), bool)
    for tap in ("tap", "tap2"):
        acts = np.isin(_changer_type(trafo, tap), ("Ratio", "Symmetrical", "Ideal"))
        acts &= np.isin(trafo.text(f"{tap}_side"), _SIDES)
        acts |= trafo.get(f"{tap}_dependency_table", 0.0) != 0
        idle |= (_steps(trafo, tap) != 0) & ~acts
    return idle


def _steps(trafo: ElementTable, tap: str) -> Floats:
    return np.nan_to_num(trafo.get(f"{tap}_pos", np.nan) - trafo.get(f"{tap}_neutral", 0.0))


def _changer_type(trafo: ElementTable, tap: str) -> np.ndarray:
    """Return each tap changer's type. Before version 3, a flag told the two types apart."""
    ideal = trafo.get(f"{tap}_phase_shifter", 0.0) != 0
    return np.where(ideal, "Ideal", trafo.text(f"{tap}_changer_type", "Ratio"))


def _tap_factor(network: LiveElements, trafo: ElementTable, side: str) -> Complexes:
    """Return what the tap changers multiply a winding's rated voltage by."""
    product = np.ones(len(trafo), complex)
    for tap in ("tap", "tap2"):
        kind, steps = _changer_type(trafo, tap), _steps(trafo, tap)
        change = steps * trafo.get(f"{tap}_step_percent", 0.0) / 100
        angle = np.radians(trafo.get(f"{tap}_step_degree", 0.0))
        turn = np.where(angle != 0, steps * angle, 2 * np.arcsin(change / 2))
        factor = np.select(
            [np.isin(kind, ("Ratio", "Symmetrical")), kind == "Ideal"],
            [1 + change * np.exp(1j * angle), np.exp(1j * turn)],
            1.0,
        )
        if tap == "tap":
            size = network.at_step(trafo, "trafo", "tap_pos", "voltage_ratio", np.abs(factor))
            degrees = np.angle(factor, deg=True)
            degrees = network.at_step(trafo, "trafo", "tap_pos", "angle_deg", degrees)
            factor = size * np.exp(1j * np.radians(degrees))
        product *= np.where(trafo.text(f"{tap}_side") == side, factor, 1.0)
    return product


def _impedance_per_mva(
    network: LiveElements, trafo: ElementTable, suffix: str, mva: Floats
) -> Complexes:
    """Return a short-circuit impedance in ohms at 1 kV."""
    whole, real = (
        network.at_step(trafo, "trafo", "tap_pos", column, trafo.get(column))
        for column in (f"vk{suffix}_percent", f"vkr{suffix}_percent")
    )
    for row in trafo.rows.index[np.abs(real) > np.abs(whole)]:
        raise InputError(f"{trafo.name} {row}: vkr{suffix}_percent is above vk. Swap or mend them.")
    return np.asarray((real + 1j * np.sign(whole) * np.sqrt(whole**2 - real**2)) / (100 * mva))


def _no_load_kva(trafo: ElementTable, mva: Floats) -> Complexes:
    kw, kva = trafo.get("pfe_kw", 0.0), 10 * trafo.get("i0_percent", 0.0) * mva
    return np.asarray(kw + 1j * np.sqrt(np.maximum(kva**2 - kw**2, 0)))
