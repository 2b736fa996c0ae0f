"""Release 1's manual and examples give the tables, keys and numbers that they gave then.

manual/ and pins/ are frozen. A number that was wrong is replaced in corrections.yaml, with why.
"""

from pathlib import Path

import pytest
import yaml
from manual import run_page
from pins import assert_holds, figures, folder_figures

from dermarket.runs import Result, load_result, load_scenario, run

HERE = Path(__file__).parent
CORRECTIONS = yaml.safe_load((HERE / "corrections.yaml").read_text(encoding="utf-8")) or {}
EXAMPLES = (
    *("aggregators", "campus", "cartel", "cheating", "congested", "learning", "lossy"),
    *("rivals", "rural", "square-1000", "storage", "utilities", "vpp"),
)
CASES = {name: (name, {}) for name in EXAMPLES} | {
    f"rural-{name}": ("rural", {"market.mechanism": name, "coalitions": {}})
    for name in ("open", "feed_in", "all_together", "one_cluster", "fair_sharing")
}


def corrected(name):
    changes = CORRECTIONS.get(name, {})
    assert not changes or changes["reason"]
    return {key: value for key, value in changes.items() if key != "reason"}


@pytest.mark.parametrize("name", CASES)
def test_an_example_keeps_its_results(name):
    result = run(load_scenario(*CASES[name]))
    assert_holds(HERE / "pins" / f"{name}.json", figures(result), corrected(name))


@pytest.mark.parametrize("page", sorted((HERE / "manual").glob("*.md")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_a_program_of_the_manual_keeps_its_results(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(page)
    parts = {name: figures(value) for name, value in names.items() if isinstance(value, Result)}
    for folder in sorted({path.parent for path in Path().rglob("*.csv")} - {Path()}):
        if (folder / "prices.csv").exists() or (folder / "prices.parquet").exists():
            parts[folder.as_posix()] = figures(load_result(folder))
        elif folder.name != "inputs":
            parts[folder.as_posix()] = folder_figures(folder)
    found = {f"{part}: {key}": value for part, own in parts.items() for key, value in own.items()}
    name = f"manual-{page.stem}"
    assert_holds(HERE / "pins" / f"{name}.json", found, corrected(name))
