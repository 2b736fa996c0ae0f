"""A stored result folder of each newer kind opens whole, is drawn, and runs again the same."""

import json

import pandas as pd
import pytest
from stored_results import FOLDER, KINDS

import dermarket as dm


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_stored_result_opens_whole_and_runs_again(kind, tmp_path):
    stored, files = dm.load_result(FOLDER / kind), list((FOLDER / kind).glob("*.csv"))
    assert set(stored.tables) == {path.stem for path in files}
    for path in files:
        assert stored[path.stem].shape == pd.read_csv(path).shape, path.name
    written = json.loads((FOLDER / kind / "summary.json").read_bytes())
    assert stored.summary.items() <= written.items()
    assert stored.summary["findings"]
    assert list(stored.dispatch.der.unique()) == ["007", "=roof", "NA"]
    assert (stored.save(tmp_path / "copy") / "report.html").stat().st_size

    again = dm.run(stored.scenario)
    for name in stored.tables:
        assert set(stored[name]) <= set(again[name]), name
    for name, column in (("prices", "price_per_kwh"), ("dispatch", "payout")):
        assert list(again[name][column]) == pytest.approx(list(stored[name][column]), 1e-3, 1e-4)
