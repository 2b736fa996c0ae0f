"""Each DER's figures over the whole run."""

import pandas as pd

from dermarket.runs.results.result import Result


def der_totals(result: Result) -> pd.DataFrame:
    """Return der, sold_kwh, loss_kwh, profit and payout, with the DER's number as the index."""
    setup = result.scenario.setup
    columns = ["delivered_kw", "loss_kw", "profit", "payout"]
    sums = result.dispatch.groupby("der", sort=False)[columns].sum().reindex(setup.ders.ids)
    return pd.DataFrame(
        {
            "der": setup.ders.ids,
            "sold_kwh": sums.delivered_kw.to_numpy() * setup.hours,
            "loss_kwh": sums.loss_kw.to_numpy() * setup.hours,
            "profit": sums.profit.to_numpy(),
            "payout": sums.payout.to_numpy(),
        }
    )
