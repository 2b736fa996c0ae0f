// Plays the rounds of a period. It asks the server for nothing but offers and messages, a batch at a time.
(function () {
  const dash = (window.dash_clientside = window.dash_clientside || {});
  const CONTROLS = `
    <label class="period">Period <input id="period-slider" type="range" min="0" value="0"></label>
    <output id="period-label"></output>
    <button id="back" aria-label="Previous round" title="Previous round (←)">‹</button>
    <button id="play" title="Play or pause (space)">Play</button>
    <button id="forward" aria-label="Next round" title="Next round (→)">›</button>
    <input id="round-slider" type="range" min="1" aria-label="Round">
    <select id="speed" aria-label="Speed">
      <option value="1">1 a second</option><option value="2">2 a second</option>
      <option value="5">5 a second</option><option value="10">10 a second</option>
      <option value="30">30 a second</option>
    </select>
    <output id="readout"></output>`;
  const PHASES = {
    equilibrium: "seeking the equilibrium",
    bound: "seeking a bound on the cost",
    nodal: "trying bus prices",
    plan: "means over the plan",
  };
  const OFFERS_IN_A_BATCH = 200000;
  const byId = (id) => document.getElementById(id);
  const digits = (value, most) => value.toLocaleString("en-US", { maximumSignificantDigits: most });
  const samePeriod = (a, b) => a && b && a.run === b.run && a.period === b.period;

  // `round` counts from 1. Past the last round the period is settled, which Infinity stands for.
  // `progress` runs from 0 to 1 while the round's messages are under way.
  const player = (dash.player = { focus: null, script: null, round: Infinity, progress: 1, rivalRounds: 0 });
  const LONGEST = 5; // a round with many steps takes up to so many times as long as others
  let [playing, moving, ownSpeed] = [false, null, false];
  let asked = {};
  let batches = new Map();

  player.isCurrent = (focus) => samePeriod(focus, player.focus);
  // On the Coalitions tab, a round is a scene: a move, a rival's offer, cheating or a round of sharing.
  const playsMoves = (focus) => focus?.tab === "coalitions";
  player.lastRound = function () {
    const { lastRound, scenes } = player.script;
    if (playsMoves(player.focus)) return scenes.length;
    return Math.max(lastRound, player.focus.tab === "convergence" ? player.rivalRounds : 0);
  };
  player.settled = () => player.round > player.script.lastRound;

  // Each utility's latest row of rounds.csv, or once the period is settled its row of prices.csv.
  player.rows = function () {
    const { rounds, settled } = player.script;
    if (player.settled()) return settled.map((row) => ({ ...row, supply_kw: row.supplied_kw }));
    const latest = new Map();
    rounds.round.forEach((round, at) => round <= player.round && latest.set(rounds.utility[at], at));
    return [...latest.values()].map((at) =>
      Object.fromEntries(Object.keys(rounds).map((column) => [column, rounds[column][at]])),
    );
  };

  // Each DER's offer in `round`: undefined while on its way, and empty if there are none.
  player.offers = function (round, ders) {
    const size = Math.max(1, Math.min(100, Math.floor(OFFERS_IN_A_BATCH / ders)));
    const batch = Math.floor((round - 1) / size);
    const offers = fetchBatch(batch, size);
    if (offers) fetchBatch(batch + 1, size);
    const start = ((round - 1) % size) * ders;
    return offers && offers.subarray(start, start + ders);
  };

  function fetchBatch(batch, size) {
    const [store, first] = [batches, batch * size + 1];
    const count = Math.min(size, player.script.lastRound - first + 1);
    if (count > 0 && !store.has(batch)) {
      const { desk, run, period } = player.focus;
      store.set(batch, undefined);
      fetch(`/offers/${desk}/${run}/${period}?first=${first}&count=${count}`)
        .then((response) => response.arrayBuffer())
        .then((bytes) => {
          store.set(batch, new Float32Array(bytes));
          player.show();
        });
    }
    return store.get(batch);
  }

  player.aim = function (focus, periods) {
    if (!byId("play")) build();
    if (!samePeriod(focus, player.focus)) {
      [player.script, player.round, batches] = [null, Infinity, new Map()];
      player.rivalRounds = 0;
      dash.messages.forget();
      byId("readout").textContent = "";
    }
    if (playsMoves(focus) !== playsMoves(player.focus)) player.round = Infinity;
    pause();
    player.progress = 1;
    player.focus = focus;
    byId("period-slider").max = periods - 1;
    byId("period-slider").value = focus.period;
    player.show();
  };

  player.load = function (script) {
    if (!script || !player.isCurrent(script.focus)) return;
    script.lastRound = script.readouts?.length ?? script.rounds.round.reduce((a, b) => Math.max(a, b), 0);
    player.script = script;
    if (!ownSpeed) byId("speed").value = player.lastRound() > 40 ? 10 : 1;
    byId("readout").classList.toggle("several", script.settled.length > 2);
    byId("period-label").textContent = `${script.focus.period} · ${script.time}`;
    player.show();
  };

  player.show = function () {
    if (player.script) {
      const last = player.lastRound();
      if (player.round > last) player.round = Infinity;
      byId("round-slider").max = last + 1;
      byId("round-slider").value = Math.min(player.round, last + 1);
      byId("readout").textContent = playsMoves(player.focus) ? moveReadout() : readout(last);
      if (playsMoves(player.focus)) askForScene();
      for (const id of ["back", "play", "forward"]) byId(id).disabled = !last;
      const step = player.settled() || player.script.readouts ? Infinity : Math.max(...player.rows().map((row) => row.step));
      for (const item of document.querySelectorAll("#messages li")) {
        item.classList.toggle("later", item.dataset.step >= step);
      }
    }
    dash.messages.list();
    dash.overlay.draw();
  };

  // The card beside the rounds opens on its first view. Other price rules show on the supply curve.
  player.choose = (view) => ["traffic", "supply"].map((name) => (name === view ? "fill chosen" : "fill"));
  player.offer = (rivals, views) =>
    rivals.length && views.some(({ value }) => value === "supply") ? "supply" : (views[0]?.value ?? "traffic");

  // The server draws the charts of each scene.
  function askForScene() {
    const scene = { serial: player.focus.serial, scene: player.round === Infinity ? null : player.round };
    const same = asked.serial === scene.serial ? asked.scene === scene.scene : scene.scene === null;
    asked = scene;
    if (!same) dash.set_props("scene", { data: scene });
  }

  function moveReadout() {
    const { scenes, settled } = player.script;
    if (player.round <= scenes.length) return scenes[player.round - 1].text;
    const moves = scenes.filter(({ ders }) => ders.length);
    const ending = settled.map((row) => row.formation).find(Boolean)?.replaceAll("_", " ");
    const moved = `${moves.length} move${moves.length === 1 ? "" : "s"} in this period`;
    const formed = moves.length || (ending && ending !== "fixed") ? [moved, ending !== "fixed" && ending] : ["Fixed members"];
    return [...formed, scenes.find(({ kind }) => kind === "cheat")?.text].filter(Boolean).join(" · ");
  }

  function readout(last) {
    const told = player.script.readouts?.[player.round - 1];
    if (told) return `Round ${player.round} of ${last} · ${told}`;
    const rows = player.rows();
    const phase = !player.settled() && rows.every((row) => row.phase === rows[0].phase) && PHASES[rows[0].phase];
    const named = (player.settled() && player.script.priceName) || "λ";
    const parts = rows.map((row) => {
      const gap = Number((row.supply_kw - row.demand_kw).toFixed(6)) + 0;
      const name = rows.length > 1 ? `${row.utility}: ` : "";
      const why = player.settled() ? row.status : row.phase;
      if (!player.settled() && player.script.inside.includes(row.sender)) {
        return `${name}inside ${why}, the members offer ${digits(row.supply_kw, 5)} kW at ${digits(row.price_per_kwh, 5)}, and ${digits(row.demand_kw, 5)} kW are needed`;
      }
      const plain = phase || why === "cleared" || why === "open";
      const [exact, close] = rows.length > 1 ? [5, 3] : [8, 6];
      const price = row.price_per_kwh === null ? "no price" : `${named} ${digits(row.price_per_kwh, exact)} per kWh`;
      const remark = plain ? "" : ` (${why.replaceAll("_", " ")})`;
      return `${name}${price}, gap ${gap > 0 ? "+" : ""}${digits(gap, close)} kW${remark}`;
    });
    const own = player.script.lastRound;
    const agreed = player.script.settled.every((row) => row.converged);
    const after = own ? ` after ${own} round${own === 1 ? "" : "s"}` : "";
    const ending = `${agreed ? "Settled" : "Not converged"}${after}`;
    const place = player.round <= last ? [`Round ${player.round} of ${last}`] : [];
    return [...place, ...(player.settled() ? [ending] : []), ...(phase ? [phase] : []), ...parts].join(" · ");
  }

  // Shows a round. If it `moves`, its messages travel, and when playing the next round follows.
  function go(round, moves = false, late = 0) {
    if (!player.script) return;
    cancelAnimationFrame(moving);
    [player.round, player.progress] = [Math.max(1, round), moves ? 0 : 1];
    player.show();
    let before = performance.now() - late;
    const advance = () => {
      const [now, speed] = [performance.now(), Number(byId("speed").value)];
      const steps = dash.messages.frame()?.steps || 1;
      const lasts = (1000 / speed) * Math.min(Math.max(steps / 3, 1), speed > 5 ? 2 * LONGEST : LONGEST);
      if (!dash.overlay.waiting) player.progress += (now - before) / lasts;
      before = now;
      if (player.progress >= 1 && playing) {
        go(player.round + 1, true, Math.min(player.progress - 1, 0.9) * (1000 / speed));
        if (player.round === Infinity) stop();
        return;
      }
      player.progress = Math.min(player.progress, 1);
      dash.messages.list();
      dash.overlay.draw();
      if (player.progress < 1) moving = requestAnimationFrame(advance);
    };
    if (moves) moving = requestAnimationFrame(advance);
  }

  function step(by) {
    pause();
    if (player.script) go(Math.min(player.round, player.lastRound() + 1) + by, by > 0);
  }

  function stop() {
    playing = false;
    byId("play").textContent = "Play";
  }

  function pause() {
    stop();
    cancelAnimationFrame(moving);
  }

  function play() {
    if (!player.script) return;
    playing = true;
    byId("play").textContent = "Pause";
    go(player.round === Infinity ? 1 : player.round, true);
  }

  function build() {
    byId("player").innerHTML = CONTROLS;
    const toggle = () => (playing ? pause() : play());
    byId("play").onclick = toggle;
    byId("back").onclick = () => step(-1);
    byId("forward").onclick = () => step(1);
    byId("speed").onchange = () => (ownSpeed = true);
    byId("round-slider").oninput = ({ target }) => (pause(), go(Number(target.value)));
    byId("period-slider").oninput = ({ target }) => (byId("period-label").textContent = target.value);
    byId("period-slider").onchange = ({ target }) =>
      dash.set_props("period", { data: Number(target.value) });
    document.addEventListener("keydown", (event) => {
      const action = { " ": toggle, ArrowLeft: () => step(-1), ArrowRight: () => step(1) }[event.key];
      const typing = event.target.closest("input, select, a, [role], button:not(#player button)");
      const clicks = event.key === " " && event.target.closest("button");
      if (action && !typing && !clicks && byId("player").offsetParent) {
        event.preventDefault();
        action();
      }
    });
  }
})();
