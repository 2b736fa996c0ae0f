"""Physics: the network, its resistances and its losses. Knows no prices."""

from dermarket.grid.errors import InputError
from dermarket.grid.network import Grid
from dermarket.grid.resistance import loss_coefficients

__all__ = ["Grid", "InputError", "loss_coefficients"]
