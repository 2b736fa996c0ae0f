"""What the side of the map says about one DER."""

from itertools import islice
from typing import Any

from dash import html

from dermarket.agents.runtime.faults import LOST
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.parties import Parties
from dermarket.runs.dashboard.parts import number, table
from dermarket.runs.dashboard.replay import NO_REPLAY
from dermarket.runs.dashboard.sentences import sentence
from dermarket.runs.views.coalitions import in_period

_MOST_MESSAGES = 300


def describe_der(run: ShownRun, der: int, period: int) -> list[Any]:
    """Return the costs, the pay and the messages of the DER with this number."""
    return [*_facts(run, der, period), *_messages(run, der, period)]


def _facts(run: ShownRun, der: int, period: int) -> list[Any]:
    result = run.result
    ders, hours = result.scenario.setup.ders, result.scenario.setup.hours
    whole = result.dispatch[result.dispatch.der == ders.ids[der]]
    now = whole[whole.period == period]
    coalition = next(iter(now.coalition), "")
    plant = [
        f"Capacity {number(ders.capacity_kw[der])} kW",
        f"{number(ders.available_kw(period)[der])} kW expected in this period",
        f"cost {number(ders.cost_per_kwh[der])} per kWh",
    ]
    if ders.quadratic_cost[der]:
        plant.append(f"quadratic cost {number(ders.quadratic_cost[der])}")
    if ders.transformer_loss[der]:
        plant.append(f"transformer loss {number(100 * ders.transformer_loss[der])} %")
    of_load = [
        ("Used (kWh)", "load_kw", hours),
        ("Bought (kWh)", "bought_kw", hours),
        ("Paid", "paid", 1),
        ("Value of its load", "value", 1),
    ]
    lines = [
        ("Sold (kWh)", "delivered_kw", hours),
        ("Lost (kWh)", "loss_kw", hours),
        ("Revenue", "revenue", 1),
        ("Cost", "cost", 1),
        *(of_load if ders.prosumers[der] else ()),
        ("Profit", "profit", 1),
        ("Payout", "payout", 1),
    ]
    rows = [
        (label, *(number(part[column].sum() * factor) for part in (now, whole)))
        for label, column, factor in lines
    ]
    about = ", ".join(plant) + "." + f" Member of {coalition}." * bool(coalition)
    for row in in_period(result, "cheating", period).itertuples():
        if row.der == ders.ids[der]:
            found = "was found out" if row.caught else "was not found out"
            about += f" It sold {number(row.excess_kw)} kW above its quota, and {found}."
    return [
        html.H3(ders.ids[der]),
        html.P(about),
        table(("", f"Period {period}", "Whole run"), rows),
    ]


def _messages(run: ShownRun, der: int, period: int) -> list[Any]:
    replay = run.replayer.period(period)
    if replay is None:
        return [html.P(NO_REPLAY)]
    messages = list(islice(replay.messages_of(der), _MOST_MESSAGES + 1))
    parties, items = Parties(run.result, replay.post), []
    for one in messages[:_MOST_MESSAGES]:
        lost, sent = one.delay == LOST, parties.ends(one)[0].parties[0] == der
        fate = " (lost)" if lost else f" ({one.delay} steps late)" * bool(one.delay)
        text = f"{sentence([one], parties)}{fate}."
        step: dict[str, Any] = {"data-step": one.step}
        items.append(html.Li(text, className=("sent" if sent else "got") + " lost" * lost, **step))
    note = "A DER is not asked a price to which its answer is already known."
    if len(messages) > len(items) or not replay.whole:
        note += f" These are its first {len(items)} messages."
    return [html.H3("Its messages in this period"), html.P(note), html.Ol(items, id="messages")]
