"""The open market that a study compares each of its cases with."""

import threading

import pandas as pd

from dermarket.runs import Result, run

_MOST_ROWS = 2_000_000  # that are kept, which is 32 MB
_kept: dict[str, pd.DataFrame] = {}
_lock = threading.Lock()


def open_dispatch(result: Result) -> pd.DataFrame:
    """Return each DER's `payout` and `delivered_kw` in the open market of the same inputs and seed.

    All cases of a repeat share it, so it is kept. The scenario must name no files.
    """
    key = result.scenario.spec.model_dump_json(
        exclude={"coalitions": True, "market": {"mechanism"}}
    )
    with _lock:
        if key not in _kept:
            if sum(map(len, _kept.values())) > _MOST_ROWS:
                _kept.clear()
            opened = run(result.scenario.changed({"market.mechanism": "open", "coalitions": {}}))
            _kept[key] = opened.dispatch[["payout", "delivered_kw"]].copy()
        return _kept[key]
