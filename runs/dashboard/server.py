"""The Dash app, and the server that offers it to this computer alone."""

import logging
import os
import socket
from pathlib import Path

from dash import Dash
from werkzeug.serving import BaseWSGIServer, make_server

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard import downloads, own_tables, shell
from dermarket.runs.dashboard.browser_sessions import BrowserSessions
from dermarket.runs.dashboard.demonstrations import DEMONSTRATIONS
from dermarket.runs.dashboard.sources import list_sources, open_source, run_ahead

HOST = "127.0.0.1"


def create_app(given: str | None) -> Dash:
    """Return the app. It opens on the example, file or result `given`, or on demonstrations."""
    paths = list_sources(given)
    first = "" if given is None else next(iter(paths))
    if first:
        open_source(paths[first])  # so that bad input is reported in the terminal
    else:
        name = DEMONSTRATIONS[0].scenario
        paths[name] = run_ahead(paths[name])
    app = Dash(
        __name__,
        title="dermarket",
        update_title="",
        assets_folder=str(Path(__file__).parent / "assets"),
    )
    # Another site's page must not reach this one under a name of its own.
    app.server.config["TRUSTED_HOSTS"] = [HOST, "localhost"]
    sessions = BrowserSessions(paths)
    app.layout = lambda: shell.page(sessions)
    shell.register(app, sessions, first)
    downloads.register(app, sessions)
    own_tables.register(app.server, sessions.uploads)
    return app


def open_server(given: str | None, port: int) -> BaseWSGIServer:
    """Return a server that is listening, and that answers once `serve_forever` is called."""
    app = create_app(given)
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(
            f"--port {port}: {os.strerror(error.errno or 0)}. Choose another, or 0 for any."
        ) from None
    with listener:
        return make_server(HOST, port, app.server, threaded=True, fd=listener.fileno())
