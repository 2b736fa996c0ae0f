"""The `aggregators` block of a scenario."""

from pydantic import Field

from dermarket.market.settings import Name, Settings


class Area(Settings):
    """One of several aggregators."""

    id: Name
    """Its name in the results, and in the `aggregator` column of ders.csv."""
    utilities: list[Name] = Field(min_length=1)
    """The ids of the utilities that it supplies."""
    neighbours: list[Name] | None = None
    """The aggregators with which it will trade. By default all that will trade with it."""

    def accepts(self, other: "Area") -> bool:
        """Whether this aggregator will trade with `other`."""
        return other.id != self.id and (self.neighbours is None or other.id in self.neighbours)
