"""Measures of market power."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats


def herfindahl(sales: Floats, coalition: NDArray[Any]) -> float:
    """Return the HHI of `sales`, up to 10,000. DERs with the same label, except "", sell as one."""
    if not sales.sum() > 0:
        return np.nan
    sales, coalition = sales[sales > 0], coalition[sales > 0]
    joined = coalition != ""
    sellers: dict[str, float] = {}
    for label, amount in zip(coalition[joined].tolist(), sales[joined].tolist(), strict=True):
        sellers[label] = sellers.get(label, 0.0) + amount
    shares = np.append(sales[~joined], list(sellers.values())) / sales.sum()
    return float(1e4 * shares @ shares)


def markup(price: float, open_price: float) -> float:
    """Return by what share `price` exceeds the open market's, or NaN if that is zero."""
    return price / open_price - 1 if open_price > 0 else np.nan
