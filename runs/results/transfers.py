"""Who paid whom in a period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import Outcome, Party, Transfer


class TransferRows:
    """Builds the rows of transfers.csv. A payment of 0 has none."""

    def __init__(self, setup: Setup) -> None:
        self._ids = setup.ders.ids
        self._labels: dict[str, str] = {}

    def count(self, outcomes: Sequence[Outcome]) -> int:
        """Return how many rows `outcomes` give."""
        return sum(
            int(np.count_nonzero(_amounts(one))) for own in outcomes for one in own.transfers
        )

    def rows(self, period: int, outcomes: Sequence[Outcome]) -> dict[str, NDArray[Any]]:
        """Return the rows of one period, each with an amount above 0."""
        nobody = np.empty(0, object)
        parts = [(nobody, nobody, np.empty(0), nobody)]
        for transfer in (one for outcome in outcomes for one in outcome.transfers):
            amount = _amounts(transfer)
            rows = slice(None) if amount.all() else np.flatnonzero(amount)
            payer, payee = (self._names(party, len(amount))[rows] for party in transfer[:2])
            if (back := amount[rows] < 0).any():
                payer, payee = np.where(back, payee, payer), np.where(back, payer, payee)
            parts.append((payer, payee, abs(amount[rows]), _repeated(transfer.reason, len(payer))))
        columns = map(np.concatenate, zip(*parts, strict=True))
        table = dict(zip(("payer", "payee", "amount", "reason"), columns, strict=True))
        return {"period": np.full(len(table["amount"]), period), **table}

    def _names(self, party: Party, count: int) -> NDArray[np.object_]:
        if not isinstance(party, str):
            return np.asarray(
                party
                if party.dtype == object
                else self._ids.take(party.astype(np.intp, copy=False))
            )
        if party not in self._labels:
            self._labels[party] = f"{party} (not the DER)" if party in self._ids else party
        return _repeated(self._labels[party], count)


def _repeated(text: str, count: int) -> NDArray[np.object_]:
    cells = np.empty(count, object)
    cells.fill(text)
    return cells


def _amounts(transfer: Transfer) -> Floats:
    sizes = [len(party) for party in transfer[:2] if not isinstance(party, str)]
    amount = np.asarray(transfer.amount, float)
    return amount if amount.ndim else np.full(sizes[0] if sizes else 1, amount)
