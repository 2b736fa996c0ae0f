// What moves during playback is drawn on a canvas over each figure, so that plotly need not redraw.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const BLACK = "#222222";
  const overlay = (dash.overlay = { waiting: false, painters: {} });

  // Returns a cleared canvas that lies over the figure's data and under its hover labels.
  function surface(id) {
    const plot = document.querySelector(`#${id} .js-plotly-plot`);
    const svg = plot?.querySelector(".main-svg");
    if (!svg || !plot._fullLayout?.xaxis?.l2p) return null;
    let canvas = plot.querySelector("canvas.overlay");
    if (!canvas) {
      canvas = Object.assign(document.createElement("canvas"), { className: "overlay" });
      svg.after(canvas);
    }
    const { width, height } = plot._fullLayout;
    const scale = window.devicePixelRatio;
    const size = [Math.round(width * scale), Math.round(height * scale)];
    if (canvas.width !== size[0] || canvas.height !== size[1]) {
      [canvas.width, canvas.height] = size;
      Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    }
    const pen = canvas.getContext("2d");
    pen.setTransform(scale, 0, 0, scale, 0, 0);
    pen.clearRect(0, 0, width, height);
    return { plot, pen };
  }

  // The pixels of a pair of axes, given as "" for the first and "2" for the second.
  overlay.axes = function (plot, suffix = "") {
    const [x, y] = [plot._fullLayout[`xaxis${suffix}`], plot._fullLayout[`yaxis${suffix}`]];
    return {
      x: (value) => x._offset + x.c2p(value),
      y: (value) => y._offset + y.c2p(value),
      box: [x._offset, y._offset, x._length, y._length],
    };
  };

  overlay.within = function (pen, box, paint) {
    pen.save();
    pen.beginPath();
    pen.rect(...box);
    pen.clip();
    paint();
    pen.restore();
  };

  function dot(pen, x, y, colour, radius = 7) {
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: colour, strokeStyle: "white", lineWidth: 2 });
    pen.fill();
    pen.stroke();
  }

  function line(pen, from, to, colour, width) {
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.stroke();
  }

  // Text with a white edge, so that it can be read over lines.
  function write(pen, text, x, y) {
    Object.assign(pen, { strokeStyle: "white", lineWidth: 4, lineJoin: "round" });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }

  overlay.write = write;

  // Veils the rounds to come, and marks each line's current point.
  overlay.painters.rounds = function (plot, pen, { round }, veil = 0.8) {
    if (round === Infinity) return;
    for (const suffix of ["", "2", "3", "4"]) {
      if (!plot._fullLayout[`xaxis${suffix}`]?.visible) continue;
      const traces = plot._fullData.filter((trace) => trace.visible === true && trace.meta !== "level" && trace.yaxis === `y${suffix}`);
      // The members' own search has axes of its own, and by then the market's rounds are over.
      if (plot._fullLayout.xaxis3?.visible && traces.every((trace) => trace.x.at(-1) < round)) continue;
      const { x, y, box } = overlay.axes(plot, suffix);
      const [now, [, top, width, height]] = [x(round), box];
      overlay.within(pen, box, () => {
        pen.fillStyle = `rgba(255, 255, 255, ${veil})`;
        pen.fillRect(Math.max(now, box[0]), top, width, height);
        line(pen, [now, top], [now, top + height], BLACK, 1);
        for (const trace of traces) {
          const at = trace.x.indexOf(round);
          if (at >= 0 && trace.y[at] !== null) dot(pen, now, y(trace.y[at]), trace.line.color);
        }
      });
    }
  };

  // The same for the moves, turns or rounds of sharing. Play waits for each scene's charts.
  overlay.painters.course = function (plot, pen, player) {
    const [meta, scene] = [plot.layout.meta, player.script.scenes[player.round - 1]];
    const current = player.isCurrent(meta?.focus);
    overlay.waiting ||= Boolean(scene) && !(current && meta.scene === player.round);
    if (current && scene?.kind === meta.kind && meta.kind !== "cheat") overlay.painters.rounds(plot, pen, { round: scene.number }, 0.45);
  };

  // The price, gap and colour that each other price rule has reached by `round`.
  function rivals(round) {
    const traces = document.querySelector("#rounds .js-plotly-plot")?._fullData || [];
    return traces.flatMap((trace, at) => {
      if (trace.meta !== "rival" || trace.yaxis !== "y" || trace.visible !== true) return [];
      const point = trace.x.indexOf(round);
      return point < 0 ? [] : [[trace.y[point], traces[at + 1].y[point], trace.line.color]];
    });
  }

  // The prices that a plan had reached by the round shown, over those that were agreed.
  function paintPlan(plot, pen, player) {
    const { hours, curves, colour } = plot.layout.meta.plan;
    const curve = player.settled() ? null : curves.findLast(({ round }) => round <= player.round);
    plot.dataset.round = curve?.round ?? "";
    if (!curve) return;
    const { x, y, box } = overlay.axes(plot);
    overlay.within(pen, box, () => {
      pen.fillStyle = "rgba(255, 255, 255, 0.7)";
      pen.fillRect(...box);
      pen.beginPath();
      curve.prices.forEach((price, at) => [at, at + 1].forEach((end) => pen.lineTo(x(hours[end]), y(price))));
      Object.assign(pen, { strokeStyle: colour, lineWidth: 2.5 }).stroke();
      Object.assign(pen, { fillStyle: colour, font: `600 14px ${plot._fullLayout.font.family}` });
      write(pen, `Prices in round ${curve.round}`, box[0] + 8, box[1] + 16);
    });
  }

  // The announced price, the supply that answered it, and the gap to demand.
  overlay.painters.supply = function (plot, pen, player) {
    if (!player.isCurrent(plot.layout.meta?.focus)) return;
    if (plot.layout.meta.plan) return paintPlan(plot, pen, player);
    const { x, y, box } = overlay.axes(plot);
    const rows = player.rows().filter((row) => row.price_per_kwh !== null);
    overlay.within(pen, box, () => {
      for (const [price, gap, colour] of rows.length === 1 ? rivals(player.round) : []) {
        dot(pen, x(rows[0].demand_kw + gap), y(price), colour);
      }
      for (const row of rows) {
        const [supply, demand, price] = [x(row.supply_kw), x(row.demand_kw), y(row.price_per_kwh)];
        line(pen, [box[0], price], [supply, price], BLACK, 1);
        line(pen, [supply, price], [demand, price], BLACK, 4);
        dot(pen, supply, price, BLACK, 8);
        Object.assign(pen, { fillStyle: BLACK, font: `600 14px ${plot._fullLayout.font.family}` });
        const label = `${(player.settled() && player.script.priceName) || "λ ="} ${row.price_per_kwh.toPrecision(5)}`;
        if (rows.length === 1) write(pen, label, box[0] + 8, price - 7);
        else {
          // Prices end up side by side, so neighbours' names go above and below by turns.
          const below = rows.filter((other) => other.supply_kw < row.supply_kw).length % 2;
          const left = Math.min(supply + 6, box[0] + box[2] - pen.measureText(row.utility).width);
          write(pen, row.utility, left, price + (below ? 21 : -11));
        }
      }
    });
  };

  const FIGURES = { convergence: ["rounds", "supply", "traffic"], grid: ["map"], coalitions: ["moves", "course"] };

  overlay.draw = function () {
    const player = dash.player;
    overlay.waiting = false;
    for (const id of FIGURES[player.focus?.tab] || []) {
      const found = surface(id);
      if (found && player.script) overlay.painters[id](found.plot, found.pen, player);
    }
  };

  function afterPlot(id, plot) {
    if (id === "rounds") {
      const ends = plot._fullData.map((trace) => (trace.meta === "rival" && trace.x.at(-1)) || 0);
      dash.player.rivalRounds = Math.max(0, ...ends);
    }
    dash.player.show();
  }

  // When the number of a legend's rows changes, plotly may leave it lying over the data.
  function liftLegend(plot) {
    const [{ legend, _size }, drawn] = [plot._fullLayout, plot.querySelector(".legend")];
    if (!drawn || !(legend?.y > 1)) return;
    const bottom = drawn.getBoundingClientRect().bottom - plot.getBoundingClientRect().top;
    const state = `${bottom} ${_size.t}`; // if a second try changes nothing, there is no third
    const tried = plot.lifted === state;
    plot.lifted = bottom > _size.t ? state : null;
    if (plot.lifted && !tried) Plotly.relayout(plot, { "legend.y": legend.y });
  }

  // Dash makes its figures when it pleases, so watch for them, and for a DER's messages.
  new MutationObserver(() => {
    for (const plot of document.getElementsByClassName("js-plotly-plot")) {
      if (plot.on && !plot.lifts) {
        plot.lifts = true;
        plot.on("plotly_afterplot", () => setTimeout(() => plot._fullLayout && liftLegend(plot)));
      }
    }
    for (const id of Object.values(FIGURES).flat()) {
      const plot = document.querySelector(`#${id} .js-plotly-plot`);
      if (plot?.on && !plot.watched) {
        plot.watched = true;
        plot.on("plotly_afterplot", () => afterPlot(id, plot));
        plot.on("plotly_relayout", overlay.draw);
        if (["map", "traffic", "moves"].includes(id)) dash.map.attach(plot, id === "map");
        afterPlot(id, plot);
      }
    }
    const lanes = document.querySelector(".panel.open .lanes");
    if (lanes !== overlay.lanes && dash.player?.focus) (overlay.lanes = lanes), dash.player.show();
    const messages = document.getElementById("messages");
    if (messages && messages.textContent !== messages.seen) {
      messages.seen = messages.textContent;
      dash.player.show();
    }
  }).observe(document.documentElement, { childList: true, subtree: true });
})();
