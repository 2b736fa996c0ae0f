"""The tariff groups, and what they cost against their number."""

import numpy as np
import pandas as pd

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import BLACK, GREY, View, colour, figure, plain_all

_PROGRAMS = {"dg": "DERs", "idr": "Paid to use less", "rtp": "Real-time pricing", "dr": "Consumers"}
_METHODS = {
    "single_linkage": "Single linkage",
    "fuzzy_c_means": "Fuzzy c-means",
    "cheapest": "Cheapest grouping",
    "k_means": "K-means",
}
_MOST_POINTS = 300  # of one group
_MOST_PERIODS = 24


@FIGURES.add("tariff_groups")
def _tariff_groups_view(result: RunRecord) -> View | None:
    return _groups(result) if len(result.tables.get("tariff_members", ())) else None


@FIGURES.add("tariff_pay")
def _tariff_pay_view(result: RunRecord) -> View | None:
    return _pay(result["tariff_pay"]) if "tariff_pay" in result.tables else None


def _groups(result: RunRecord) -> View:
    members, groups = result["tariff_members"], result["tariff_groups"]
    groups = groups[groups.k == groups.k.max()]
    busiest = members.groupby("period").size().sort_values(ascending=False, kind="stable")
    periods = busiest.index[: _MOST_PERIODS if "group" in members else 1]
    choices = groups[groups.period.isin(periods)].groupby(
        ["period", "program", "method"], sort=False
    )
    choices = [(key, rows) for key, rows in choices if key[1:] != ("rtp", "cheapest")]
    first = next(number for number, (key, _) in enumerate(choices) if key[0] == periods[0])
    drawing = figure("Scheduled power (kW)", "Own price (per kWh)", height=480)
    owners, labels = [], []
    for number, ((period, program, method), rows) in enumerate(choices):
        labels.append(f"Period {period}, {_PROGRAMS[program]}: {_METHODS[method]}")
        some = members[(members.period == period) & (members.program == program)]
        column = "group" if "group" in some else f"{method}_{groups.k.max()}"
        for group in rows.itertuples():
            inside = some[some[column] == group.group].sort_values("scheduled_kw")
            inside = inside.iloc[
                np.unique(np.linspace(0, len(inside) - 1, _MOST_POINTS).astype(int))
            ]
            tariff = "" if program == "rtp" else f" at {group.tariff_per_kwh:.4g}"
            refused = "" if getattr(group, "accepted", True) else ", bid refused"
            drawing.add_scatter(
                x=inside.scheduled_kw,
                y=inside.price_per_kwh,
                text=plain_all(inside.resource),
                name=f"Group {group.group}: {group.members:,}{tariff}{refused}",
                mode="markers",
                marker={"color": colour(group.group), "size": 9, "opacity": 0.8},
                hovertemplate="%{text}: %{x:,.4~f} kW at %{y:.4~g}<extra></extra>",
                visible=number == first,
            )
            owners.append(number)
    buttons = [
        {"label": label, "method": "restyle", "args": ["visible", [o == number for o in owners]]}
        for number, label in enumerate(labels)
    ]
    menu = {"buttons": buttons, "active": first, "x": 0, "xanchor": "left", "yanchor": "bottom"}
    drawing.update_layout(
        updatemenus=[menu | {"y": 1.03}],
        showlegend=True,
        legend={"orientation": "v", "x": 1.01, "y": 1, "yanchor": "top"},
        yaxis_rangemode="tozero",
    )
    note = (
        f"The scheduled resources in up to {groups.k.max()} groups. The legend gives each group's "
        f"size and tariff. At most {_MOST_POINTS} of a group are drawn. The menu names the "
        "method that grouped them."
    )
    if (groups.program == "rtp").any():
        note += " Under real-time pricing, the height is the rise in a consumer's price."
    return View("Tariffs", "Tariff groups", note, drawing)


def _pay(table: pd.DataFrame) -> View:
    pay = table.groupby(["program", "method", "k"]).pay.sum()
    counts = list(range(1, table.k.max() + 1))
    drawing = figure("", "", height=420).set_subplots(1, 2, horizontal_spacing=0.14)
    for column, program in enumerate(("dg", "idr"), 1):
        lines = [
            (name, pay[program, method].tolist(), {"color": colour(number)}, "lines+markers")
            for number, (method, name) in enumerate(list(_METHODS.items())[:3])
        ]
        for name, method, line in (
            ("By type", "type", {"color": BLACK, "dash": "dash"}),
            ("Individual", "individual", {"color": GREY, "dash": "dot"}),
        ):
            lines.append((name, [pay[program, method, 0]] * len(counts), line, "lines"))
        for name, money, line, mode in lines:
            shown = {"name": name, "legendgroup": name, "showlegend": column == 1}
            drawing.add_scatter(x=counts, y=money, line=line, mode=mode, row=1, col=column, **shown)
        drawing.update_xaxes(title_text="Number of groups", dtick=1, row=1, col=column)
        paid = "Pay to DERs" if program == "dg" else "Pay for using less"
        drawing.update_yaxes(title_text=f"{paid} (money)", row=1, col=column)
    note = (
        "Over the whole run, with a line for each way to form the groups. Each group is paid its "
        "highest price, so none beats individual pay. Lines may lie on top of each other."
    )
    return View("Tariffs", "Total pay against the number of groups", note, drawing)
