"""Who starts in which coalition."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.errors import InputError, suggest
from dermarket.market.assets import Population
from dermarket.market.games.rules import DEFAULT_NAME, CoalitionRules

OUTSIDE = -1


class Roster(NamedTuple):
    """The coalitions' names, of which some may have no members, and each DER's place among them."""

    names: list[str]
    home: Ints  # an index into `names`, or OUTSIDE


def starting_roster(rules: CoalitionRules, ders: Population, loss_per_kw: Floats) -> Roster:
    """Return the members that the scenario gives. `loss_per_kw` has a row for each buyer."""
    if rules.members is not None:
        names, home = list(rules.members), _listed(rules.members, ders)
    elif rules.production_share is not None:
        production = ders.capacity_kw * ders.availability.sum(axis=0)[ders.profile]
        inside = nearest(loss_per_kw.min(axis=0), production, rules.production_share)
        names, home = [DEFAULT_NAME], np.where(inside, 0, OUTSIDE)
    else:
        labels = ders.labels("coalition")
        names = [name for name in dict.fromkeys(labels) if name]
        places = {name: place for place, name in enumerate(names)}
        home = np.array([places.get(label, OUTSIDE) for label in labels], np.intp)
    most = rules.max_coalitions or max(len(names), 1)
    if most < len(names):
        raise InputError(
            f"coalitions.max_coalitions: it is {most}, but {len(names)} are named. Raise it."
        )
    spare = [DEFAULT_NAME, *(f"{DEFAULT_NAME} {number}" for number in range(2, most + 1))]
    return Roster(list(dict.fromkeys(names + spare))[:most], home)


def nearest(distance: Floats, production: Floats, share: float) -> Bools:
    """Mark the nearest DERs, as many as stay within `share` of production. Ties go by row."""
    order = distance.argsort(kind="stable")
    inside = np.zeros(len(order), bool)
    if share > 0:
        inside[order] = production[order].cumsum() <= share * production.sum() * (1 + 1e-9)
    return inside


def _listed(members: dict[str, list[str]], ders: Population) -> Ints:
    numbers = {der: number for number, der in enumerate(ders.ids)}
    home = np.full(len(ders), OUTSIDE)
    for place, ids in enumerate(members.values()):
        for der in ids:
            if der not in numbers:
                raise InputError(
                    f"coalitions.members: there is no DER '{der}'. {suggest(der, numbers)}"
                )
            if home[numbers[der]] != OUTSIDE:
                raise InputError(f"coalitions.members: '{der}' is listed twice. Remove one.")
            home[numbers[der]] = place
    return home
