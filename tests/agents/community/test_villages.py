"""The example `solar-noon`, and the SimBench import that it is made from."""

import numpy as np
import pytest
from two_sided import assert_accounts

import dermarket as dm


def test_batteries_relieve_the_transformer_and_the_bills_cover_the_losses():
    result = dm.run(dm.load_scenario("solar-noon", {"community.compare_sharing": ["pro_rata"]}))
    summary, net = result.summary, assert_accounts(result)
    assert summary["peak_export_kw_alone"] == pytest.approx(236.59, abs=0.01)  # SimBench's own sum
    assert summary["peak_export_kw"] < 160 and summary["line_loss_kwh"] > 1 and not result.warnings
    np.testing.assert_allclose(net[["aggregator", "grid operator"]], 0, atol=1e-9)
    np.testing.assert_allclose(result["community"].groupby("rule").bill.sum(), net["upstream"])


def test_under_day_ahead_simbench_brings_its_stores_behind_the_homes_meters():
    pytest.importorskip("simbench")
    scenario = {
        "grid": {"simbench": "1-LV-rural1--2-sw", "loads": "prosumers", "losses": "flow"},
        "periods": {"start": "2016-05-20"},
        "upstream": {"import_price_per_kwh": 0.3},
        "market": {"mechanism": "day_ahead"},
    }
    found, extract = (dm.load_scenario(source).setup for source in (scenario, "solar-noon"))

    def by_bus(setup):
        ders, own = setup.ders, setup.ders.own_columns
        load_kw = own["load_kw"] * ders.availability[:, own["load_profile"]]
        rows = np.vstack([*ders.plants.storage[:2], ders.available_kw(52), load_kw]).T
        return rows[np.argsort([int(setup.grid.buses[bus].lstrip("b")) for bus in ders.bus])]

    assert len(found.ders) == 13 and by_bus(found)[:, 0].sum() == pytest.approx(412)
    np.testing.assert_allclose(by_bus(found), by_bus(extract), atol=2e-3)
    assert not any("storage" in caveat for caveat in found.grid.caveats)
