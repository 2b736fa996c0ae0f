"""The study of markets without a centre."""

import pandas as pd
from matplotlib.figure import Figure

from dermarket.runs.studies.study import run_study


def test_the_study_measures_each_protocol_against_diameter_and_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: path.touch())
    study = run_study("decentral", tmp_path / "out", True, {"ders": 6, "repeats": 1})
    runs = pd.read_csv(study.folder / "runs.csv")
    calm = runs[runs.loss == 0].pivot(index="diameter", columns="protocol")
    assert calm.index.tolist() == [2, 6]
    assert (calm.error < 1e-4).all(axis=None)
    assert (calm.steps.loc[6] > calm.steps.loc[2]).all()
    assert (calm.crossings.gossip > calm.crossings.tree).all()
    verdicts = {row["claim"]: row["verdict"] for row in study.claims}
    assert verdicts["Lost messages add no round of gossip"] == "holds"
    assert {path.stem for path in study.folder.glob("*.png")} == {"diameter", "loss"}
