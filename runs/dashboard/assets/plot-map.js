// The DERs on the map: drawing them, and finding the one under the pointer.
(function () {
  const dash = window.dash_clientside;
  const { overlay } = dash;
  const map = (dash.map = { clicked: null });
  const REACH = 12; // pixels
  let shownKw = [];

  function dersOf(plot) {
    const ders = plot.layout.meta;
    return ders && dash.player.isCurrent(ders.focus) ? ders : null;
  }

  overlay.painters.map = function (plot, pen, player) {
    const ders = dersOf(plot);
    if (!ders) return;
    const offers = player.settled() ? ders.sold_kw : player.offers(player.round, ders.count);
    overlay.waiting = !offers;
    shownKw = offers || [];
    const { x, y, box } = overlay.axes(plot);
    const idle = ders.x.length > 2000 ? 1 : 2;
    const radius = (der) => Math.max(idle, ders.radius * Math.sqrt(shownKw[der] || 0));
    const circle = (der, size) => {
      pen.beginPath();
      pen.arc(x(ders.x[der]), y(ders.y[der]), size, 0, 2 * Math.PI);
    };
    overlay.within(pen, box, () => {
      ders.colours.forEach((colour, group) => {
        Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 1 });
        ders.group.forEach((own, der) => {
          if (own !== group) return;
          const sells = shownKw[der] > 0;
          pen.globalAlpha = sells ? 0.78 : 0.55;
          circle(der, sells ? radius(der) + 0.5 : idle);
          sells ? pen.fill() : pen.stroke();
        });
      });
      Object.assign(pen, { globalAlpha: 1, strokeStyle: "#222222", lineWidth: 2.5 });
      if (map.clicked?.source === ders.focus.source && map.clicked.der < ders.x.length) {
        circle(map.clicked.der, radius(map.clicked.der) + 4);
        pen.stroke();
      }
    });
    if (offers) plot.dataset.totalKw = shownKw.reduce((sum, kw) => sum + kw, 0);
    plot.dataset.round = offers ? player.round : "";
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
      const reach = Math.max(REACH, ders.radius * Math.sqrt(shownKw[der] || 0));
      if (distance < Math.min(least, reach)) [best, least] = [der, distance];
    });
    return best;
  }

  map.attach = function (plot) {
    const tip = Object.assign(document.createElement("div"), { className: "tip", hidden: true });
    document.body.append(tip);
    plot.addEventListener("pointerleave", () => (tip.hidden = true));
    plot.addEventListener("pointermove", (event) => {
      const der = nearest(plot, event);
      tip.hidden = der === null;
      if (der === null) return;
      tip.textContent = `${plot.layout.meta.ids[der]}: ${(shownKw[der] || 0).toFixed(2)} kW`;
      Object.assign(tip.style, { left: `${event.clientX + 14}px`, top: `${event.clientY - 30}px` });
    });
    // plotly covers the page while the button is down, so the release may land anywhere.
    plot.addEventListener("pointerdown", (down) => {
      const der = down.target.closest(".modebar") ? null : nearest(plot, down);
      const release = (up) => {
        if (der === null || Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) > 4) return;
        map.clicked = { source: plot.layout.meta.focus.source, der };
        dash.set_props("clicked", { data: map.clicked });
        overlay.draw();
      };
      window.addEventListener("pointerup", release, { once: true, capture: true });
    });
  };
})();
