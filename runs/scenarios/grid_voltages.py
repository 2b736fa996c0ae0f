"""The voltages that a grid holds and allows under `grid.losses: ac`."""

from dataclasses import replace

import numpy as np

from dermarket.agents.setup import Setup
from dermarket.grid.ac_data import AcData
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.errors import InputError, listing
from dermarket.runs.scenarios.grids import GridSpec


def with_voltages(setup: Setup, spec: GridSpec) -> Setup:
    """Return `setup` with the scenario's voltages over its file's, and with its warnings."""
    grid = setup.grid
    assert grid is not None
    count, caveats = len(grid.buses), list(grid.caveats)
    data = grid.ac or AcData.plain(count, len(grid.r_ohm))
    held, buses = np.isin(np.arange(count), AcGrid(grid, setup.slack).held), data.buses
    fed = np.flatnonzero(~held & (buses.substation_pu > 0)).tolist()
    if others := [grid.buses[bus] for bus in fed]:
        caveats.append(
            f"Only the first substation of each part of the grid holds its voltage. Bus "
            f"{listing(others)} is an ordinary bus in the market."
        )
    if np.isfinite(buses.generator_pu[~held]).any():
        caveats.append(
            "The voltages that the file's generators hold are not used. To let a DER support the "
            "voltage, give it a reactive_limit_kvar."
        )
    if guessed := int((np.isnan(grid.x_ohm) & (grid.loss_per_kw > 0)).sum()):
        caveats.append(
            f"{guessed} of the lines have no x_ohm, on which voltages depend. They get the median "
            "X/R of the others, or else 1."
        )
    for key in ("min_voltage_pu", "max_voltage_pu"):
        if (pu := getattr(spec, key)) is not None:
            buses = buses._replace(**{key: np.where(held | buses.star_point, np.nan, pu)})
    if pu := spec.substation_voltage_pu:
        degree = np.where(held, np.nan_to_num(buses.substation_degree), buses.substation_degree)
        buses = buses._replace(
            substation_pu=np.where(held, pu, buses.substation_pu), substation_degree=degree
        )
        if source := data.pandapower:  # for the AC check
            tables = {
                name: source[name].assign(vm_pu=pu) for name in {"ext_grid", "gen"} & {*source}
            }
            data = data._replace(pandapower={**source, **tables})
        data = data._replace(slack_pu=pu)
    data = data._replace(buses=buses, limits_current=spec.line_limits == "current")
    grid = replace(grid, ac=data, caveats=tuple(caveats))
    ac = AcGrid(grid, setup.slack)
    for bus in np.flatnonzero(ac.low_pu > ac.high_pu).tolist():
        raise InputError(
            f"grid: bus {grid.buses[bus]} must stay above {ac.low_pu[bus]:g} pu and below "
            f"{ac.high_pu[bus]:g}. Set both min_voltage_pu and max_voltage_pu."
        )
    return replace(setup, grid=grid)
