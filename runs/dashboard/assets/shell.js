// The browser's half of shell.py. Users' text goes in as children, so React keeps it text.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const element = (type, children, props) => ({
    namespace: "dash_html_components",
    type,
    props: { children, ...props },
  });
  const mark = (name, value) => (document.body.dataset[name] = value);
  let latest = { number: 0 };
  let ticks = 0;
  let source = null;
  let wish = null; // the tab, period and playing that an address asks for, until its run is shown
  let opening = 0;
  let plays = false;
  const askAgain = () => setTimeout(() => dash.set_props("tick", { data: ++ticks }), 50);

  const byId = (id) => document.getElementById(id);
  const isNarrow = () => window.innerWidth < 1000;

  function fold(folded) {
    mark("sidebar", folded ? "folded" : "open");
    byId("fold").ariaExpanded = String(!folded);
  }

  // Takes up a newly opened address.
  function open(opened) {
    if (!opening) {
      fold(isNarrow());
      byId("fold").onclick = () => fold(document.body.dataset.sidebar === "open");
      byId("skip").onclick = () => document.querySelector("#tab :checked")?.focus();
      byId("sidebar").onkeydown = (event) => {
        if (event.key !== "Escape" || !isNarrow() || event.defaultPrevented) return;
        fold(true);
        byId("fold").focus();
      };
    }
    [opening, dash.address.source] = [opened.serial, opened.source];
    wish = { ...opened, number: latest.number + 1 };
    dash.tables.restore(opened.tables);
    mark("view", opened.source ? "opening" : "start");
    if (!opened.source) document.title = "dermarket";
    if (opened.unfold) fold(false);
  }

  // Starts the player once it has its rounds, at a speed that gets through them in some seconds.
  function playWhenReady(serial) {
    if (dash.player.focus.serial !== serial) return;
    if (!dash.player.script) return setTimeout(playWhenReady, 50, serial);
    const speeds = [...byId("speed").options].map((option) => Number(option.value));
    byId("speed").value = speeds.find((speed) => speed * 12 >= dash.player.lastRound()) ?? speeds.at(-1);
    byId("play").click();
  }

  dash.shell = {
    // Unfolds whatever hides a control.
    reveal(control) {
      if (!control) return;
      fold(false);
      control.closest("details").open = true;
      control.scrollIntoView({ block: "nearest" });
    },

    request(values, opened, members) {
      if (opened && opened.serial !== opening) open(opened);
      if (!opened?.source) return dash.no_update;
      const context = dash.callback_context;
      const pressed = context.triggered_id;
      const texts = Object.fromEntries(
        context.inputs_list[0].map((input) => [input.id.control, input.value ?? ""]),
      );
      const chosen = members && members.source === opened.source ? members.ders : [];
      const files = Object.fromEntries(Object.entries(dash.tables.files).map(([key, file]) => [key, file.token]));
      const content = { source: opened.source, values: texts, members: chosen, files, opening };
      const signature = JSON.stringify(content);
      if (signature === latest.signature && pressed !== "cancel" && pressed !== "again") {
        return dash.no_update;
      }
      const used = pressed === "files" ? dash.tables.touched : pressed?.control;
      const touched = context.triggered.length === 1 ? used : null;
      latest = { number: latest.number + 1, signature };
      mark("state", "running");
      return { ...content, number: latest.number, first: wish?.number ?? 0, touched, cancel: pressed === "cancel" };
    },

    status(status) {
      if (status.number !== latest.number) throw dash.PreventUpdate;
      const running = status.state === "running";
      if (running) askAgain();
      if (status.state === "failed" && document.body.dataset.state !== "failed") {
        const problem = () => document.querySelector(".control:has(> .problem:not(:empty))");
        setTimeout(() => dash.shell.reveal(problem()), 200);
      }
      dash.tables.draw();
      mark("state", status.state);
      const [rows, problems] = dash.callback_context.outputs_list;
      const known = status.offered.length > 0;
      return [
        rows.map(({ id }) => (known ? !status.offered.includes(id.row) : dash.no_update)),
        problems.map(({ id }) => status.problems[id.problem] || ""),
        status.text,
        status.state,
        String(status.share),
        !running,
        !running,
        status.state !== "cancelled",
      ];
    },

    everyRule(clicks, rules, focus) {
      const control = { control: "coalitions.compare_sharing", source: focus.source };
      dash.set_props(control, { value: rules });
    },

    shown(shown, desk, tab, period) {
      const figures = shown.headline.map(([label, value]) =>
        element("Div", [element("Dt", label), element("Dd", value)]),
      );
      let stays = shown.source === source;
      if (wish && shown.run >= wish.number) {
        [tab, period, stays] = [wish.tab, wish.period, wish.period !== null];
        plays = wish.play;
        [wish, dash.address.pending] = [null, false];
        mark("view", "run");
      }
      source = shown.source;
      const names = shown.tabs.map((option) => option.value);
      return [
        shown.title,
        shown.title,
        [shown.question && element("B", `${shown.question} `), shown.description],
        shown.findings.map((text) => element("Li", text)),
        figures,
        shown.warnings.map((text) => element("P", text)),
        `/download/${desk}/${shown.run}/scenario`,
        `/download/${desk}/${shown.run}/result`,
        shown.tabs,
        names.includes(tab) ? tab : names[0],
        stays && period < shown.periods ? period : shown.first,
      ];
    },

    focus(tab, period, shown, desk) {
      if (!shown) throw dash.PreventUpdate;
      const focus = { desk, run: shown.run, source: shown.source, tab, period, serial: ++ticks };
      askAgain(); // the server makes the run again if it has forgotten this tab
      mark("tab", tab);
      dash.address.write(shown, tab, period);
      dash.player.aim(focus, shown.periods);
      if (plays) playWhenReady(focus.serial);
      plays = false;
      const panels = dash.callback_context.outputs_list[1];
      return [focus, panels.map(({ id }) => (id.panel === tab ? "panel open" : "panel"))];
    },
  };
})();
