"""The `dashboard` command."""

from typing import Annotated

import typer

from dermarket.runs.cli.common import PluginOption, console


def dashboard(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO",
            help="A YAML file, an example's name, or a result folder. By default, demonstrations.",
        ),
    ] = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 takes any free port.")
    ] = 8050,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the address.")
    ] = False,
    plugins: PluginOption = None,
) -> None:
    """Open a page on which to watch a market and change it."""
    import threading
    import webbrowser

    from dermarket.runs.dashboard.server import HOST, open_server
    from dermarket.runs.scenarios.plugins import load_plugins

    load_plugins(plugins or ())
    server = open_server(source, port)
    address = f"http://{HOST}:{server.socket.getsockname()[1]}/"
    console().print(f"Dashboard: {address} (Ctrl-C stops it)")
    if not no_browser:  # in a thread, because a text browser returns only when it is closed
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
    server.serve_forever()
