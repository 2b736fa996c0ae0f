"""The few figures that head the terminal output, the report and the dashboard."""

from dermarket.runs.results.record import RunRecord

# A summary key, its label and its format. A key that a run does not have is left out.
HEADLINE = [
    ("ders", "DERs", "{:,}"),
    ("consumers", "Consumers", "{:,}"),
    ("operation_cost", "Operation cost", "{:,.2f}"),
    ("balance", "Aggregator's balance", "{:,.2f}"),
    ("periods", "Periods", "{:,}"),
    ("mean_price_per_kwh", "Mean price", "{:.5f} per kWh"),
    ("market_price_per_kwh", "Mean market price", "{:.5f} per kWh"),
    ("cost_gap", "Cost above the bound", "{:z.3%}"),
    ("supplied_kwh", "Supplied", "{:,.1f} kWh"),
    ("unserved_kwh", "Unserved", "{:,.1f} kWh"),
    ("community_saving", "The community saves", "{:z,.2f}"),
    ("self_consumption", "Self-consumption", "{:.1%}"),
    ("self_sufficiency", "Self-sufficiency", "{:.1%}"),
    ("peak_import_kw", "Peak import", "{:z,.1f} kW"),
    ("peak_export_kw", "Peak export", "{:z,.1f} kW"),
    ("import_kwh", "Imported", "{:z,.1f} kWh"),
    ("export_kwh", "Exported", "{:z,.1f} kWh"),
    ("loss_kwh", "Losses", "{:,.1f} kWh"),
    ("buyer_cost", "Buyers paid", "{:,.2f}"),
    ("der_profit", "DER profit", "{:z,.2f}"),
    ("welfare", "Welfare", "{:z,.2f}"),
    ("markup_to_ders", "Mark-up to DERs", "{:,.2f}"),
    ("markup_to_aggregator", "Mark-up kept", "{:,.2f}"),
    ("markup", "Over the open price", "{:z.1%}"),
    ("welfare_lost", "Welfare lost", "{:z,.2f}"),
    ("collusion_index", "Collusion index", "{:z.2f}"),
    ("final_members", "Members at the end", "{:,}"),
    ("patience_needed", "Patience that all need", "{:.3f}"),
    ("punished_periods", "Periods of punishment", "{:g}"),
    ("formation", "Formation", "{}"),
    ("below_levelised_cost", "Below levelised cost", "{:,} DERs"),
    ("operator_surplus", "Grid operator's surplus", "{:z,.2f}"),
    ("ac_loss_kwh", "Line losses in AC", "{:,.2f} kWh"),
    ("ac_lowest_voltage_pu", "Lowest voltage in AC", "{:.4f} pu"),
    ("median_rounds", "Median rounds", "{:g}"),
    ("messages", "Messages", "{:,}"),
]
# Every run has these keys. They are shown where it has the second key too.
_ONLY_WITH = {"import_kwh": "import_cost", "export_kwh": "export_revenue", "welfare": "load_value"}


def headline(result: RunRecord) -> list[tuple[str, str]]:
    """Return (label, value) pairs."""
    summary = result.summary
    figures = [
        (label, "none" if summary[key] is None else form.format(summary[key]))
        for key, label, form in HEADLINE
        if key in summary and _ONLY_WITH.get(key, key) in summary
    ]
    return [*figures, ("Converged", "yes" if result.converged else "NO")]
