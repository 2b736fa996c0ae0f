"""Plain words for the abbreviations and keys in the figures of demand response."""

from dermarket.runs.results.wording import TYPES

_WORDS = {
    "DG": "generators",
    "DR": "demand response",
    "IDR": "paid reduction",
    "RTP": "price response",
    **TYPES,
}


def plain(label: str) -> str:
    """Return a label such as "IDR SC" or "fuel_cell" in words."""
    words = label.replace("_", " ").split()
    joint = ": " if len(words) > 1 and all(word in _WORDS for word in words) else " "
    return joint.join(_WORDS.get(word, word) for word in words).capitalize()
