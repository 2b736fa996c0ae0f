"""Stores, and forecasts that miss."""

import numpy as np
import pytest
from markets import assert_balances, assert_same_tables, plain_ders, random_ders, random_lines

from dermarket.runs import InputError, load_scenario, run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}


@pytest.mark.parametrize("minutes", [60, 15])
def test_a_store_keeps_its_limits_at_any_period_length(scenario, minutes):
    repeat = 60 // minutes
    ders = plain_ders(
        [10], [0.05], profile=["pv"], storage_kwh=[6], storage_kw=[4], storage_efficiency=[0.81]
    )
    result = run(
        scenario(
            ders,
            np.repeat([2, 2, 9, 9], repeat).tolist(),
            profiles={"pv": np.repeat([1, 1, 0, 0], repeat).tolist()},
            periods={"minutes": minutes},
        )
    )
    # 4 kW for an hour stores 3.6 kWh, and the 6 kWh of a full store give 5.4 kWh back.
    stored_kwh = result["storage"].stored_kwh[repeat - 1 :: repeat]
    assert list(stored_kwh) == pytest.approx([3.6, 6, 6 - 4 / 0.9, 0])
    hourly_kw = result.prices.supplied_kw.to_numpy().reshape(4, repeat).mean(axis=1)
    assert hourly_kw == pytest.approx([2, 2, 4, 1.4])


def missing_forecast(spare_kw):
    return plain_ders(
        [10, 10, spare_kw],
        [0.02, 0.04, 0.07],
        profile=["full"] * 3,
        metered_profile=["low", "", ""],
    )


def test_a_shortfall_is_replaced_at_the_expense_of_the_der_that_fell_short(scenario):
    result = run(scenario(missing_forecast(10), 18, profiles={"full": 1, "low": 0.4}))
    prices = result.prices.iloc[0]
    assert (prices.price_per_kwh, prices.imbalance_price_per_kwh) == (0.04, 0.07)
    assert (prices.shortfall_kw, prices.replaced_kw) == pytest.approx((6, 6))
    assert list(result.dispatch.delivered_kw) == pytest.approx([4, 10, 4])
    assert list(result.dispatch.revenue) == pytest.approx([0.4 - 0.42, 0.32 + 0.14, 0.28])
    assert list(result.dispatch.cost) == pytest.approx([0.08, 0.4, 0.28])
    assert set(result.rounds.phase) == {"open", "balancing"}
    assert_balances(result)


def test_what_cannot_be_replaced_is_unserved_and_refunded(scenario):
    result = run(scenario(missing_forecast(1), 18, profiles={"full": 1, "low": 0.4}))
    assert result.prices.unserved_kw[0] == pytest.approx(3)
    assert result["imbalance"].settlement[0] == pytest.approx(-3 * 0.07 - 3 * 0.04)
    assert "could not replace" in result.warnings[0]
    assert_balances(result)


def random_plants(rng, count):
    return random_ders(rng, count, 8) | {
        "profile": ["wind"] * count,
        "storage_kwh": rng.choice([0, 5, 20], count),
        "storage_kw": rng.uniform(1, 10, count),
        "storage_efficiency": rng.uniform(0.6, 1, count),
    }


@pytest.mark.parametrize("seed", range(4))
def test_energy_balances_in_every_plant(scenario, seed):
    rng = np.random.default_rng(seed)
    ders, minutes = random_plants(rng, 12), [15, 60][seed % 2]
    path = scenario(
        ders,
        rng.uniform(0, 110, 12).tolist(),
        random_lines(rng, 8, 2),
        profiles={"wind": rng.random(12).tolist()},
        periods={"minutes": minutes},
        forecast={"error": 0.3, "correlation": 0.3},
    )
    result = run(path)
    assert result.prices.replaced_kw.sum() > 0
    assert result["storage"].discharge_kw.sum() > 0
    assert_balances(result)
    sent = result.dispatch.eval("sent_kw = delivered_kw + loss_kw")
    weather = result.scenario.setup.ders.plants.weather
    production_kw = np.concatenate([weather.production_kw(period) for period in range(12)])
    plants = sent.merge(result["storage"], "left", ["period", "der"]).fillna(0)
    assert (plants.sent_kw + plants.charge_kw <= production_kw + plants.discharge_kw + 1e-7).all()
    for number, der in enumerate(ders["id"]):
        store, kept = plants[plants.der == der], ders["storage_efficiency"][number] ** 0.5
        gained_kwh = (store.charge_kw * kept - store.discharge_kw / kept) * minutes / 60
        np.testing.assert_allclose(gained_kwh.cumsum(), store.stored_kwh, atol=1e-9)
        assert store.stored_kwh.between(0, ders["storage_kwh"][number]).all()
        assert (store.charge_kw + store.discharge_kw <= ders["storage_kw"][number]).all()
    other = run(load_scenario(path, {"engine.mode": "fleet", "messages": LOSSY}))
    assert_same_tables(result, other, set(result.tables) - {"rounds"}, ignore=["rounds"])


def test_errors_have_the_asked_spread_and_correlation(scenario):
    ders = plain_ders([10] * 2, [0.05] * 2, profile=["half"] * 2)
    forecast = {"error": 0.1, "correlation": 0.6}
    loaded = load_scenario(scenario(ders, profiles={"half": [0.5] * 2000}, forecast=forecast))
    kw = np.array([loaded.setup.ders.plants.weather.production_kw(p) for p in range(2000)])
    assert (kw.mean(), kw.std(), np.corrcoef(kw.T)[0, 1]) == pytest.approx((5, 0.5, 0.6), abs=0.04)


@pytest.mark.parametrize(
    ("columns", "keys", "word"),
    [
        ({"storage_kwh": [1], "storage_start_kwh": [2]}, {}, "line 2, column storage_start_kwh"),
        ({"storage_kw": [1]}, {}, "storage_kwh"),
        ({"metered_profile": ["real"]}, {}, "'real'"),
        ({"forecast_error": [0.1]}, {"market": {"mechanism": "feed_in"}}, "feed_in"),
    ],
)
def test_refusals(scenario, columns, keys, word):
    with pytest.raises(InputError, match=word):
        load_scenario(scenario(plain_ders([1], [1], **columns), **keys))
