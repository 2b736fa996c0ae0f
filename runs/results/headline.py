"""What heads the terminal output, the report and the dashboard: figures, a chart, and changes."""

from dermarket.runs.results import wording
from dermarket.runs.results.facts import RunFacts
from dermarket.runs.results.record import RunRecord

# A summary key, its label and its format. A key that a run does not have is left out.
HEADLINE = [
    ("ders", "DERs", "{:,}"),
    ("consumers", "Consumers", "{:,}"),
    ("operation_cost", "Operation cost", "{:,.2f}{currency}"),
    ("balance", "Aggregator's balance", "{:,.2f}{currency}"),
    ("periods", "Periods", "{:,}"),
    ("mean_price_per_kwh", "Mean price", "{:.5f}{currency} per kWh"),
    ("market_price_per_kwh", "Mean market price", "{:.5f}{currency} per kWh"),
    ("cost_gap", "Cost above the bound", "{:z.3%}"),
    ("supplied_kwh", "Supplied", "{:,.1f} kWh"),
    ("unserved_kwh", "Unserved", "{:,.1f} kWh"),
    ("community_saving", "The community saves", "{:z,.2f}{currency}"),
    ("self_consumption", "Self-consumption", "{:.1%}"),
    ("self_sufficiency", "Self-sufficiency", "{:.1%}"),
    ("peak_import_kw", "Peak import", "{:z,.1f} kW"),
    ("peak_export_kw", "Peak export", "{:z,.1f} kW"),
    ("import_kwh", "Imported", "{:z,.1f} kWh"),
    ("export_kwh", "Exported", "{:z,.1f} kWh"),
    ("loss_kwh", "Losses", "{:,.1f} kWh"),
    ("buyer_cost", "Buyers paid", "{:,.2f}{currency}"),
    ("der_profit", "DER profit", "{:z,.2f}{currency}"),
    ("welfare", "Welfare", "{:z,.2f}{currency}"),
    ("markup_to_ders", "Mark-up to DERs", "{:,.2f}{currency}"),
    ("markup_to_aggregator", "Mark-up kept", "{:,.2f}{currency}"),
    ("markup", "Over the open price", "{:z.1%}"),
    ("welfare_lost", "Welfare lost", "{:z,.2f}{currency}"),
    ("collusion_index", "Collusion index", "{:z.2f}"),
    ("final_members", "Members at the end", "{:,}"),
    ("patience_needed", "Patience that all need", "{:.3f}"),
    ("punished_periods", "Periods of punishment", "{:g}"),
    ("formation", "Formation", "{}"),
    ("below_levelised_cost", "Below levelised cost", "{:,} DERs"),
    ("operator_surplus", "Grid operator's surplus", "{:z,.2f}{currency}"),
    ("ac_loss_kwh", "Line losses in AC", "{:,.2f} kWh"),
    ("ac_lowest_voltage_pu", "Lowest voltage in AC", "{:.4f} pu"),
    ("median_rounds", "Median rounds", "{:g}"),
    ("messages", "Messages", "{:,}"),
]
# Every run has these keys. They are shown where it has the second key too.
_ONLY_WITH = {"import_kwh": "import_cost", "export_kwh": "export_revenue", "welfare": "load_value"}
_FORMATIONS = {
    "fixed": "members are fixed",
    "stable": "nobody wants to move",
    "stable_if_rivals_hold": "nobody wants to move, if rivals keep their sales",
    "cycling": "moves keep coming round",
    "out_of_budget": "moves had not stopped",
}


def headline(result: RunRecord) -> list[tuple[str, str]]:
    """Return all of a run's totals as (label, value) pairs."""
    summary, currency = dict(result.summary), f" {result.summary.get('currency', '')}".rstrip()
    if summary.get("formation") in _FORMATIONS:
        summary["formation"] = _FORMATIONS[summary["formation"]]
    figures = [
        (label, "none" if summary[key] is None else form.format(summary[key], currency=currency))
        for key, label, form in HEADLINE
        if key in summary and _ONLY_WITH.get(key, key) in summary
    ]
    return [*figures, ("Converged", "yes" if result.converged else "NO")]


_MOST_KEY_FIGURES = 5
# Summary keys with their labels and units, the most telling first. Each is shown if the run has
# it, and if the last key, where there is one, is neither absent nor zero.
_KEY_FIGURES = [
    ("unserved_kwh", "Unserved", "kWh", "unserved_kwh"),
    ("operation_cost", "Operation cost", "money", None),
    ("balance", "Aggregator's balance", "money", None),
    ("community_saving", "The community saves", "money", None),
    ("collusion_index", "Collusion index", "index", None),
    ("mean_price_per_kwh", "Mean price", "price", None),
    ("markup", "Over the open price", "%", None),
    ("buyer_extra_cost", "Buyers' extra cost", "money", None),
    ("cheats", "Sales above quota", "", None),
    ("final_members", "Members at the end", "", "moves"),
    ("member_gain", "Members' gain", "money", None),
    ("welfare_lost", "Welfare lost", "money", None),
    ("self_sufficiency", "Self-sufficiency", "%", None),
    ("peak_import_kw", "Peak import", "kW", None),
    ("peak_export_kw", "Peak export", "kW", None),
    ("congestion_rent", "Congestion rent", "money", "congestion_rent"),
    ("voltage_rent", "Voltage rent", "money", "voltage_rent"),
    ("markup_to_aggregator", "Mark-up kept", "money", "markup_to_aggregator"),
    ("load_kwh", "Load", "kWh", "operation_cost"),
    ("dg_kwh", "From DERs", "kWh", None),
    ("supplier_kwh", "From suppliers", "kWh", None),
    ("import_kwh", "Imported", "kWh", "import_kwh"),
    ("export_kwh", "Exported", "kWh", "export_kwh"),
    ("local_kwh", "To local buyers", "kWh", "local_kwh"),
    ("supplied_kwh", "Supplied", "kWh", "supplied_kwh"),
    ("der_profit", "DER profit", "money", None),
    ("median_rounds", "Median rounds", "", None),
    ("messages", "Messages", "", None),
]


def key_figures(result: RunRecord) -> list[tuple[str, str]]:
    """Return the few figures that matter for this run's mechanism, as (label, value) pairs."""
    summary, currency = dict(result.summary), result.summary.get("currency", "")
    if summary.get("load_cost"):  # then it mixes sales with the value of loads
        del summary["der_profit"]
    if "operation_cost" in summary:  # then it is a mean of tariffs, and no market's price
        del summary["mean_price_per_kwh"]
        summary.pop("import_kwh", None)  # which is the suppliers' energy again
    if summary.get("export_kwh", 0) > 1e-6:  # "supplied" would seem to include that
        summary["local_kwh"] = summary.pop("supplied_kwh")
    figures = [
        (label, _written(summary[key], unit, currency))
        for key, label, unit, needed in _KEY_FIGURES
        if summary.get(key) is not None and (not needed or abs(summary.get(needed) or 0) > 1e-6)
    ]
    return ([("Converged", "NO")] * (not result.converged) + figures)[:_MOST_KEY_FIGURES]


def _written(value: float, unit: str, currency: str) -> str:
    if unit in ("money", "price"):
        return (wording.money if unit == "money" else wording.price)(value, currency)
    if unit in ("%", "index"):
        return format(value, "z.1%" if unit == "%" else "z.2f")
    return f"{wording.number(value)} {unit}".rstrip()


def key_chart(result: RunRecord) -> str:
    """Return the name of the figure that best shows what happened in this run.

    In a very large run its table may be too long to draw from. Show the first figure then.
    """
    summary, tables, setup = result.summary, result.tables, result.scenario.setup
    spec, several = result.scenario.spec, setup.periods > 1
    # What a community's plan does for its connection matters most where that would be overloaded.
    congested = len(RunFacts(result).overloads_kw())
    punished = several and summary.get("punished_periods")  # that shows best in the price
    suits = {
        "schedule": "schedule" in tables and several,
        "schedule_by_type": "schedule" in tables,
        "prices": not result.converged,
        "learning": "collusion_index" in summary and "learning" in tables,
        "savings": "community" in tables and spec.community and not congested,
        "exchange": "unplanned_import_kw" in result.prices,
        "trades": "trades" in tables and tables["prices"].price_per_kwh.notna().any(),
        "estimates": "estimates" in tables,
        "withholding": "withholding" in tables and "coalition_results" in tables,
        "cheating": summary.get("cheats") and "cheating" in tables and not punished,
        "moves": summary.get("moves") and "coalitions" in tables,
        "profit_shortfall": "coalition_results" in tables and spec.coalitions.pricing != "best",
        "market_power": "market_power" in tables and several,
        "markup": "markups" in tables and several,
        "profit_curve": "profit_curves" in tables,
        "voltage_profile": setup.ac and "bus_prices" in tables,
        "operator": "operator" in tables and several,
        "price_parts": "bus_prices" in tables,
        "exchanges": "exchanges" in tables and len(setup.buyers) > 1,
        "utility_prices": len(setup.buyers) > 1,
        "storage": "storage" in tables and several,
        "convergence": "rounds" in tables and not several,
    }
    return next((name for name, suited in suits.items() if suited), "prices")


def changed_settings(result: RunRecord) -> list[tuple[str, str]]:
    """Return the dotted keys that differ from the scenario as written, with their new values."""
    return list(result.summary.get("changes", {}).items())
