"""Reads the files that a scenario names, and assembles the model's Setup."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms import MECHANISMS, choose_mechanism
from dermarket.agents.mechanisms.delivery import check_delivery
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats, beyond_rounding
from dermarket.grid.errors import InputError, suggest
from dermarket.runs.readers.limits import check_size
from dermarket.runs.readers.series import Series, SeriesFile, read_series
from dermarket.runs.scenarios.grid_defaults import place_buyer
from dermarket.runs.scenarios.grids import import_grid, load_grid
from dermarket.runs.scenarios.plants import load_plants
from dermarket.runs.scenarios.population import DerRows, GeneratedDers, load_ders
from dermarket.runs.scenarios.schema import Spec
from dermarket.runs.scenarios.timeline import Timeline, load_series, plan_timeline


class Built(NamedTuple):
    """A Setup, its calendar, and a line on what was understood of each input."""

    setup: Setup
    timeline: Timeline
    notes: list[str]
    shares: dict[str, Floats]  # each profile, by period


def build(
    spec: Spec, source: str, more_profiles: Sequence[str] = (), more_series: Sequence[Series] = ()
) -> Built:
    """Read and check everything that `spec` names. `source` is its file, for messages."""
    if isinstance(spec.ders, GeneratedDers):
        check_size(spec.ders.count, spec.periods.count or 1, source)
    imported = import_grid(spec.grid, spec.seed, source)
    ders = load_ders(spec.ders, spec.seed, source) if spec.ders else None
    ders = imported.ders if imported and ders is None else ders
    assert ders is not None
    profiles = _load_profiles(spec, ders, source, more_profiles)
    demands = [
        load_series(utility.demand_kw or 0.0, f"{source}: utilities.{number}.demand_kw")
        for number, utility in enumerate(spec.utilities)
    ]
    series = [one for one in (*demands, *profiles.values()) if isinstance(one, Series)]
    series += more_series
    if imported:
        timeline = plan_timeline(imported.periods(spec.periods), series + imported.calendar)
        profiles = {**imported.profiles, **profiles}
    else:
        timeline = plan_timeline(spec.periods, series)
    check_size(len(ders), timeline.periods, source)
    shares = {name: _shares(name, one, timeline, source) for name, one in profiles.items()}
    placed = None
    if spec.grid:
        placed = load_grid(spec.grid, ders, spec.utilities, spec.seed, source, imported, timeline)
    population = ders.population(shares, timeline.periods, placed.der_bus if placed else None)
    if not spec.vpp and np.any(population.extras.get("min_kw", 0)):
        raise InputError(f"{source}: ders: min_kw applies only with `vpp`. Remove the column.")
    plants = load_plants(ders, population, list(shares), spec, timeline.minutes / 60)
    setup = Setup(
        settings=spec,
        periods=timeline.periods,
        hours=timeline.minutes / 60,
        ders=replace(population, plants=plants),
        buyers=[
            place_buyer(utility, n, timeline.sample(demand), spec.market.demand_share, placed)
            for n, (utility, demand) in enumerate(zip(spec.utilities, demands, strict=True))
        ],
        grid=placed.grid if placed else None,
        flow=spec.grid is not None and spec.grid.losses == "flow",
    )
    try:
        _check_offline_ders(setup)
        check_delivery(setup)
        if not MECHANISMS.excuses(spec.market.mechanism):
            choose_mechanism(setup)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    notes = [ders.note, *(placed.notes if placed else ()), *(one.describe() for one in series)]
    return Built(setup, timeline, notes, shares)


def _load_profiles(
    spec: Spec, ders: DerRows, source: str, more: Sequence[str]
) -> dict[str, Series | float]:
    if isinstance(spec.profiles, Path):
        names = dict.fromkeys([*ders.names("profile"), *ders.names("metered_profile"), *more])
        return {name: read_series(SeriesFile(file=spec.profiles, column=name)) for name in names}
    return {
        name: load_series(profile, f"{source}: profiles.{name}")
        for name, profile in spec.profiles.items()
    }


def _shares(name: str, profile: Series | float, timeline: Timeline, source: str) -> Floats:
    shares = timeline.sample(profile)
    if shares.max() > 1 + 1e-9:
        origin = profile.origin if isinstance(profile, Series) else f"{source}: profiles.{name}"
        raise InputError(
            f"{origin}: a profile holds shares of capacity from 0 to 1, but period "
            f"{shares.argmax()} has {shares.max():g}. Divide it by the capacity, or give a `scale`."
        )
    return np.asarray(beyond_rounding(shares.clip(max=1.0), 1.0))


def _check_offline_ders(setup: Setup) -> None:
    named = setup.settings.messages.offline_ders
    ids = set(setup.ders.ids) if named else set()
    for der in named:
        if der not in ids:
            advice = suggest(der, setup.ders.ids)
            raise InputError(f"messages.offline_ders: there is no DER '{der}'. {advice}")
