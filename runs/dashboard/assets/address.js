// Keeps the address in step with the page. address.py reads it, and decides what it may ask for.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  let serial = 0;
  const read = () => ({ text: location.hash.slice(1), serial: ++serial });

  dash.address = {
    pending: false, // whether the address asks for a run that is not shown yet

    start() {
      window.addEventListener("hashchange", () => {
        dash.address.pending = true;
        if (document.body.dataset.view === "run") document.body.dataset.view = "opening";
        dash.set_props("address", { data: read() });
      });
      return read();
    },

    // Another scenario is a new entry in the browser's history. A comparison stays open.
    choose(name, opened) {
      if (!name || name === opened.source) return;
      const tab = document.body.dataset.tab === "compare" ? { tab: "compare" } : {};
      location.hash = new URLSearchParams({ scenario: name, ...tab });
    },

    // The tokens of own tables go with the history's entry, so a reload has them and a link does not.
    write(shown, tab, period) {
      if (dash.address.pending) return;
      const where = new URLSearchParams({ tab, period });
      history.replaceState({ files: dash.tables.files }, "", `#${shown.address}&${where}`);
      document.title = `${shown.title} · dermarket`;
    },
  };
})();
