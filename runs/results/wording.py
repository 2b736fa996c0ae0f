"""How numbers and times are written for people."""

import numpy as np


def number(value: float) -> str:
    """Write a number with three significant digits, and a large one to the unit."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 9) + 0.0, 3, fractional=False, trim="-")


def money(value: float, currency: str) -> str:
    """Write an amount with its currency, if the scenario has one."""
    digits = f"{value:.2f}" if 0.1 <= abs(value) < 10 else number(value)
    return f"{digits} {currency}".rstrip()


def price(value: float, currency: str) -> str:
    """Write a price of energy."""
    return " ".join(filter(None, (number(value), currency, "per kWh")))
