"""The page that the dashboard opens on: a few questions, each a link to the run that answers it."""

from typing import NamedTuple

from dash import html

from dermarket.runs.dashboard import address
from dermarket.runs.dashboard.sources import BLANK


class Demonstration(NamedTuple):
    """An example as it is, on the tab that shows it best."""

    scenario: str
    question: str
    watch: str
    tab: str = "overview"
    plays: bool = False

    @property
    def link(self) -> str:
        """Its address."""
        return f"#{address.write(self.scenario, {})}&tab={self.tab}" + "&play" * self.plays


DEMONSTRATIONS = (
    Demonstration(
        "gossip",
        "Can a grid agree on a price with nobody in charge?",
        "Each bus talks only to its neighbours. Watch their prices converge on the map.",
        "convergence",
        plays=True,
    ),
    Demonstration(
        "rural",
        "What does a coalition do to the price?",
        "Some of the DERs sell together for a day. See who gains, and who pays.",
    ),
    Demonstration(
        "cartel",
        "Why do cartels fall apart?",
        "Members may leave when that pays. Watch them go, one by one.",
        "coalitions",
        plays=True,
    ),
    Demonstration(
        "lossy",
        "Is the price still found when messages get lost?",
        "An aggregator names prices, and a fifth of all messages never arrives.",
        "convergence",
        plays=True,
    ),
    Demonstration(
        "solar-noon",
        "Can prices keep a transformer from overloading?",
        "Farms plan their batteries a day ahead, on a sunny day.",
    ),
    Demonstration(
        BLANK,
        "What happens in your own market?",
        "Start from a plain one, and drop in your tables of DERs, demand and lines.",
    ),
)


def question_of(scenario: str) -> str:
    """Return the question that an unchanged example answers, if it is a demonstration."""
    asked = {one.scenario: one.question for one in DEMONSTRATIONS if one.scenario != BLANK}
    return asked.get(scenario, "")


def page() -> html.Section:
    """Return the questions."""
    cards = [
        html.A(
            [
                html.H2(one.question),
                html.P(one.watch),
                html.Span("▶ Watch" if one.plays else "Open", className="go"),
            ],
            href=one.link,
            className="card",
        )
        for one in DEMONSTRATIONS
    ]
    about = (
        "A local electricity market, in which every solar roof, battery and buyer decides for "
        "itself. Choose a question. Then change any setting, and see what follows."
    )
    return html.Section([html.H1("dermarket"), html.P(about), html.Nav(cards)], id="start")
