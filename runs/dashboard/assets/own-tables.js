// The places on which a user drops tables. own_tables.py receives them.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const tables = (dash.tables = { files: {} }); // by key: {name, token}

  // Returns the file's token, or throws the reason for refusing it.
  async function upload(file, { suffixes, most, tooLarge }) {
    if (file.size > most) throw `${file.name}: ${tooLarge}`;
    if (!suffixes.some((suffix) => file.name.toLowerCase().endsWith(suffix))) {
      throw `${file.name}: the page takes tables. Save it as .csv or .xlsx.`;
    }
    const query = new URLSearchParams({ name: file.name });
    const answer = await fetch(`/upload?${query}`, { method: "PUT", body: file }).catch(() => {
      throw `${file.name} could not be sent. Is the dashboard still running?`;
    });
    if (!answer.ok) throw await answer.text();
    return answer.text();
  }

  tables.place = function ({ key, label, file: terms }, problem) {
    const { element } = dash.sidebar;
    const input = element("input", { type: "file", accept: terms.suffixes.join(), ariaLabel: `Your table of ${label}` });
    const remove = element("button", { type: "button", ariaLabel: `Remove your table of ${label}` }, "×");
    const name = element("span", {});
    const place = element("span", { className: "file" }, element("label", { className: "drop" }, name, input), remove);
    const draw = () => {
      name.textContent = tables.files[key]?.name ?? "Drop or choose";
      remove.hidden = !tables.files[key];
    };
    const change = (file) => {
      const { [key]: _, ...others } = tables.files;
      tables.files = file ? { ...others, [key]: file } : others;
      problem.textContent = problem.reported = "";
      draw();
      dash.sidebar.edited(key);
    };
    place.send = (file) =>
      upload(file, terms).then(
        (token) => change({ name: file.name, token }),
        (reason) => (problem.textContent = reason),
      );
    // Emptied, so that the same file can be chosen again once it is mended.
    input.onchange = () => input.files[0] && place.send(input.files[0]).then(() => (input.value = ""));
    remove.onclick = () => (change(null), input.focus());
    draw();
    return place;
  };

  // Takes up the files that an address names. Those of another tab have no token.
  tables.restore = function (keys) {
    const kept = history.state?.files || {};
    tables.files = Object.fromEntries(keys.map((key) => [key, kept[key] || { name: "missing", token: "" }]));
  };

  // A file that misses its place must not take the place of the page.
  for (const kind of ["dragover", "drop"]) {
    window.addEventListener(kind, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      const place = event.target.closest?.(".control")?.querySelector(".file");
      if (kind === "drop") return place?.send(event.dataTransfer.files[0]);
      event.dataTransfer.dropEffect = place ? "copy" : "none";
      if (!event.target.closest?.("aside")) dash.sidebar.reveal("own.ders");
    });
  }
})();
