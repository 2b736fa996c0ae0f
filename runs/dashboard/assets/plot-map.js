// The DERs on a map: drawing them, finding the one under the pointer, and selecting some.
(function () {
  const dash = window.dash_clientside;
  const { overlay } = dash;
  const map = (dash.map = { clicked: null, selected: new Set(), source: null });
  const REACH = 12; // pixels
  const [MOST_TIED, MOST_NAMED] = [60, 20]; // DERs
  const BLACK = "#222222";

  function dersOf(plot) {
    const ders = plot.layout.meta;
    return ders && dash.player.isCurrent(ders.focus) ? ders : null;
  }

  // Draws a disc for each DER that has power, a speck for each other, and rings around some.
  function paint(plot, pen, ders, { kw, group, ringed, speck, cheating }) {
    const { x, y, box } = overlay.axes(plot);
    plot.shownKw = kw;
    const scale = ders.prices ? 0 : ders.radius * Math.min(1, box[2] / 420, box[3] / 420);
    const radius = (der) => Math.max(ders.prices ? 0.8 : speck, scale * Math.sqrt(kw[der] || 0));
    const circle = (der, size) => {
      pen.beginPath();
      pen.arc(x(ders.x[der]), y(ders.y[der]), size, 0, 2 * Math.PI);
    };
    overlay.within(pen, box, () => {
      if (ders.prices) paintBuses(plot, pen, ders, x, y);
      ders.colours.forEach((colour, number) => {
        Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 1, globalAlpha: 0.8 });
        group.forEach((own, der) => {
          if (own !== number) return;
          circle(der, radius(der));
          kw[der] > 0 ? pen.fill() : pen.stroke();
        });
      });
      const utilities = plot._fullData.find((trace) => trace.name === "Utility");
      Object.assign(pen, { globalAlpha: 1, fillStyle: utilities?.marker.color });
      utilities?.x.forEach((east, at) => pen.fillRect(x(east) - 5, y(utilities.y[at]) - 5, 10, 10));
      Object.assign(pen, { fillStyle: BLACK, font: `600 12px ${plot._fullLayout.font.family}` });
      plot.labels = (utilities ? ders.utilities : []).map((name, at) => (
        { name, left: x(utilities.x[at]) + 8, top: y(utilities.y[at]) + 4, wide: pen.measureText(name).width }
      ));
      for (const { name, left, top } of plot.labels) overlay.write(pen, name, left, top);
      Object.assign(pen, { strokeStyle: BLACK, lineWidth: ringed.length > 20 ? 1 : 2 });
      for (const der of ringed) {
        circle(der, radius(der) + (ringed.length > 20 ? 1 : 3));
        pen.stroke();
      }
      // `cheating` is 1 once members have sold above their quotas, and 2 once it is known who was found out.
      const { all = [], caught = [], colour } = (cheating && ders.cheats) || {};
      Object.assign(pen, { strokeStyle: colour, lineWidth: all.length > 40 ? 1 : 2 });
      for (const der of all) {
        const size = radius(der) + (all.length > 40 ? 1.5 : 4);
        const [east, north, arm] = [x(ders.x[der]), y(ders.y[der]), size * Math.SQRT1_2];
        circle(der, size);
        for (const side of cheating > 1 && caught.includes(der) ? [-arm, arm] : []) {
          pen.moveTo(east - arm, north - side), pen.lineTo(east + arm, north + side);
        }
        pen.stroke();
      }
      Object.assign(plot.dataset, { cheats: all.length, caught: cheating > 1 ? caught.length : 0 });
      const present = new Set(group);
      dash.messages.paint(plot, pen, ders, { x, y, box }, ders.names.filter((_, number) => !present.has(number)));
    });
  }

  // Colours each bus by the price that it holds in the round shown.
  function paintBuses(plot, pen, ders, x, y) {
    const { rounds, palette } = ders.prices;
    const shades = (ders.prices.bytes ??= Uint8Array.from(atob(ders.prices.shades), (letter) => letter.charCodeAt(0)));
    const [count, row] = [ders.bus_x.length, Math.max(0, rounds.findLastIndex((round) => round <= dash.player.round))];
    const own = shades.subarray(row * count, (row + 1) * count);
    const radius = Math.max(2, Math.min(9, Math.min(plot._fullLayout.width, plot._fullLayout.height) / (5.5 * Math.sqrt(count))));
    own.forEach((shade, bus) => {
      pen.beginPath();
      pen.arc(x(ders.bus_x[bus]), y(ders.bus_y[bus]), radius, 0, 2 * Math.PI);
      pen.fillStyle = palette[shade] || "#E8EBEE";
      pen.fill();
    });
    plot.dataset.shades = new Set(own).size;
  }

  const speckOf = (ders) => (ders.x.length > 2000 ? 1 : ders.x.length > 200 ? 2 : 3.5);

  overlay.painters.map = overlay.painters.traffic = function (plot, pen, player) {
    const ders = dersOf(plot);
    plot.dataset.round = "";
    if (!ders) return;
    if (map.source !== ders.focus.source) select([], ders.focus.source);
    const kw = player.settled() || !player.script.offers ? ders.sold_kw : player.offers(player.round, ders.count);
    overlay.waiting = !kw;
    const clicked = map.clicked?.source === map.source ? [map.clicked.der] : [];
    const ringed = [...map.selected, ...clicked];
    paint(plot, pen, ders, { kw: kw || [], group: ders.group, ringed, speck: speckOf(ders), cheating: player.settled() ? 2 : 0 });
    if (plot.closest("#map") && ders.count <= MOST_NAMED) {
      paintNames(plot, pen, ders, ders.x.keys(), clicked, overlay.axes(plot));
    }
    if (!kw) return;
    if (!kw.length) pen.fillText("This round's offers cannot be shown.", 80, 70);
    plot.dataset.totalKw = kw.reduce((sum, one) => sum + one, 0);
    plot.dataset.round = player.round;
  };

  // Ties each member to its coalition, which stands above the grid. Rivals so pull apart.
  function paintTies(plot, pen, ders, group, { x, y, box }) {
    const agents = dash.messages.agents(plot, pen, box);
    ders.colours.forEach((colour, number) => {
      const members = [...group.keys()].filter((der) => group[der] === number);
      const agent = agents.find(({ name }) => name === ders.names[number]);
      if (!agent || members.length > MOST_TIED) return;
      Object.assign(pen, { strokeStyle: colour, lineWidth: members.length > 12 ? 0.6 : 1.8, globalAlpha: 0.7 });
      pen.beginPath();
      for (const der of members) pen.moveTo(...agent.foot), pen.lineTo(x(ders.x[der]), y(ders.y[der]));
      pen.stroke();
    });
    pen.globalAlpha = 1;
  }

  // Names those of `wanted` for which there is room, the first ones first. Returns their names.
  function paintNames(plot, pen, ders, wanted, bold, { x, y, box }) {
    const [taken, ordered] = [[...plot.labels], [...new Set(wanted)]];
    for (const der of ordered) {
      pen.font = `${bold.includes(der) ? "700 13px" : "11px"} ${plot._fullLayout.font.family}`;
      const [name, east, north] = [ders.ids[der], x(ders.x[der]), y(ders.y[der])];
      const wide = pen.measureText(name).width;
      const middle = Math.max(box[0], Math.min(east - wide / 2, box[0] + box[2] - wide));
      const clear = ([left, top]) =>
        top < box[1] + box[3] && left >= box[0] && left + wide <= box[0] + box[2] &&
        taken.every((o) => Math.abs(o.top - top) > 12 || left > o.left + o.wide + 3 || o.left > left + wide + 3);
      // A name on another DER's disc would be taken for that one's.
      const covers = ([left, top]) =>
        ordered.some((other) => other !== der && Math.abs(x(ders.x[other]) - left - wide / 2) < wide / 2 + 4 && Math.abs(y(ders.y[other]) - top + 4) < 10);
      const places = [[middle, north + 22], [middle, north - 13], [east + 13, north + 4], [east - 13 - wide, north + 4]].filter(clear);
      const [left, top] = places.find((place) => !covers(place)) ?? (bold.includes(der) && places[0] || []);
      if (top === undefined) continue;
      taken.push({ name, left, top, wide });
      pen.fillStyle = BLACK;
      overlay.write(pen, name, left, top);
    }
    return taken.slice(plot.labels.length).map(({ name }) => name);
  }

  // The membership after the scenes so far. The tables have the last, so the moves are undone first.
  overlay.painters.moves = function (plot, pen, player) {
    const [ders, { scenes }] = [dersOf(plot), player.script];
    if (!ders) return;
    const [group, axes, drawn] = [[...ders.group], overlay.axes(plot), (der) => der < ders.x.length];
    const put = (move, side) =>
      move.ders.forEach((der, at) => drawn(der) && (group[der] = ders.names.indexOf(move[side][at])));
    scenes.toReversed().forEach((move) => put(move, "from"));
    scenes.slice(0, player.round).forEach((move) => put(move, "to"));
    const ringed = (scenes[player.round - 1]?.ders || []).filter(drawn);
    overlay.within(pen, axes.box, () => paintTies(plot, pen, ders, group, axes));
    const cheating = scenes.slice(0, player.round).filter(({ kind }) => kind === "cheat").length;
    paint(plot, pen, ders, { kw: ders.sold_kw, group, ringed, speck: speckOf(ders), cheating });
    const members = [...group.keys()].filter((der) => group[der]);
    const few = [[...group.keys()], members, []].find((some) => some.length <= MOST_NAMED);
    const wanted = [...ringed.slice(0, MOST_NAMED), ...few];
    plot.dataset.named = paintNames(plot, pen, ders, wanted, ringed, axes).join(" ");
    plot.dataset.members = members.length;
  };

  // Where a DER is on the screen.
  map.place = function (plot, der) {
    const [ders, { x, y }] = [plot.layout.meta, overlay.axes(plot)];
    const corner = plot.getBoundingClientRect();
    return [corner.left + x(ders.x[der]), corner.top + y(ders.y[der])];
  };

  function nearest(plot, event) {
    const ders = dersOf(plot);
    const { x, y, box } = overlay.axes(plot);
    const corner = plot.getBoundingClientRect();
    const [left, top] = [event.clientX - corner.left, event.clientY - corner.top];
    if (!ders || left < box[0] || top < box[1] || top > box[1] + box[3]) return null;
    let [best, least] = [null, Infinity];
    ders.x.forEach((_, der) => {
      const distance = Math.hypot(x(ders.x[der]) - left, y(ders.y[der]) - top);
      const reach = Math.max(REACH, ders.radius * Math.sqrt(plot.shownKw?.[der] || 0));
      if (distance < Math.min(least, reach)) [best, least] = [der, distance];
    });
    return best;
  }

  // The even-odd rule.
  function inside({ x, y }, px, py) {
    let odd = false;
    for (let a = 0, b = x.length - 1; a < x.length; b = a++) {
      const crosses = y[a] > py !== y[b] > py;
      if (crosses && px < x[a] + ((x[b] - x[a]) * (py - y[a])) / (y[b] - y[a])) odd = !odd;
    }
    return odd;
  }

  function select(ders, source = map.source) {
    [map.selected, map.source] = [new Set(ders), source];
    const { size } = map.selected;
    dash.set_props("unite", { children: `Make a coalition${size ? ` of ${size}` : ""}`, disabled: !size });
  }

  function click(der) {
    map.clicked = der === null ? null : { source: map.source, der };
    dash.set_props("clicked", { data: map.clicked });
  }

  function allowSelecting(plot) {
    let adding = false;
    // plotly covers the page while the button is down, so the release may land anywhere.
    plot.addEventListener("pointerdown", (down) => {
      if (down.target.closest(".modebar")) return;
      adding = down.shiftKey;
      const der = nearest(plot, down);
      const release = (up) => {
        if (Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) > 4) return;
        if (adding && der !== null) {
          if (!map.selected.delete(der)) map.selected.add(der);
          select(map.selected);
        } else if (!adding) {
          if (der === null) select([]);
          click(der);
        }
        overlay.draw();
      };
      window.addEventListener("pointerup", release, { once: true, capture: true });
    });
    plot.on("plotly_selected", (event) => {
      const [ders, box] = [dersOf(plot), event?.range];
      const corners = box && { x: [0, 1, 1, 0].map((n) => box.x[n]), y: [0, 0, 1, 1].map((n) => box.y[n]) };
      const loop = event?.lassoPoints || corners;
      if (!ders || !loop) return;
      const caught = [...ders.x.keys()].filter((der) => inside(loop, ders.x[der], ders.y[der]));
      select(adding ? [...map.selected, ...caught] : caught);
      setTimeout(() => Plotly.update(plot, { selectedpoints: null }, { selections: [] }));
      overlay.draw();
    });
    document.getElementById("unite").onclick = () => {
      dash.set_props("members", { data: { source: map.source, ders: [...map.selected] } });
      dash.set_props({ control: "market.mechanism", source: map.source }, { value: "coalition" });
      select([]);
      click(null);
    };
    document.getElementById("dissolve").onclick = () => dash.set_props("members", { data: null });
  }

  map.attach = function (plot, selectable) {
    const tip = Object.assign(document.createElement("div"), { className: "tip", hidden: true });
    document.body.append(tip);
    plot.addEventListener("pointerleave", () => (tip.hidden = true));
    plot.addEventListener("pointermove", (event) => {
      const der = nearest(plot, event);
      tip.hidden = der === null;
      if (der === null) return;
      tip.textContent = `${plot.layout.meta.ids[der]}: ${(plot.shownKw?.[der] || 0).toFixed(2)} kW`;
      Object.assign(tip.style, { left: `${event.clientX + 14}px`, top: `${event.clientY - 30}px` });
    });
    if (selectable) allowSelecting(plot);
  };
})();
