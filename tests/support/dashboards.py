"""A dashboard served from this process, and the things that a user does on it."""

import threading
from contextlib import contextmanager

from playwright.sync_api import expect

from dermarket.runs.dashboard.server import open_server

PATIENCE_MS = 120_000  # reached only when a test fails
expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def served(source=None):
    """Yield the address of a dashboard on `source`, or without one on the demonstrations."""
    server = open_server(source and str(source), 0)
    thread = threading.Thread(target=server.serve_forever, args=(0.05,))
    thread.start()
    try:
        yield f"http://127.0.0.1:{server.socket.getsockname()[1]}/"
    finally:
        server.shutdown()
        thread.join()


class Dashboard:
    def __init__(self, page, address, state="tab=convergence"):
        self.page = page
        page.set_default_timeout(PATIENCE_MS)
        page.goto(f"{address}#{state}")
        self.readout, self.title = page.locator("#readout"), page.locator("#title")
        expect(page.locator("#title:visible:not(:empty), #start:visible")).to_have_count(1)

    def control(self, key):
        return self.page.locator(f'[data-key="{key}"]')

    def unfolded(self, key):
        """A control, with its group opened."""
        if not self.control(key).evaluate("row => row.closest('details').open"):
            self.page.locator("details", has=self.control(key)).locator("summary").click()
        return self.control(key)

    def upload(self, table, name, content):
        file = {"name": name, "mimeType": "text/csv", "buffer": content.encode()}
        self.unfolded(f"own.{table}").locator("input").set_input_files(file)

    def type(self, key, text):
        field = self.unfolded(key).locator("input")
        field.fill(text)
        field.press("Enter")

    def choose(self, key, option):
        if key == "source":
            self.page.locator("#source").click()
            self.page.get_by_role("option", name=option, exact=True).click()
        else:
            self.unfolded(key).locator("select").select_option(option)

    def figure(self, label):
        """One of the headline figures."""
        term = self.page.get_by_text(label, exact=True)
        return self.page.locator("#headline div", has=term).locator("dd")

    def open(self, tab):
        self.page.locator("#tab label", has_text=tab).click()

    def plot(self, name):
        return self.page.locator(f"#{name} .js-plotly-plot")

    def wait_for_plot(self, name, condition, arg=None):
        """Wait until a JavaScript condition on `plot`, and on `arg`, holds."""
        find = f"const plot = document.querySelector('#{name} .js-plotly-plot')"
        check = f"arg => {{ {find}; return plot?.data && ({condition}); }}"
        self.page.wait_for_function(check, arg=arg)

    def place(self, der):
        """Where the DER with this number is on the screen, once the map is drawn."""
        self.wait_for_plot("map", "plot.dataset.round")
        return self.plot("map").evaluate("(plot, der) => dash_clientside.map.place(plot, der)", der)

    def download(self, link, folder):
        with self.page.expect_download() as download:
            self.page.get_by_role("link", name=link).click()
        download.value.save_as(folder / download.value.suggested_filename)
        return folder / download.value.suggested_filename
