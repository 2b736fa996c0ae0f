"""The error that a user can mend, shared by every layer."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Bad input. The message names the file, the row or key, and the remedy."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to `word`, or else lists some."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(word.casefold(), folded, n=1)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    return f"Choose from {listing(names, most=20)}." if names else "None is defined."


def listing(names: Sequence[str], most: int = 5) -> str:
    """Quote the first few of `names` and count the rest."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
