"""Notices when `mesa.batch_run` repeats a model without giving it another seed."""

import inspect
import sys
import traceback
import warnings
from typing import Any

import mesa

_REMEDY = 'For repeats that differ, put "seed": range(N) among the parameters instead.'


def warn_of_equal_repeats(model_class: type, seed: Any) -> None:
    """Warn if a batch is building a model that it has built before. `seed` is the one given.

    Mesa tells a model nothing of its iteration, so that is read from the calls that lead here.
    """
    batch: dict[str, Any] = {}
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__") == mesa.batch_run.__module__:
            batch = dict(frame.f_locals) | batch
    if not batch:
        return
    stated = {key: batch.get("kwargs", {}).get(key) for key in ("rng", "seed")}
    if "rng" in inspect.signature(mesa.batch_run).parameters:  # then Mesa fills one of the two
        filled = "seed" if "seed" in inspect.signature(model_class).parameters else "rng"
        del stated[filled]
        if seed is None and filled in batch.get("parameters", ()):
            problem = f"This version of mesa.batch_run discards the parameter {filled}"
            warnings.warn(f"{problem}, so its runs are identical. {_REMEDY}", stacklevel=3)
            return
    if batch.get("iteration") and (seed is None or seed in stated.values()):
        problem = "The iterations of mesa.batch_run all have the same seed, so they are identical."
        warnings.warn(f"{problem} {_REMEDY}", stacklevel=3)
