// The controls, built from what sidebar.py sends. Users' text goes in as text, never as HTML.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const byId = (id) => document.getElementById(id);
  const rows = new Map(); // by key: {row, problem, show, text}
  let edits = 0;

  function element(type, properties, ...children) {
    const made = Object.assign(document.createElement(type), properties);
    made.append(...children);
    return made;
  }

  // Returns a field, and the means to read and write its text.
  function fieldOf({ choices, several, blank }) {
    if (several) {
      const boxes = choices.map((value) => element("input", { type: "checkbox", value }));
      return {
        field: element("div", { className: "boxes" }, ...boxes.map((box) => element("label", {}, box, box.value))),
        get: () => boxes.filter((box) => box.checked).map((box) => box.value).join("\n"),
        set: (text) => boxes.forEach((box) => (box.checked = text.split("\n").includes(box.value))),
      };
    }
    const field = choices.length
      ? element("select", {}, ...choices.map((choice) => new Option(choice, choice)))
      : element("input", { type: "text", placeholder: blank, autocomplete: "off" });
    return { field, get: () => field.value, set: (text) => (field.value = text) };
  }

  function rowOf(control) {
    const { key, label, unit, help, text, file, several, meanings } = control;
    const problem = element("p", { className: "problem", role: "alert", id: `${key}-problem` });
    const { field, get, set } = file ? { field: dash.tables.place(control, problem) } : fieldOf(control);
    const caption = element("span", {}, label, element("small", {}, unit ?? ""));
    const group = several || file ? { role: "group", ariaLabel: label } : null;
    const line = element(group ? "div" : "label", { className: "field", ...group }, caption, field);
    const about = element("p", { className: "help", id: `${key}-help` }, help);
    const row = element("div", { className: "control", hidden: !control.offered }, line, problem, about);
    field.setAttribute("aria-describedby", `${problem.id} ${about.id}`);
    row.dataset.key = key;
    const show = set && ((text) => (set(text), (about.textContent = (Object.hasOwn(meanings, text) && meanings[text]) || help)));
    if (show) {
      show(text);
      field.onchange = () => sidebar.set(key, get());
    }
    rows.set(key, { row, problem, show, text });
    return row;
  }

  const sidebar = (dash.sidebar = {
    element,
    touched: null, // the key of the control that was used last

    build(groups) {
      rows.clear();
      const group = ({ title, open, rows }) => element("details", { open }, element("summary", {}, title), ...rows.map(rowOf));
      byId("controls").replaceChildren(...groups.map(group));
    },

    texts: () => Object.fromEntries([...rows].filter(([, one]) => one.show).map(([key, one]) => [key, one.text])),

    // Has the page ask for a new run.
    edited(key) {
      sidebar.touched = key;
      dash.set_props("edits", { data: ++edits });
    },

    set(key, text) {
      const one = rows.get(key);
      one.show((one.text = text));
      sidebar.edited(key);
    },

    // Shows the controls that apply, and each problem under its own.
    update({ offered, problems }) {
      for (const [key, { row, problem }] of rows) {
        if (offered.length) row.hidden = !offered.includes(key);
        const text = problems[key] || "";
        if ((problem.reported ?? "") === text) continue;
        problem.textContent = problem.reported = text;
        if (text) sidebar.reveal(key);
      }
    },

    reveal(key) {
      if (!rows.has(key)) return;
      const { row } = rows.get(key);
      sidebar.fold(false);
      row.closest("details").open = true;
      row.scrollIntoView({ block: "nearest" });
    },

    fold(folded) {
      document.body.dataset.sidebar = folded ? "folded" : "open";
      byId("fold").ariaExpanded = String(!folded);
    },

    start() {
      sidebar.fold(window.innerWidth < 1000);
      byId("fold").onclick = () => sidebar.fold(document.body.dataset.sidebar === "open");
      byId("skip").onclick = () => document.querySelector("#tab :checked")?.focus();
    },
  });
})();
