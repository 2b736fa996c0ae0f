"""The record of a period's moves. The payoffs in it are read by an observer, and sent to nobody."""

from typing import Any

import numpy as np

from dermarket.agents.mechanisms.coalitions.formation import Ballot, Vote, record_moves
from dermarket.agents.mechanisms.coalitions.proposals.outlook import MoveMade
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.protocol import poll
from dermarket.agents.session import TradingSession
from dermarket.market.accounts import Transfer


class Minutes:
    """Coalitions write their moves here. One stands even if its period fails, and then waits."""

    def __init__(self, ders: AgentGroup) -> None:
        self._ders = ders
        self._moves: list[tuple[MoveMade, dict[str, Any]]] = []

    def begin_pass(self, number: int, insiders: int) -> None:
        """File what follows under this pass."""
        self._pass, self._insiders = number, insiders

    def add(self, move: MoveMade) -> None:
        """Note a move."""
        self._insiders += len(move.movers) * (bool(move.entered) - bool(move.left))
        columns = {"in_pass": self._pass, "insiders": self._insiders} | self._payoffs(move)
        self._moves.append((move, columns))

    def write(self, session: TradingSession) -> list[Transfer]:
        """Add the moves to coalitions.csv, and return the exit fees that were paid."""
        fees = []
        session.on_commit(self._moves.clear)
        for number, (move, columns) in enumerate(self._moves, 1):
            record_moves(
                session,
                np.arange(len(move.movers)),
                der=session.ids[move.movers],
                move=number,
                action=move.action,
                left=move.left,
                coalition=move.entered,
                exit_fee=move.fee,
                **columns,
            )
            if move.fee:
                stay = move.prospect.party.ders
                fees.append(Transfer(move.movers, move.left, move.fee, "exit fee"))
                fees.append(Transfer(move.left, stay, move.fee / len(stay), "exit fee"))
        return fees

    def _payoffs(self, move: MoveMade) -> dict[str, Any]:
        ders = move.prospect.ders
        ballot, moved = Ballot(*move.prospect.proposal(ders)), np.isin(ders, move.movers)
        _, before, after = self._ders.observe(poll(ders, ballot, Vote, each=True))
        consenting = (after - before)[~moved & bool(move.entered)]
        return {
            "payoff_before": before[moved],
            "payoff_after": after[moved] - move.fee,
            "least_gain_of_others": consenting.min() if len(consenting) else np.nan,
            "price_before": ballot.price_now,
            "price_after": ballot.price_then,
        }
