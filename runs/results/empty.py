"""The types of a table that has no row to show them."""

from collections.abc import Iterable

import pandas as pd

# Of the tables that can be empty in a result which records no types, or for which no agent has
# written anything. Every other column holds floats.
_SAMPLES = {
    **dict.fromkeys(("period", "round", "step", "ticket", "delay_rounds"), 0),
    **dict.fromkeys(("move", "in_pass", "insiders", "turn", "k", "group", "members"), 0),
    **dict.fromkeys(("utility", "der", "coalition", "phase", "action", "left", "rule"), ""),
    **dict.fromkeys(("sender", "recipient", "kind", "content", "seller", "buyer"), ""),
    **dict.fromkeys(("program", "method", "resource", "type", "consumer", "supplier"), ""),
    **dict.fromkeys(("lost", "accepted"), False),
}


def empty_table(columns: Iterable[str]) -> pd.DataFrame:
    """Return a table without rows, whose columns have the types that they have with rows."""
    return pd.DataFrame({name: [_SAMPLES.get(name, 0.0)] for name in columns}).iloc[:0]
