import numpy as np
import pytest
from allocations import Case, optimum, random_case, supplies
from markets import assert_balances, assert_same_tables, plain_ders

from dermarket.grid import InputError
from dermarket.runs import load_scenario, run
from dermarket.runs.views import views_of

CHAIN = [
    {"id": "north", "utilities": ["u0"], "neighbours": ["middle"]},
    {"id": "middle", "utilities": ["u1", "u2"]},
    {"id": "south", "utilities": ["u3"], "neighbours": ["middle"]},
]
MAY_SUPPLY = np.array([[1, 1, 1, 0], [1, 1, 1, 1], [0, 1, 1, 1]] * 5)


def chain(seed):
    case = random_case(seed, count=15, buyers=4, awkward=False)
    return case._replace(ders=case.ders | {"aggregator": ["north", "middle", "south"] * 5})


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_reach_clarabels_optimum(tmp_path, seed):
    case = chain(seed)
    result = run(case.write(tmp_path, aggregators=CHAIN))
    best_kw, prices = optimum(case, MAY_SUPPLY)
    assert_balances(result)
    np.testing.assert_allclose(result.prices.price_per_kwh, prices, rtol=1e-5)
    np.testing.assert_allclose(supplies(result), best_kw, atol=1e-3)
    own = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]] * 5)
    assert result.summary["exchanged_kwh"] == pytest.approx(best_kw[own == 0].sum(), rel=1e-4)


def test_one_that_is_short_buys_next_door_with_losses(tmp_path):
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [2.0]}
    case = Case(plain_ders([10, 100], [0.03, 0.05], bus=["0", "1"]), [0, 1], [30, 5], lines)
    areas = [{"id": "west", "utilities": ["u0"]}, {"id": "east", "utilities": ["u1"]}]
    result = run(case.write(tmp_path, aggregators=areas))
    bought = result["exchanges"].set_index(["seller", "buyer"]).loc["east", "west"]
    np.testing.assert_allclose(result.prices.price_per_kwh, [0.05 * (1 + 2 * 0.002 * 20), 0.05])
    assert [bought.delivered_kw, bought.loss_kw] == pytest.approx([20, 0.002 * 20**2])
    assert bought.payment == pytest.approx(20 * 0.054)
    alone = run(case.write(tmp_path, aggregators=[area | {"neighbours": []} for area in areas]))
    assert alone.prices.unserved_kw.tolist() == pytest.approx([20, 0])


def test_each_talks_only_to_its_own_and_its_neighbours(tmp_path):
    case = chain(0)
    trace = run(case.write(tmp_path, aggregators=CHAIN, messages={"trace": True}))["messages"]
    heard = set(trace.recipient[trace.sender == "aggregator north"])
    assert heard == {"aggregator middle", "utility u0", *case.ders["id"][::3]}


def test_fleets_faults_and_offline_ders(tmp_path):
    case, names = chain(1), ("prices", "dispatch", "exchanges")

    def go(**keys):
        return run(case.write(tmp_path, aggregators=CHAIN, **keys))

    plain, fleet = go(), {"mode": "fleet"}
    assert_same_tables(plain, go(engine=fleet), names)
    faults = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
    assert_same_tables(plain, go(messages=faults, engine=fleet), names)
    gone = case.ders["id"][2::3]  # all of the south's
    offline = go(messages={"offline_ders": gone, "max_attempts": 3})
    best_kw, _ = optimum(case, MAY_SUPPLY * ~np.isin(case.ders["id"], gone)[:, None])
    np.testing.assert_allclose(supplies(offline), best_kw, atol=1e-3)
    assert offline.prices.silent_ders.tolist() == [0, 0, 0, 5]


def test_stores_a_markup_and_a_period_without_demand(tmp_path):
    case = chain(2)
    case = case._replace(
        ders=case.ders | {"storage_kwh": [5] * 15}, demand_kw=[[0, kw] for kw in case.demand_kw]
    )
    market = {"markup": 0.2, "markup_to_ders": 0.5}
    result = run(case.write(tmp_path, market, aggregators=CHAIN))
    assert result.converged and len(result["storage"]) == 30
    passed_on = (result.dispatch.payout - result.dispatch.profit).sum()
    assert passed_on == pytest.approx(0.1 * result.dispatch.revenue.sum())
    assert passed_on == pytest.approx(result.summary["markup_to_ders"])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"aggregators.south.utilities": ["u4"]}, "no utility 'u4'"),
        ({"aggregators.south.utilities": ["u2", "u3"]}, "'u2' appears twice"),
        ({"aggregators.middle.utilities": ["u1"]}, "none has the utility 'u2'"),
        ({"aggregators.south.neighbours": ["north"]}, "trade takes both"),
        ({"aggregators.south.neighbours": ["midle"]}, "Did you mean 'middle'"),
        ({"aggregators": []}, "DER 'd0' names the aggregator 'north'"),
        ({"market.supply": "indivisible"}, "only exchange totals"),
        ({"market.mechanism": "fair_sharing"}, "only exchange totals"),
        ({"forecast.error": 0.1}, "second market"),
        ({"grid": None}, "without a grid"),
    ],
)
def test_what_has_no_meaning_is_refused(tmp_path, changes, reason):
    with pytest.raises(InputError, match=reason):
        load_scenario(chain(0).write(tmp_path, aggregators=CHAIN), changes)


def test_the_views_show_purchases_that_cancel_and_every_sellers_buyer():
    result = run(load_scenario("aggregators", {"engine.mode": "fleet"}))
    figures = {view.title: view.figure for view in views_of(result)}
    net_kw = np.array([line.y for line in figures["Net purchases of each aggregator"].data])
    np.testing.assert_allclose(net_kw.sum(axis=0), 0, atol=1e-9)
    assert net_kw[0, 0] < 0 < net_kw[1, 0]  # at night the north's wind goes to the middle
    markers = [trace for trace in figures["Who supplies whom"].data if trace.mode == "markers"]
    hill = next(trace for trace in markers if trace.name == "hill")
    assert len(hill.text) and all("hill: " in text for text in hill.text)
