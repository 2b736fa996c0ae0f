"""A browser tab's session with the dashboard, without the browser."""

from dermarket.runs.dashboard.browser_sessions import BrowserSession
from dermarket.runs.dashboard.sources import list_sources


def desk_on(source, uploads=None):
    """A desk, and a function that sends it a request and waits for the end."""
    paths = list_sources(str(source))
    desk = BrowserSession(paths, uploads)

    def ask(values, **more):
        request = {"number": desk.job.number + 1, "source": next(iter(paths)), "values": values}
        job = desk.submit(request | more)
        job.ended.wait()
        return job

    return desk, ask
