"""Names for the array types that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

# A float for one DER, or an array with one entry for each of many. Formulas on Values use
# plain arithmetic only, so that one DER and a fleet share them.
Values: TypeAlias = Any

# A power this small, as a share of the plant or the demand that it belongs to, is rounding.
ROUNDING = 1e-9
LEAST_KW = 1e-12  # and so is one below this, whatever it belongs to


def beyond_rounding(kw: Values, size_kw: Values) -> Values:
    """Return `kw`, or 0 where it is no more than rounding in sums of about `size_kw`."""
    return kw * (kw > ROUNDING * size_kw + LEAST_KW) + 0.0


def where(condition: Values, chosen: Values, other: Values) -> Values:
    """Return numpy's `where`, without its cost on floats."""
    if condition is True:
        return chosen
    if condition is False:
        return other
    values: Any = np.where(condition, chosen, other)
    return values[()]  # a number, if it has no rows


def maximum(first: Values, second: Values) -> Values:
    """Return numpy's `maximum`, without its cost on floats."""
    if type(first) is float is type(second):
        return first if first > second else second
    return np.maximum(first, second)


def minimum(first: Values, second: Values) -> Values:
    """Return numpy's `minimum`, without its cost on floats."""
    if type(first) is float is type(second):
        return first if first < second else second
    return np.minimum(first, second)


def any_of(flags: Values) -> bool:
    """Return whether a flag, or any in an array of them, is set."""
    return flags if type(flags) is bool else bool(np.count_nonzero(flags))


def all_of(flags: Bools) -> bool:
    """Return numpy's `all`, at a third of its cost on a short array."""
    return int(np.count_nonzero(flags)) == flags.size


def take(values: Values, rows: Ints) -> Values:
    """Return `rows` of an array. A number stands for every row, and is returned as it is."""
    return values.take(rows) if isinstance(values, np.ndarray) and values.ndim else values
