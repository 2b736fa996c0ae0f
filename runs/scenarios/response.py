"""Adds consumers and suppliers to the Setup of a scenario with `vpp` or `remuneration`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError, suggest
from dermarket.market.assets import Population
from dermarket.market.response.members import ProgramTerms, Response, SupplyTerms
from dermarket.market.response.programs import why_infeasible
from dermarket.market.response.rules import VppRules
from dermarket.runs.readers.series import Series
from dermarket.runs.scenarios.build import Built, build
from dermarket.runs.scenarios.members import MemberRows, read_members
from dermarket.runs.scenarios.schema import Spec
from dermarket.runs.scenarios.timeline import load_series
from dermarket.runs.scenarios.utilities import UtilitySpec

_DER_EXTRAS = {"agent", "strategy", "type"}  # the optional columns of ders.csv that always apply


def build_response(spec: Spec, source: str) -> Built:
    """Read and check everything that a scenario with consumers names."""
    rules = spec.vpp or spec.remuneration
    assert rules is not None
    block, operator = ("vpp", "vpp") if spec.vpp else ("remuneration", "aggregator")
    consumers = read_members(spec.consumers, block, spec.seed)
    suppliers = read_members(spec.suppliers, "suppliers", spec.seed)
    _check_profiles(spec, {spec.consumers: consumers, spec.suppliers: suppliers})
    market_price = None
    if spec.remuneration:
        origin = f"{source}: remuneration.market_price_per_kwh"
        market_price = load_series(spec.remuneration.market_price_per_kwh, origin)
    if spec.vpp and not spec.output.keeps("tariff_pay"):
        rules = spec.vpp.model_copy(update={"compare_tariffs": False})  # it would be thrown away
    buyer = UtilitySpec(id=operator, bus=rules.bus, demand_kw=0.0)
    try:
        built = build(
            spec.model_copy(update={"utilities": [buyer]}),
            source,
            [name for name in consumers.profiles + suppliers.profiles if name],
            [market_price] if isinstance(market_price, Series) else [],
        )
    except InputError as error:
        message = str(error).replace("utilities.0.bus: utility", f"{block}.bus: the operator")
        raise InputError(message) from None

    setup, periods = built.setup, built.timeline.periods
    ders, wants, sells = setup.ders, consumers.terms, suppliers.terms
    if spec.vpp:
        ders, wants, sells = _apply_factors(spec.vpp, ders, wants, sells)
    response = Response(
        rules,
        consumers.members(wants, built.shares, periods),
        suppliers.members(sells, built.shares, periods),
        None if market_price is None else built.timeline.sample(market_price),
    )
    load = replace(setup.buyers[0], demand_kw=response.consumers.total_kw(wants.load_kw))
    setup = replace(setup, ders=ders, buyers=[load], response=response)
    try:
        _check_ders(ders, block)
        _check_ids(ders, consumers, suppliers)
        if spec.vpp:
            _check_feasible(spec.vpp, setup)
        elif 1440 % built.timeline.minutes:
            raise InputError("periods.minutes: a day must be a whole number of periods. Change it.")
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    notes = [*built.notes, *filter(None, (consumers.note, suppliers.note))]
    return built._replace(setup=setup, notes=notes)


def _apply_factors(
    rules: VppRules, ders: Population, wants: ProgramTerms, sells: SupplyTerms
) -> tuple[Population, ProgramTerms, SupplyTerms]:
    """Apply the factors of Programs Table III, and the limits that hold for every consumer."""
    most_rise = np.inf if rules.max_rise_per_kwh is None else rules.max_rise_per_kwh
    return (
        replace(
            ders,
            cost_per_kwh=ders.cost_per_kwh * rules.dg_cost,
            quadratic_cost=ders.quadratic_cost * rules.dg_cost,
        ),
        wants._replace(
            load_kw=wants.load_kw * rules.load,
            idr_kw=wants.idr_kw * rules.idr_capacity,
            rtp_kw=wants.rtp_kw * rules.rtp_capacity,
            joint_share=wants.joint_share * rules.joint_limit,
            max_rise_per_kwh=np.minimum(wants.max_rise_per_kwh, most_rise),
        ),
        sells._replace(price_per_kwh=sells.price_per_kwh * rules.supplier_cost),
    )


def _check_profiles(spec: Spec, files: dict[Path | None, MemberRows]) -> None:
    if isinstance(spec.profiles, Path):
        return  # its reader names a missing column
    for path, rows in files.items():
        for number, name in enumerate(rows.profiles):
            if name and name not in spec.profiles:
                member = rows.register.ids[(rows.profile_of == number).argmax()]
                raise InputError(
                    f"{path}, column profile: '{member}' names the unknown profile '{name}'. "
                    + suggest(name, spec.profiles)
                )


def _check_ders(ders: Population, block: str) -> None:
    if ders.devices or ders.cost_per_kwh.min() < 0:
        raise InputError(
            f"ders: under {block} DERs have no loads and no negative costs. Put loads among the "
            "consumers."
        )
    if ders.stores or ders.uncertain:
        raise InputError(
            f"ders: {block} has no stores or forecast errors. Remove those columns or keys."
        )
    for name in sorted(ders.extras.keys() - _DER_EXTRAS - {"min_kw"}):
        values = ders.extras[name]
        if (values != "").any() if values.dtype == object else not np.isnan(values).all():
            raise InputError(f"ders: the column {name} does not go with {block}. Remove it.")


def _check_ids(ders: Population, consumers: MemberRows, suppliers: MemberRows) -> None:
    der_ids = set(ders.ids)
    for first, second, names in (
        (der_ids, consumers.id_set, "a DER and a consumer"),
        (der_ids, suppliers.id_set, "a DER and a supplier"),
        (suppliers.id_set, consumers.id_set, "a supplier and a consumer"),
    ):
        if both := first & second:
            raise InputError(f"'{min(both)}' is the id of {names}. Rename one.")


def _check_feasible(rules: VppRules, setup: Setup) -> None:
    ders = setup.ders
    min_kw = ders.extras.get("min_kw", np.zeros(len(ders)))
    if not (rules.dg_minimum or min_kw.any()):
        return
    assets = ders.assets(setup.loss_per_kw())
    for period, load_kw in enumerate(setup.buyers[0].demand_kw.tolist()):
        limit_kw = assets.curve(ders.available_kw(period), 0).limit_kw
        if reason := why_infeasible(rules, ders.ids, min_kw, limit_kw, load_kw):
            raise InputError(f"period {period} has no feasible schedule: {reason}")
