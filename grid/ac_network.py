"""What the AC check's two pandapower networks share: the file's own, and one built from a Grid."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.grid.network import COUPLER_PU


class AcState(NamedTuple):
    """A solved AC power flow."""

    voltage_pu: Floats  # at each bus
    loss_kw: Floats  # in each line's resistance
    loading: Floats  # each line's current over its rated current; NaN without a limit or impedance
    no_load_loss_kw: float  # in transformers' iron and other shunts


class AcNetwork(ABC):
    """A pandapower network that takes each period's loads. `z_pu` are its impedances on 1 MVA."""

    def __init__(self, pandapower: Any, net: Any, z_pu: Floats, starts: tuple[str, ...]) -> None:
        self.net, self._pandapower, self._starts = net, pandapower, starts
        # Rounding in the stiffest line sets how closely the buses can be balanced.
        self._tolerance = max(1e-10, 1e-14 / max(z_pu.min(initial=1.0), COUPLER_PU)) / net.sn_mva

    def solve(self, load_kw: Floats, load_kvar: Floats) -> AcState | None:
        """Return the state with these net loads at the buses, or None if none is found."""
        self._place(load_kw / 1000, load_kvar / 1000)
        for start in self._starts:
            try:
                # They warn of overflow on the way to failing, and of pandapower's use of pandas.
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    self._pandapower.runpp(
                        self.net,
                        init=start,
                        numba=False,
                        max_iteration=30,
                        tolerance_mva=self._tolerance,
                    )
            except (self._pandapower.LoadflowNotConverged, FloatingPointError):
                continue  # a start from a DC power flow divides by each reactance
            return self._state()
        return None

    @abstractmethod
    def _place(self, load_mw: Floats, load_mvar: Floats) -> None: ...

    @abstractmethod
    def _state(self) -> AcState: ...
