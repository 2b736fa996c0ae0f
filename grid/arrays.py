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
