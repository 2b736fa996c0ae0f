// The browser's half of shell.py. It writes to the frame itself, since Dash takes long over each
// output. Users' text goes in as text, never as HTML.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const byId = (id) => document.getElementById(id);
  const mark = (name, value) => (document.body.dataset[name] = value);
  let latest = { number: 0 };
  let ticks = 0;
  let source = null;
  let opening = 0; // the serial number of the address that was opened last
  let wish = null; // the tab, period and playing that it asks for, until its run is shown
  let plays = false;
  const askAgain = () => setTimeout(() => dash.set_props("tick", { data: ++ticks }), 50);

  // Takes up a newly opened address.
  function open(opened) {
    if (!opening) dash.sidebar.start();
    opening = opened.serial;
    wish = { ...opened, number: latest.number + 1 };
    dash.tables.restore(opened.tables);
    dash.sidebar.build(opened.groups);
    mark("view", opened.source ? "opening" : "start");
    if (!opened.source) document.title = "dermarket";
    if (opened.unfold) dash.sidebar.fold(false);
  }

  // Fills in all that stands above the tabs' panels.
  function tell(shown, desk) {
    const element = (type, ...children) => dash.sidebar.element(type, {}, ...children);
    const fill = (id, children) => byId(id).replaceChildren(...children.filter(Boolean));
    Object.assign(byId("title"), { textContent: shown.title, title: shown.title });
    Object.assign(byId("question"), { textContent: shown.question, title: shown.question });
    fill("description", [shown.question && element("b", `${shown.question} `), shown.description]);
    fill("findings", shown.findings.map((text) => element("li", text)));
    fill("headline", shown.headline.map(([name, value]) => element("div", element("dt", name), element("dd", value))));
    const numbered = (at, { length }) => (length > 1 ? `Warning ${at + 1} of ${length}. ` : "");
    fill("warnings", shown.warnings.map((text, at, all) => element("p", element("b", numbered(at, all)), text)));
    for (const kind of ["scenario", "result"]) byId(`download-${kind}`).href = `/download/${desk}/${shown.run}/${kind}`;
  }

  // Starts the player once the tab is drawn, unless the user has moved on.
  function playWhenReady(serial) {
    if (dash.player.focus.serial !== serial || byId("play").textContent !== "Play") return;
    if (dash.player.script && !document.querySelector("._dash-loading-callback")) byId("play").click();
    else setTimeout(playWhenReady, 50, serial);
  }

  dash.shell = {
    request(opened, members) {
      if (opened && opened.serial !== opening) open(opened);
      if (!opened?.source) return dash.no_update;
      const pressed = dash.callback_context.triggered_id;
      const chosen = members && members.source === opened.source ? members.ders : [];
      const files = Object.fromEntries(Object.entries(dash.tables.files).map(([key, file]) => [key, file.token]));
      const content = { source: opened.source, values: dash.sidebar.texts(), members: chosen, files };
      const signature = JSON.stringify([content, opening]);
      if (signature === latest.signature && pressed !== "cancel" && pressed !== "again") {
        return dash.no_update;
      }
      const touched = pressed === "edits" ? dash.sidebar.touched : null;
      latest = { number: latest.number + 1, signature };
      mark("state", "running");
      return { ...content, number: latest.number, first: wish?.number ?? 0, touched, cancel: pressed === "cancel" };
    },

    status(status) {
      if (status.number !== latest.number) return;
      const running = status.state === "running";
      if (running) askAgain();
      dash.sidebar.update(status);
      mark("state", status.state);
      Object.assign(byId("state"), { textContent: status.text, className: status.state });
      Object.assign(byId("progress"), { value: status.share, hidden: !running });
      [byId("cancel").hidden, byId("again").hidden] = [!running, status.state !== "cancelled"];
    },

    everyRule(clicks, rules) {
      dash.sidebar.set("coalitions.compare_sharing", rules.join("\n"));
    },

    mechanism([name]) {
      if (name) dash.sidebar.set("market.mechanism", name);
    },

    shown(shown, desk, tab, period) {
      tell(shown, desk);
      let stays = shown.source === source;
      if (wish && shown.run >= wish.number) {
        [tab, period, stays, plays] = [wish.tab, wish.period, wish.period !== null, wish.play];
        [wish, dash.address.pending] = [null, false];
        mark("view", "run");
      }
      source = shown.source;
      const names = shown.tabs.map((option) => option.value);
      const kept = stays && period < shown.periods;
      return [shown.tabs, names.includes(tab) ? tab : names[0], kept ? period : shown.first];
    },

    focus(tab, period, shown, desk) {
      if (!shown) throw dash.PreventUpdate;
      const focus = { desk, run: shown.run, source: shown.source, tab, period, serial: ++ticks };
      askAgain(); // the server makes the run again if it has forgotten this tab
      mark("tab", tab);
      for (const panel of byId("panels").children) panel.classList.toggle("open", panel.id === `${tab}-panel`);
      dash.address.write(shown, tab, period);
      dash.player.aim(focus, shown.periods);
      if (plays) playWhenReady(focus.serial);
      plays = false;
      return focus;
    },
  };
})();
