"""Tariff groups: scheduled resources that are all paid the highest price among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.response import clusters
from dermarket.market.response.rules import ResponseRules
from dermarket.market.streams import stream

_DIGITS = 6  # features that agree to this many digits of the largest count as the same


class Resources(NamedTuple):
    """The resources of one program that were scheduled in one period."""

    numbers: Ints
    type_of: Ints
    scheduled_kw: Floats
    price_per_kwh: Floats  # each one's own
    capacity_kw: Floats

    @property
    def cost_per_hour(self) -> Floats:
        """What each costs at its own price."""
        return self.scheduled_kw * self.price_per_kwh

    def scheduled(self) -> "Resources":
        """Return those with some power."""
        rows = np.flatnonzero(self.scheduled_kw > 0)
        return Resources._make(column.take(rows) for column in self)

    def points(self, rules: ResponseRules) -> Floats:
        """Return a row of features for each. Rounding errors are not blown up by the scaling."""
        columns = []
        for feature in rules.features:
            values = getattr(self, feature)
            unit = abs(values).max() or 1.0
            values = (values / unit).round(_DIGITS)
            if rules.scaling == "none":
                columns.append(values * unit)
            else:
                columns.append((values - values.mean()) / (values.std() if np.ptp(values) else 1))
        return np.column_stack(columns)


class Groups(NamedTuple):
    """Resources in groups, which are numbered by rising tariff."""

    group_of: Ints
    tariff_per_kwh: Floats
    scheduled_kw: Floats
    members: Ints

    @classmethod
    def of(cls, resources: Resources, labels: Ints) -> "Groups":
        """Return the groups that `labels` name, each with its highest price."""
        used = np.flatnonzero(np.bincount(labels))
        tariff = np.full(labels.max(initial=0) + 1, -np.inf)
        np.maximum.at(tariff, labels, resources.price_per_kwh)
        kw = np.bincount(labels, resources.scheduled_kw).astype(float)
        order = used[np.lexsort((kw[used], tariff[used]))]
        rank = np.zeros(len(tariff), np.intp)
        rank[order] = np.arange(len(order))
        return cls(rank[labels], tariff[order], kw[order], np.bincount(labels)[order])

    @property
    def pay_per_hour(self) -> Floats:
        """What each group is paid."""
        return self.tariff_per_kwh * self.scheduled_kw

    @property
    def paid_per_kwh(self) -> Floats:
        """Each resource's tariff."""
        return self.tariff_per_kwh[self.group_of]


def form_groups(
    resources: Resources, method: str, counts: Sequence[int], rules: ResponseRules, seed: int
) -> list[Groups]:
    """Return the groups that `method` forms for each K in `counts`. `type` takes no notice of K."""
    if method == "type" or not len(resources.numbers):
        labels = [resources.type_of] * len(counts)
    elif method == "cheapest":
        labels = clusters.cheapest(resources.price_per_kwh, resources.scheduled_kw, counts)
    elif method == "single_linkage":
        labels = clusters.single_linkage(resources.points(rules), counts)
    else:
        cluster = {"fuzzy_c_means": clusters.fuzzy_c_means, "k_means": clusters.k_means}[method]
        points = resources.points(rules)
        labels = [cluster(points, count, stream(seed, method, count)) for count in counts]
    return [Groups.of(resources, one) for one in labels]
