import tracemalloc

import pytest

from dermarket.runs import InputError, load_scenario
from dermarket.runs.readers import limits
from dermarket.runs.scenarios.document import parse


def unfolding(item):
    levels = [f"a{n + 1}: &a{n + 1} {item.format(', '.join([f'*a{n}'] * 9))}" for n in range(12)]
    return "\n".join(["a0: &a0 {k: v}", *levels])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        pytest.param(unfolding("[{}]"), "1,000,000 values", id="aliases"),
        pytest.param(unfolding("{{<<: [{}]}}"), "1,000,000 values", id="merges"),
        pytest.param("a: " + "{a: " * 5000, "50 levels", id="nesting"),
        pytest.param(
            "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)),
            "50 levels",
            id="nesting by aliases",
        ),
        ("a: &a [*a]", "inside its own anchor"),
        ("a: !!int x", "tag"),
        ("a: !!python/name:os.system", "not valid YAML"),
        ("a:\n\tb: 1", "line 2.*tabs"),
    ],
)
def test_yaml_past_a_limit_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse(text, "s.yaml")


def test_ordinary_aliases_and_pasted_text_are_read():
    text = "```yaml\na: &a {x: 1}\nb:\n\xa0\xa0<<:\xa0*a\n  y: 2\n```\n"
    assert parse(text, "s.yaml") == {"a": {"x": "1"}, "b": {"x": "1", "y": "2"}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ders.count": 10**12}, "DERs are past the limit of 10,000,000"),
        ({"periods.count": 10**12}, "periods.count"),
        ({"ders.count": 10**6, "periods.count": 35_040}, "1,000,000 DERs × 35,040 periods"),
        ({"periods": {"count": 10**6, "start": "2200-01-01"}, "ders.count": 1}, "year 2250"),
    ],
)
def test_a_run_that_is_too_large_is_refused_before_it_takes_memory(changes, words):
    load_scenario("square-1000")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=words):
            load_scenario("square-1000", changes)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_periods_that_follow_from_a_series_count_too(scenario, monkeypatch):
    monkeypatch.setattr(limits, "DER_PERIODS", 8)
    assert load_scenario(scenario(demand_kw=[1, 2])).setup.periods == 2
    with pytest.raises(InputError, match="3 DERs × 3 periods"):
        load_scenario(scenario(demand_kw=[1, 2, 3]))


def test_real_use_is_well_inside_the_limits():
    for ders, periods in [(10**6, 96), (1000, 35_040)]:
        limits.check_size(5 * ders, periods, "s.yaml")
        with pytest.raises(InputError):
            limits.check_size(50 * ders, periods, "s.yaml")


@pytest.mark.parametrize(("name", "size"), [("ders.csv", 10**9), ("scenario.yaml", 10**7)])
def test_a_huge_file_is_refused_unread(scenario, name, size):
    path = scenario()
    with path.with_name(name).open("r+b") as file:
        file.truncate(size + 1)
    with pytest.raises(InputError, match=f"{name}.*past the limit"):
        load_scenario(path)
    path.with_name(name).unlink()


def test_what_a_small_file_unfolds_to_is_limited(series, monkeypatch):
    with pytest.raises(InputError, match="20,000,000 steps"):
        series("time,load\n2026-01-01 00:00,1\n2026-01-01 00:01,1\n2126-01-01 00:00,1")
    monkeypatch.setattr(limits, "FILE_BYTES", 20_000)
    with pytest.raises(InputError, match="unpacks to"):
        series({"S": [["load"], ["x" * 30_000]]})
    monkeypatch.setattr(limits, "CELLS", 3)
    with pytest.raises(InputError, match="3 cells"):
        series("load\n1\n2\n3")
