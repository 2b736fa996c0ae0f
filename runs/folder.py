"""Saving a result as a folder, streaming one into it, and opening one."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from dermarket.grid.errors import InputError
from dermarket.market.registry import excusing_unknown_names
from dermarket.runs.results.files import TableFile, write_table
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import LARGE_ROWS, ResultTables, unrecorded
from dermarket.runs.results.staging import staged, write_summary
from dermarket.runs.results.summary import FORMAT
from dermarket.runs.results.tables import Recorder
from dermarket.runs.scenarios.learning import LEARNED, learned_json
from dermarket.runs.scenarios.plugins import missing_warnings
from dermarket.runs.scenarios.saved_plugins import SUMMARY
from dermarket.runs.scenarios.scenario import Scenario, load_scenario


def save_result(result: RunRecord, folder: Path) -> Path:
    """Write `result` to `folder`, which must be new, empty or an earlier result."""
    with staged(folder, "run") as stage:
        _complete(result, stage, {})
    return folder


def stream_result(
    scenario: Scenario, folder: Path, simulate: Callable[[Recorder], RunRecord]
) -> RunRecord:
    """Have `simulate` record straight into the result folder, which appears only when whole."""
    with staged(folder, "run") as stage, Recorder(scenario, stage) as recorder:
        result = simulate(recorder)
        _complete(result, stage, recorder.files)
    return replace(result, tables=ResultTables.of(result.tables).moved(folder))


def _complete(result: RunRecord, stage: Path, written: dict[str, TableFile]) -> None:
    """Write all that `stage` lacks, with summary.json last."""
    from dermarket.runs.views.report import write_report  # plotly: not for a sweep's workers

    if der_class := result.summary.get("der_class"):
        text = f"The DERs were of the class {der_class}, which scenario.yaml does not hold. To run "
        warnings = dict.fromkeys([*result.warnings, text + "it again, pass the same der_class."])
        result = replace(result, summary={**result.summary, "warnings": list(warnings)})
    for name, content in result.scenario.files().items():
        (stage / name).parent.mkdir(parents=True, exist_ok=True)
        (stage / name).write_bytes(content)
    shelf, tables = ResultTables.of(result.tables), {}
    for name, entry in shelf.entries.items():
        path = stage / f"{name}.{result.scenario.spec.output.format}"
        if name in written:
            file = written[name]
        elif isinstance(entry, TableFile):
            file = entry.copy(path.with_suffix(entry.path.suffix))
        else:
            file = write_table(shelf[name], path)
        tables[name] = {"file": file.path.name, "rows": file.rows, "text_columns": file.text}
        if not file.rows:
            tables[name]["types"] = file.types
    if "learned" in shelf.entries:
        text = learned_json(result.scenario.setup, shelf["learned"])
        (stage / LEARNED).write_text(text, encoding="utf-8")
    write_report(result, stage / "report.html")
    write_summary(stage, {**result.summary, "tables": tables, "not_recorded": list(shelf.absent)})


class _UnreadScenario:
    """Stands for a saved scenario that cannot be read, and says why to whoever needs it."""

    def __init__(self, name: str, path: Path, error: InputError) -> None:
        self.name, self.path = name, path
        self.problem = (
            "The tables are as they were saved, but figures and reruns need the scenario, which "
            f"cannot be read as it stands: {error}"
        )

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else InputError(self.problem)


def read_result(folder: Path) -> RunRecord:
    """Open a result folder of any format, with or without the plugins that made it."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(
                f"{path}: format {summary['format']} is newer than this version reads. "
                "Upgrade dermarket."
            )
        absent, tables = list(summary.pop("not_recorded")), {}
        del summary["files"]
        for name, about in summary.pop("tables").items():
            path = folder / Path(about["file"]).name
            file = TableFile.at(path, about["rows"], about["text_columns"], about.get("types"))
            tables[name] = file if file.rows > LARGE_ROWS else file.read()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not as dermarket wrote it"
        raise InputError(
            f"{path}: cannot be opened: {reason}. Name a folder that `dermarket run` wrote."
        ) from None
    try:
        with excusing_unknown_names():
            scenario = load_scenario(folder / "scenario.yaml")
    except InputError as error:
        # This version may refuse an input that an earlier one read. The tables stand all the same.
        unread = _UnreadScenario(summary.get("name", folder.name), folder / "scenario.yaml", error)
        summary["warnings"] = [*summary["warnings"], unread.problem]
        reasons = dict.fromkeys(absent, "was not recorded.")
        return RunRecord(cast(Scenario, unread), summary, ResultTables(tables, reasons))
    if missing := missing_warnings(scenario):
        summary["warnings"] = list(dict.fromkeys([*summary["warnings"], *missing]))
    reason = unrecorded(scenario.spec.output.record)
    return RunRecord(scenario, summary, ResultTables(tables, dict.fromkeys(absent, reason)))
