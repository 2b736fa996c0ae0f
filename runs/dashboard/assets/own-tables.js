// The places on which a user drops tables. own_tables.py receives them.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const tables = (dash.tables = { files: {}, touched: null }); // files: {key: {name, token}}
  const PLACE = `
    <div class="field"><span></span><span class="file">
      <label class="drop"><span></span><input type="file"></label><button type="button">×</button>
    </span></div><p class="problem" role="alert"></p>`;

  function change(key, file) {
    const { [key]: _, ...others } = tables.files;
    tables.files = file ? { ...others, [key]: file } : others;
    tables.touched = key;
    tables.draw();
    dash.set_props("files", { data: tables.files });
  }

  async function send(place, file) {
    const { table, most, tooLarge, suffixes } = place.dataset;
    const say = (text) => (place.querySelector(".problem").textContent = text);
    if (file.size > Number(most)) return say(`${file.name}: ${tooLarge}`);
    if (!suffixes.split(",").some((suffix) => file.name.toLowerCase().endsWith(suffix))) {
      return say(`${file.name}: the page takes tables. Save it as .csv or .xlsx.`);
    }
    try {
      const answer = await fetch(`/upload?${new URLSearchParams({ name: file.name })}`, { method: "PUT", body: file });
      const text = await answer.text();
      say(answer.ok ? "" : text);
      if (answer.ok) change(table, { name: file.name, token: text });
    } catch {
      say(`${file.name} could not be sent. Is it a file, and is the dashboard still running?`);
    }
  }

  function build(place) {
    const { table, label, suffixes } = place.dataset;
    place.innerHTML = PLACE;
    place.querySelector(".field > span").textContent = label;
    const [input, remove] = [place.querySelector("input"), place.querySelector("button")];
    Object.assign(input, { accept: suffixes, ariaLabel: `Your table of ${label}` });
    input.onchange = () => input.files[0] && send(place, input.files[0]).then(() => (input.value = ""));
    remove.ariaLabel = remove.title = `Remove your table of ${label}`;
    remove.onclick = () => (change(table, null), input.focus());
  }

  tables.draw = function () {
    for (const place of document.querySelectorAll("[data-table]")) {
      if (!place.firstChild) build(place);
      const file = tables.files[place.dataset.table];
      place.querySelector(".drop span").textContent = file ? file.name : "Drop or choose";
      place.querySelector("button").hidden = !file;
    }
  };

  // Takes up the files that an address names. Those of another tab or day have no token.
  tables.restore = function (keys) {
    const kept = history.state?.files || {};
    tables.files = Object.fromEntries(keys.map((key) => [key, kept[key] || { name: "missing", token: "" }]));
  };

  // A file that misses its place must not take the place of the page.
  const hasFiles = (event) => event.dataTransfer?.types.includes("Files");
  window.addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    const onPlace = event.target.closest?.("[data-key^='own.']");
    event.dataTransfer.dropEffect = onPlace ? "copy" : "none";
    if (!onPlace) dash.shell.reveal(document.querySelector("[data-table]"));
  });
  window.addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    const place = event.target.closest?.("[data-key]")?.querySelector("[data-table]");
    if (place) send(place, event.dataTransfer.files[0]);
  });
})();
