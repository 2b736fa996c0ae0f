"""Ordinary mistakes: each gets an error or a warning that leads to the remedy."""

import pytest
from markets import CHECK_LINES, plain_ders

from dermarket.runs import InputError, compare, load_scenario, run, sweep
from dermarket.runs.examples import list_examples
from dermarket.runs.scenarios.unused import scenario_warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coalitions.production_share": 0.3}, "without market.mechanism: coalition"),
        ({"coalitions.cluster_price": "repriced"}, "without market.mechanism: fair_sharing"),
        ({"market.step": 1e-3}, "market.step has no effect"),
        ({"market.feed_in_tariff_per_kwh": 0.2}, "without market.mechanism: feed_in"),
        ({"market.mechanism": "feed_in", "market.price_rule": "bisection"}, "market.price_rule"),
        ({"utilities.town.x_km": 3}, "utilities.town.x_km has no effect"),
        ({"forecast.correlation": 0.5}, "without forecast.error"),
        ({"profiles.sun": 0.5}, "No DER has a profile"),
    ],
)
def test_a_key_that_changes_nothing_is_named(scenario, changes, words):
    *others, _ = changes.items()
    idle, plain = (run(load_scenario(scenario(), keys)) for keys in (changes, dict(others)))
    assert idle.dispatch.equals(plain.dispatch)
    assert [words in text for text in idle.warnings if text not in plain.warnings] == [True]


def test_no_example_has_an_idle_key():
    assert not [text for name in list_examples() for text in scenario_warnings(load_scenario(name))]


def test_a_set_of_runs_names_only_keys_that_are_idle_in_all(scenario):
    path = scenario(
        plain_ders([30, 60], [0.05, 0.06]), coalitions={"members": ["d0"]}, market={"step": 1e-3}
    )
    expected = ["market.step has no effect without market.price_rule: fixed_step."]
    assert sweep(path, {"market.mechanism": ["open", "coalition"]}).warnings == expected
    assert compare(path, ["coalition"]).warnings == expected
    assert "coalitions.members" in sweep(path, {"market.price_cap": [1, 2]}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"utilities.town.demand_kw": "lots"}, "as changed: utilities.0.demand_kw"),
        ({"utilities.town.demand_kw": "load.csv"}, "Write {file: load.csv}"),
        ({"periods.start": "yesterday"}, "expected a time"),
        ({"ders": "."}, "is a folder"),
    ],
)
def test_a_bad_value_gets_its_remedy(scenario, changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario(scenario(), changes)


def test_a_folder_without_scenario_yaml_offers_its_own_files(tmp_path):
    (tmp_path / "town.yaml").touch()
    with pytest.raises(InputError, match=r"such as .*town\.yaml"):
        load_scenario(tmp_path)


def test_demand_response_has_no_mechanisms_to_compare():
    with pytest.raises(InputError, match="dermarket sweep"):
        compare("campus")


def test_numbers_that_look_like_another_unit_are_warned_of(scenario):
    in_volts = scenario(lines=CHECK_LINES, voltage_kv=400)
    assert "set voltage_kv to 0.4" in run(in_volts).warnings[-1]
    per_mwh = load_scenario("campus", {"remuneration.market_price_per_kwh": 85})
    assert "per MWh" in scenario_warnings(per_mwh)[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"ders": plain_ders([10] * 3, [0.02, 0.08, 0.05]) | {"id": ["cheap", "dear", "average"]}},
        {"ders": plain_ders([10] * 2, [0.05] * 2) | {"id": ["farm", "Total Energies"]}},
    ],
)
def test_a_last_row_that_is_named_like_a_summary_is_not_dropped(scenario, keys):
    with pytest.raises(InputError, match="may be a summary of the rows above"):
        load_scenario(scenario(**keys))


def test_a_subtotal_among_the_ders_is_no_der(scenario):
    ders = {"id": ["a", "b", "Subtotal", "c"], "capacity_kw": [1, 2, 3, 4], "cost_per_kwh": 0.1}
    with pytest.raises(InputError, match=r"line 4, column id: .* a sum of other rows"):
        load_scenario(scenario(ders))
