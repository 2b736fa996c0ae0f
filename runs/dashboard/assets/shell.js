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
  const askAgain = () => setTimeout(() => dash.set_props("tick", { data: ++ticks }), 50);

  dash.shell = {
    request(values, opened, members) {
      if (!opened) return dash.no_update;
      const context = dash.callback_context;
      const pressed = context.triggered_id;
      const texts = Object.fromEntries(
        context.inputs_list[0].map((input) => [input.id.control, input.value ?? ""]),
      );
      const chosen = members && members.source === opened ? members.ders : [];
      const content = { source: opened, values: texts, members: chosen };
      const signature = JSON.stringify(content);
      if (signature === latest.signature && pressed !== "cancel" && pressed !== "again") {
        return dash.no_update;
      }
      const touched = context.triggered.length === 1 ? pressed?.control : null;
      latest = { number: latest.number + 1, signature };
      mark("state", "running");
      return { ...content, number: latest.number, touched, cancel: pressed === "cancel" };
    },

    status(status) {
      if (status.number !== latest.number) throw dash.PreventUpdate;
      const running = status.state === "running";
      if (running) askAgain();
      if (status.state === "failed" && document.body.dataset.state !== "failed") {
        const problem = () => document.querySelector(".control:has(.problem:not(:empty))");
        setTimeout(() => problem()?.scrollIntoView({ block: "nearest" }), 200);
      }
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
      const stays = shown.source === source && period < shown.periods;
      source = shown.source;
      const names = shown.tabs.map((option) => option.value);
      return [
        shown.title,
        figures,
        shown.warnings.map((text) => element("P", text)),
        `/download/${desk}/${shown.run}/scenario`,
        `/download/${desk}/${shown.run}/result`,
        shown.tabs,
        names.includes(tab) ? tab : names[0],
        stays ? period : shown.first,
      ];
    },

    focus(tab, period, shown, desk) {
      if (!shown) throw dash.PreventUpdate;
      const focus = { desk, run: shown.run, source: shown.source, tab, period, serial: ++ticks };
      askAgain(); // the server makes the run again if it has forgotten this tab
      mark("tab", tab);
      dash.player.aim(focus, shown.periods);
      const panels = dash.callback_context.outputs_list[1];
      return [focus, panels.map(({ id }) => (id.panel === tab ? "panel open" : "panel"))];
    },
  };
})();
