"""The scenario and the result of the run on the page, as zip files."""

import io
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path

from dash import Dash
from flask import Response, send_file

from dermarket.runs.dashboard.browser_sessions import BrowserSessions
from dermarket.runs.result import Result


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Add the addresses that the download links lead to."""

    def download(desk: str, number: int, kind: str) -> Response:
        run = sessions.find(desk, number)
        if run is None:
            return Response("This run is gone. Reload the dashboard.", 404, mimetype="text/plain")
        scenario = run.result.scenario
        files = scenario.files() if kind == "scenario" else _result_files(run.result)
        name = f"{scenario.name}-{kind}"
        return send_file(_zipped(name, files), as_attachment=True, download_name=f"{name}.zip")

    app.server.add_url_rule(
        "/download/<desk>/<int:number>/<any(scenario, result):kind>", view_func=download
    )


def _result_files(result: Result) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = result.save(Path(scratch, "result"))
        files = (file for file in folder.rglob("*") if file.is_file())
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def _zipped(folder: str, files: Mapping[str, bytes]) -> io.BytesIO:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in files.items():
            archive.writestr(f"{folder}/{name}", data)
    content.seek(0)
    return content
