import json

import pandas as pd
import pytest
from programs import write_case
from typer.testing import CliRunner

from dermarket.runs import InputError, fit_trees, load_trees, sweep
from dermarket.runs.cli import app

GRID = {"vpp.alpha_dg": [0, 0.1, 0.2], "vpp.load": [1, 2], "vpp.supplier_cost": [0.1, 0.2, 1, 2]}
ASKED = {"vpp.alpha_dg": 0.2, "vpp.load": 2, "vpp.supplier_cost": 1.5}


def dermarket(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """DERs give α × load, and IDR gives 10 kW if the supplier's factor is above 0.5."""
    folder = tmp_path_factory.mktemp("trees")
    consumers = {"load_kw": [100], "price_per_kwh": 0.2, "idr_kw": 10, "idr_price_per_kwh": 0.1}
    ders = {"capacity_kw": [100], "cost_per_kwh": 0.0}
    suppliers = {"capacity_kw": [500], "price_per_kwh": 0.2}
    file = write_case(folder, ders, consumers, suppliers, vpp={"compare_tariffs": False})
    return sweep(file, GRID)


def test_trees_learn_the_rule_and_survive_saving(swept, tmp_path):
    trees = fit_trees(swept, holdout=0.1)
    assert (trees.fitted, trees.left_out) == (22, 2)
    assert trees.ask(ASKED) == pytest.approx({"dg": 40, "idr": 10, "rtp": 0, "all": 50})
    assert "if vpp.supplier_cost <= 0.6:\n    0.0 kWh" in trees.rules()
    assert trees.trees["dg"].errors.largest_kwh < 1e-9
    assert load_trees(trees.save(tmp_path / "trees")) == trees


def test_the_error_is_that_of_scenarios_left_out(swept):
    # No tree can predict noise, though one with a leaf for each scenario fits it exactly.
    runs = swept.runs.assign(dg_kwh=[(number * 37) % 101 for number in range(24)])
    noisy = type(swept)("noise", runs, swept.settings, 0, [], [])
    tree = fit_trees(noisy, leaves=100).trees["dg"]
    misses = pd.Series([abs(tree.estimate_kwh(r) - r["dg_kwh"]) for r in runs.to_dict("records")])
    assert (misses > 0).sum() == 6
    assert tree.errors.mean_kwh == pytest.approx(misses.sum() / 6)
    assert tree.errors.largest_kwh == misses.max()


def test_a_question_is_checked(swept):
    trees = fit_trees(swept)
    with pytest.warns(UserWarning, match="fitted from 1 to 2"):
        trees.ask(ASKED | {"vpp.load": 3})
    for settings, problem in (
        ({"vpp.load": 1}, "also need 'vpp.alpha_dg'"),
        (ASKED | {"vpp.lod": 1}, "Did you mean 'vpp.load'"),
        (ASKED | {"vpp.load": "nan"}, "finite number"),
    ):
        with pytest.raises(InputError, match=problem):
            trees.ask(settings)


def test_the_commands(swept, tmp_path):
    (tmp_path / "sweep").mkdir()
    swept.runs.to_csv(tmp_path / "sweep" / "sweep.csv", index=False)
    assert dermarket("trees", tmp_path / "sweep", "--holdout", 0.1).exit_code == 0
    saved = tmp_path / "sweep-trees" / "trees.json"
    options = [f"--set={key}={value}" for key, value in ASKED.items()]
    assert "DERs, IDR and RTP: 50.0 kWh" in dermarket("ask", saved, *options).output

    data = json.loads(saved.read_text(encoding="utf-8"))
    data["trees"]["dg"]["nodes"][0]["below"] = 0  # a loop
    saved.write_text(json.dumps(data), encoding="utf-8")
    for arguments in (("ask", saved, *options), ("ask", tmp_path), ("trees", tmp_path)):
        assert dermarket(*arguments).exit_code == 2
