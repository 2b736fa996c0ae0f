"""Reads the files that a scenario names, and assembles the model's Setup."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms import MECHANISMS, choose_mechanism
from dermarket.agents.networks.ac import COLUMNS as AC_COLUMNS
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats, beyond_rounding
from dermarket.grid.errors import InputError, suggest
from dermarket.market.devices import DEVICES
from dermarket.runs.readers.limits import check_size
from dermarket.runs.readers.series import Series, SeriesFile, read_series
from dermarket.runs.scenarios.evs import load_evs
from dermarket.runs.scenarios.grid_defaults import is_default_buyer, place_buyer, upstream_bus
from dermarket.runs.scenarios.grid_loads import with_loads
from dermarket.runs.scenarios.grid_voltages import with_voltages
from dermarket.runs.scenarios.grids import import_grid, load_grid
from dermarket.runs.scenarios.learning import with_learning
from dermarket.runs.scenarios.meters import read_meters
from dermarket.runs.scenarios.plants import load_plants
from dermarket.runs.scenarios.population import DerRows, GeneratedDers, load_ders, no_ders
from dermarket.runs.scenarios.saved_plugins import recorded_plugins
from dermarket.runs.scenarios.schema import Spec
from dermarket.runs.scenarios.timeline import Timeline, load_series, plan_timeline
from dermarket.runs.scenarios.utilities import UtilitySpec

_WAYS = ("import", "export")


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
    for kind, name in recorded_plugins(Path(source)):
        if kind == DEVICES.kind:  # nothing else names it, and its columns would be passed over
            DEVICES.check(name)
    name = "vpp" if spec.vpp else spec.market.mechanism
    plans = name in MECHANISMS and MECHANISMS[name].looks_ahead  # or else a store never buys
    if spec.evs and not plans and not MECHANISMS.excuses(name):
        raise InputError(
            f"{source}: evs: {name} trades one period at a time, so an EV cannot plan its "
            "charging. Use market.mechanism: day_ahead, or remove the key."
        )
    imported = import_grid(spec.grid, spec.seed, source, storage=plans)
    if imported and imported.case.loads is None and is_default_buyer(spec.utilities):
        spec = spec.model_copy(update={"utilities": []})  # it has nothing to buy for
    own = MECHANISMS[name].columns if name in MECHANISMS else {}
    if ac := spec.grid is not None and spec.grid.losses == "ac":
        own = {**own, **AC_COLUMNS}
    if spec.ders:
        ders = load_ders(spec.ders, spec.seed, source, own, metered=bool(spec.meters))
    else:
        ders = imported.ders if imported and imported.ders else no_ders(source)
    profiles = _load_profiles(spec, ders, source, more_profiles)
    # Without a utility, a buyer with no id and no demand marks the place of the market.
    place = spec.upstream.bus if spec.upstream else None
    utilities = spec.utilities or [UtilitySpec.model_construct(id="", demand_kw=0.0, bus=place)]
    given = _load_series(spec, utilities, source)
    series = [one for one in (*given.values(), *profiles.values()) if isinstance(one, Series)]
    meters = read_meters(spec.meters) if spec.meters else None
    series += [*more_series, *(meters.series if meters else ())]
    if imported:
        timeline = plan_timeline(imported.periods(spec.periods), series + imported.calendar)
        profiles = {**imported.profiles, **profiles}
    else:
        timeline = plan_timeline(spec.periods, series)
    check_size(len(ders), timeline.periods, source)
    shares = {name: _shares(name, one, timeline, source) for name, one in profiles.items()}
    sampled = spec.what_if.scaled({key: timeline.sample(one) for key, one in given.items()})
    utilities = spec.what_if.utilities(utilities)
    if meters:
        ders, of_meters = meters.rows(ders, timeline, source)
        shares |= of_meters
    placed = other_kvar = None
    if spec.grid:
        if imported and spec.grid.loads == "prosumers":
            grid, loads = imported.case.grid, imported.loads(timeline)
            ders, of_loads, other_kvar = with_loads(
                ders, grid, loads, timeline.periods, source, imported.homes
            )
            shares |= of_loads
        placed = load_grid(spec.grid, ders, utilities, spec.seed, source, imported, timeline)
        if other_kvar:  # buses that no path reaches have lost their numbers
            at = np.array([placed.grid.bus_number.get(name, -1) for name in grid.buses])
            other_kvar = other_kvar._replace(bus=at[other_kvar.bus]).take(at[other_kvar.bus] >= 0)
    ders = spec.what_if.ders(ders, spec.seed)
    population = ders.population(shares, timeline.periods, placed and placed.der_bus, own)
    if not (spec.utilities or spec.upstream or population.devices or DEVICES.excuses("")):
        raise InputError(
            f"{source}: utilities: a market needs a buyer. Add one with its demand_kw, an upstream "
            "grid, or a load_kw column in the DERs' table."
        )
    if not spec.vpp and np.any(population.extras.get("min_kw", 0)):
        raise InputError(f"{source}: ders: min_kw applies only with `vpp`. Remove the column.")
    plants = load_plants(ders, population, list(shares), spec, timeline.minutes / 60)
    evs, evs_notes = load_evs(spec.evs, population.ids, timeline) if spec.evs else (None, [])
    share = spec.market.demand_share * spec.what_if.demand_factor
    setup = Setup(
        settings=spec,
        periods=timeline.periods,
        hours=timeline.minutes / 60,
        ders=replace(population, plants=plants, planning=plans, evs=evs),
        buyers=[
            place_buyer(
                *(utility, n, sampled[f"utilities.{n}.demand_kw"]),
                *(sampled[f"utilities.{n}.value_per_kwh"], share, placed),
            )
            for n, utility in enumerate(utilities)
        ],
        grid=placed.grid if placed else None,
        other_kvar=other_kvar,
        day_starts=timeline.day_starts() if plans else None,
        flow=spec.grid is not None and spec.grid.losses != "path",
        ac=ac,
    )
    bus = upstream_bus(place, placed, source)
    try:
        if spec.upstream:
            imports, exports = (sampled[f"upstream.{way}_price_per_kwh"] for way in _WAYS)
            tariff = spec.upstream.tariff(imports, exports, bus, spec.market.price_cap)
            setup = replace(setup, upstream=tariff)
        if spec.grid and ac:
            setup = with_voltages(setup, spec.grid)
        _check_offline_ders(setup)
        if not (spec.consumers or MECHANISMS.excuses(spec.market.mechanism)):
            choose_mechanism(setup)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    notes = [
        ders.note,
        *evs_notes,
        *(placed.notes if placed else ()),
        *(one.describe() for one in series),
    ]
    setup = with_learning(setup, spec.learning, source)
    return Built(setup, timeline, notes, shares)


def _load_series(
    spec: Spec, utilities: Sequence[UtilitySpec], source: str
) -> dict[str, Series | float]:
    """Return the buyers' and the upstream grid's series by their keys. One that is not set is 0."""
    keys = {
        f"utilities.{number}.{key}": getattr(utility, key)
        for number, utility in enumerate(utilities)
        for key in ("demand_kw", "value_per_kwh")
    }
    for key in (f"{way}_price_per_kwh" for way in _WAYS if spec.upstream):
        keys[f"upstream.{key}"] = getattr(spec.upstream, key)
    return {key: load_series(value or 0.0, f"{source}: {key}") for key, value in keys.items()}


def _load_profiles(
    spec: Spec, ders: DerRows, source: str, more: Sequence[str]
) -> dict[str, Series | float]:
    if isinstance(spec.profiles, Path):
        columns = sorted(name for name in ders.columns if f"_{name}".endswith("_profile"))
        names = dict.fromkeys([*(name for column in columns for name in ders.names(column)), *more])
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
