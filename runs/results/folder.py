"""Saving a result as a folder, and opening one."""

import json
from os import PathLike
from pathlib import Path

from dermarket.grid.errors import InputError
from dermarket.runs.report import write_report
from dermarket.runs.results.result import Result
from dermarket.runs.results.spreadsheet import read_csv, text_columns, write_csv
from dermarket.runs.results.staging import SUMMARY, staged, write_summary
from dermarket.runs.results.summary import FORMAT
from dermarket.runs.scenarios.scenario import load_scenario


def save_result(result: Result, folder: Path) -> Path:
    """Write `result` to `folder`, which must be new, empty or an earlier result."""
    with staged(folder) as stage:
        for name, content in result.scenario.files().items():
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(content)
        for name, table in result.tables.items():
            write_csv(table, stage / f"{name}.csv")
        write_report(result, stage / "report.html")
        text = {name: text_columns(table) for name, table in result.tables.items()}
        write_summary(stage, {**result.summary, "text_columns": text})
    return folder


def load_result(folder: str | PathLike[str]) -> Result:
    """Open a result folder, with its scenario and every table."""
    folder = Path(folder)
    file = folder / SUMMARY
    try:
        summary = json.loads(file.read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(
                f"{file}: format {summary['format']} is newer than this version reads. "
                "Upgrade dermarket."
            )
        tables = {}
        for name, text in summary.pop("text_columns").items():
            file = folder / Path(f"{name}.csv").name
            tables[name] = read_csv(file, text)
        del summary["files"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not as dermarket wrote it"
        raise InputError(
            f"{file}: cannot be opened: {reason}. Name a folder that `dermarket run` wrote."
        ) from None
    return Result(load_scenario(folder / "scenario.yaml"), summary, tables)
