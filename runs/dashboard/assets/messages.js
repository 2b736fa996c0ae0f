// The messages of the round or move that is shown: moving on a map, and in words between lanes.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const messages = (dash.messages = { pointed: null });
  const BATCH = 8;
  const INK = "#222222";
  let [batches, listed, known] = [new Map(), undefined, []];

  messages.forget = () => ([batches, known] = [new Map(), []]);

  function fetchBatch(by, batch) {
    const [store, name] = [batches, `${by} ${batch}`];
    if (!store.has(name)) {
      const { desk, run, period } = dash.player.focus;
      store.set(name, undefined);
      fetch(`/messages/${desk}/${run}/${period}?by=${by}&first=${batch * BATCH + 1}&count=${BATCH}`)
        .then((response) => response.json())
        .then(({ frames, ...key }) => {
          // A replay that was stopped says nothing, and is asked for again if it is still wanted.
          if (!frames) return setTimeout(() => (store.delete(name), dash.player.show()), 500);
          for (const frame of frames) {
            const ways = frame.lines.flatMap((line) => line.ways);
            Object.assign(frame, key, { steps: Math.max(1, ...ways.map(([at, steps]) => at + steps)) });
          }
          store.set(name, frames);
          dash.player.show();
        });
    }
    return store.get(name);
  }

  // The frame that is shown, or undefined while it is on its way.
  messages.frame = function () {
    const player = dash.player;
    if (!player.script) return undefined;
    const moves = player.focus.tab === "coalitions";
    const last = moves ? player.lastRound() : player.script.lastRound;
    const [by, at] = [moves ? "scenes" : "rounds", Math.min(player.round, last + 1) - 1];
    const batch = Math.floor(at / BATCH);
    const frames = fetchBatch(by, batch);
    for (const next of frames ? [batch + 1, batch + 2] : []) if (next * BATCH <= last) fetchBatch(by, next);
    return frames?.[at % BATCH];
  };

  function element(tag, className, text) {
    return Object.assign(document.createElement(tag), { className, textContent: text ?? "" });
  }

  function listLine(line, lanes) {
    const item = element("li", line.lost ? "lost" : "");
    const arrow = element("span", `arrow ${line.from < line.to ? "right" : line.from > line.to ? "left" : "both"}`);
    const [low, wide] = [Math.min(line.from, line.to), Math.abs(line.from - line.to)];
    arrow.style.left = `${(100 * (low + (wide ? 0.5 : 0.25))) / lanes}%`;
    arrow.style.width = `${(100 * (wide || 0.5)) / lanes}%`;
    item.append(arrow, element("span", "words", `${line.lost ? "Lost: " : ""}${line.text}.`));
    item.onpointerenter = () => ((messages.pointed = line), dash.overlay.draw());
    item.onpointerleave = () => ((messages.pointed = null), dash.overlay.draw());
    return item;
  }

  // Fills the open tab's lane view, and pales the lines that are still to be sent.
  messages.list = function () {
    const [box, frame] = [document.querySelector(".panel.open .lanes"), messages.frame()];
    if (!box) return;
    if (!box.firstChild || listed?.box !== box || listed.frame !== frame) {
      [listed, messages.pointed] = [{ box, frame }, null];
      const [head, list] = [element("div", "lane-names"), element("ol", "")];
      head.append(...(frame?.lanes || []).map((lane) => element("span", "", lane)));
      list.append(...(frame?.lines || []).map((line) => listLine(line, frame.lanes.length)));
      list.style.setProperty("--lanes", frame?.lanes.length || 1);
      list.tabIndex = 0;
      const { round, focus, script } = dash.player;
      const own = focus.tab === "coalitions" ? "" : ` of round ${round}`;
      const when = !script ? "" : (own ? dash.player.settled() : round === Infinity) ? " of the settlement" : own;
      const focused = box.contains(document.activeElement);
      box.replaceChildren(element("h3", "", `Messages${when}`), head, list, element("p", "", frame?.note ?? "Tracing this period's messages…"));
      if (focused) list.focus({ preventScroll: true });
    }
    const [list, now] = [box.querySelector("ol"), dash.player.progress * frame?.steps];
    let latest = null;
    frame?.lines.forEach((line, at) => {
      const later = line.ways.every(([start]) => start > now);
      list.children[at].classList.toggle("later", later);
      if (!later) latest = list.children[at];
    });
    if (latest && dash.player.progress < 1) {
      list.scrollTop = Math.max(0, latest.offsetTop + latest.offsetHeight - list.clientHeight);
    }
  };

  // Agents that have no place on the grid stand along the top, in two rows if need be.
  messages.agents = function (plot, pen, [left, top, width]) {
    const agents = messages.frame()?.agents || known;
    known = agents;
    pen.font = `600 12px ${plot._fullLayout.font.family}`;
    const widths = agents.map(([name]) => pen.measureText(name).width + 12);
    const rows = widths.some((wide) => wide > width / agents.length) ? 2 : 1;
    const room = width / (agents.length + rows - 1);
    return agents.map(([name, colour], at) => {
      const [x, y, wide] = [left + room * (at + rows / 2), top + 11 + 21 * (at % rows), Math.min(widths[at], rows * room - 2)];
      return { name, colour, x, y, wide, foot: [x, y + 9] };
    });
  };

  function paintAgent(pen, { name, colour, x, y, wide }, absent) {
    Object.assign(pen, { fillStyle: "white", strokeStyle: colour, lineWidth: colour === INK ? 1 : 2.5, globalAlpha: absent ? 0.25 : 1 });
    pen.beginPath();
    pen.roundRect(x - wide / 2, y - 9, wide, 18, 5);
    pen.fill();
    pen.stroke();
    Object.assign(pen, { fillStyle: INK, textAlign: "center", textBaseline: "middle" });
    pen.fillText(name, x, y + 1, wide - 6);
    pen.globalAlpha = 1;
  }

  // The points of a way up to a share of its length.
  function upTo(points, share) {
    const lengths = points.slice(1).map((to, at) => Math.hypot(to[0] - points[at][0], to[1] - points[at][1]));
    let left = share * lengths.reduce((sum, one) => sum + one, 0);
    const at = lengths.findIndex((length) => (left -= length) <= 0 && length > 0);
    if (at < 0) return points;
    const [from, to, back] = [points[at], points[at + 1], -left / lengths[at]];
    return [...points.slice(0, at + 1), to.map((end, axis) => end + back * (from[axis] - end))];
  }

  function paintWay(pen, points, { lost, gone, faint, colour, radius }) {
    const [x, y] = points.at(-1);
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 1 });
    pen.globalAlpha = lost ? 0.45 : faint;
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...point));
    pen.stroke();
    pen.globalAlpha = 1;
    pen.beginPath();
    if (lost && gone) {
      for (const side of [-4, 4]) pen.moveTo(x - 4, y - side), pen.lineTo(x + 4, y + side);
      pen.lineWidth = 2;
      pen.stroke();
    } else {
      pen.arc(x, y, radius, 0, 2 * Math.PI);
      if (!lost) pen.fillStyle = "white";
      pen.fill();
      pen.stroke();
    }
  }

  // While a frame plays, each message moves in its own steps. At rest, all stand on their ways.
  // The agents named in `absent` are pale.
  messages.paint = function (plot, pen, ders, { x, y, box }, absent) {
    const [frame, { progress, round }] = [messages.frame(), dash.player];
    Object.assign(plot.dataset, { messages: 0, lost: 0 });
    pen.save();
    const agents = messages.agents(plot, pen, box);
    for (const agent of agents) paintAgent(pen, agent, absent.includes(agent.name));
    if (!frame) return pen.restore();
    const buses = ders.bus_x.length;
    const place = (node) => {
      if (node < 0) return agents[-1 - node].foot;
      if (node < buses) return [x(ders.bus_x[node]), y(ders.bus_y[node])];
      return node - buses < ders.x.length ? [x(ders.x[node - buses]), y(ders.y[node - buses])] : null;
    };
    const resting = progress >= 1 || messages.pointed;
    const lines = messages.pointed ? [messages.pointed] : resting && round === Infinity ? [] : frame.lines;
    const faint = Math.min(0.6, 3 / Math.sqrt(lines.reduce((sum, line) => sum + line.ways.length, 1)) ** 1.2);
    const radius = ders.prices ? Math.min(1.6, box[2] / 350) : 2.2; // the buses' colours must show
    const drawn = { messages: 0, lost: 0 };
    for (const { ways, lost } of lines) {
      for (const [start, steps, ...nodes] of ways) {
        const [points, share] = [nodes.map(place), resting ? 1 : (progress * frame.steps - start) / steps];
        if (share < 0 || (share > 1 && !lost) || points.includes(null)) continue;
        if (lost) points.push(points.pop().map((end, axis) => (end + points.at(-1)[axis]) / 2));
        paintWay(pen, upTo(points, lost ? Math.min(share, 1) : resting ? 0.7 : share), { lost, gone: share >= 1, faint, radius, colour: lost ? frame.fault : INK });
        drawn[lost ? "lost" : "messages"]++;
      }
    }
    Object.assign(plot.dataset, drawn);
    pen.restore();
  };
})();
