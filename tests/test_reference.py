"""Holds the manual's reference to the schema and to what runs really write."""

import re

import pytest
from scenario_page import PAGE, render

from dermarket.runs import load_scenario, run
from dermarket.runs.examples import list_examples
from dermarket.runs.results.headline import key_chart
from dermarket.runs.scenarios.grids import BUS_COLUMNS, LINE_COLUMNS
from dermarket.runs.scenarios.population import der_columns
from dermarket.runs.views.figures import sketch

MANUAL = "".join(page.read_text(encoding="utf-8") for page in PAGE.parent.glob("*.md"))


def test_the_scenario_reference_has_every_key_and_column():
    text = PAGE.read_text(encoding="utf-8")
    assert text == render(), "run tests/support/scenario_page.py"
    columns = [*der_columns({}), *LINE_COLUMNS, *BUS_COLUMNS]
    assert [column.name for column in columns if f"`{column.name}`" not in text] == []


@pytest.mark.parametrize("example", list_examples())
def test_every_table_column_and_summary_key_is_in_the_manual(example):
    result = run(load_scenario(example, {"periods.count": 1}))
    assert 2 <= len(result.summary["findings"]) <= 4
    assert sketch(key_chart(result), result)
    names = {*result.summary, *(column for table in result.tables.values() for column in table)}
    names = {re.sub(r"_\d+$", "", name) for name in names}  # one column for each number of groups
    assert sorted(names - set(re.findall(r"\w+", MANUAL))) == []
    assert [t for t in result.tables if not re.search(rf"{t}\.csv|\| {t} \|", MANUAL)] == []
