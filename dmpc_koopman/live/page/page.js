"use strict";
// Everything from the plant or the study is set as text, never as markup.

const STATES = {
  engaged: "In control", off: "Off", tripped: "Tripped", shadow: "Shadow mode", advise: "Advising",
};
const LINES = { min: "hard", max: "hard", soft_min: "soft", soft_max: "soft", setpoint: "setpoint" };
const HEIGHT = 150, LEFT = 48, TOP = 6, BOTTOM = 20;
const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function number(value, digits = 4) {
  const size = Math.abs(value), far = size >= 1e6 || (size > 0 && size < 1e-3);
  const notation = far ? "scientific" : "standard";
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation });
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${number(seconds / size, 3)} ${unit}`;
}

function clock(state, seconds, options = { timeStyle: "medium" }) {
  return new Date(1000 * seconds).toLocaleString("en-GB", { timeZone: state.zone, ...options });
}

/** Round values that span a range in about three intervals. */
function marks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 3));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 5);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step + 0);
}

/** The values' range, with the limits that are near enough not to flatten them. */
function range(values, limits) {
  if (!values.length) values = limits.length ? limits : [0];
  let low = Math.min(...values), high = Math.max(...values);
  const reach = Math.max(high - low, 0.02 * Math.abs(high)) || 1;
  const near = limits.filter((limit) => limit > low - 2 * reach && limit < high + 2 * reach);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const margin = 0.08 * Math.max(high - low, reach);
  return [low - margin, high + margin];
}

function chart(state, signal, index, width) {
  const { time: now, trend, ahead } = state;
  const end = now + ahead.at(-1), start = Math.min(trend[0].time, now - ahead.at(-1));
  const future = (values) => ahead.map((lead, k) => [now + lead, values[Math.min(k, values.length - 1)]]);
  const measured = trend.map((row) => [row.time, row.values[index]]);
  const predicted = signal.predicted.length ? future(signal.predicted) : [];
  const limits = Object.entries(signal.limits).map(([key, values]) => [
    LINES[key], [...trend.map((row) => [row.time, row.limits[index][key]]), ...future(values)],
  ]);
  const known = (points) => points.map(([, value]) => value).filter(Number.isFinite);
  const [low, high] = range(known([...measured, ...predicted]), limits.flatMap(([, line]) => known(line)));
  const x = (time) => (LEFT + ((width - LEFT) * (time - start)) / (end - start)).toFixed(1);
  const y = (value) => (TOP + ((HEIGHT - TOP - BOTTOM) * (high - value)) / (high - low)).toFixed(1);

  // A read-back shows what acted before it was read, and a plan what is to act afterwards.
  function line(kind, points, steps) {
    let path = "", drawing = false;
    for (const [time, value] of points) {
      const shown = Number.isFinite(value) && value >= low && value <= high;
      const to = { before: `V${y(value)}H${x(time)}`, after: `H${x(time)}V${y(value)}` }[steps];
      if (shown) path += drawing ? to ?? `L${x(time)},${y(value)}` : `M${x(time)},${y(value)}`;
      drawing = shown;
    }
    return shape("path", { class: kind, d: path });
  }

  const floor = HEIGHT - BOTTOM;
  const bands = trend.slice(1).map((row, k) =>
    trend[k].engaged ? `M${x(trend[k].time)},${TOP}H${x(row.time)}V${floor}H${x(trend[k].time)}Z` : "");
  const svg = shape("svg", { role: "img", "aria-label": `The trend of ${signal.name}` });
  svg.append(
    shape("path", { class: "engaged", d: bands.join("") }),
    ...marks(low, high).flatMap((value) => [
      shape("path", { class: "grid", d: `M${LEFT},${y(value)}H${width}` }),
      shape("text", { x: LEFT - 5, y: y(value), dy: 4, "text-anchor": "end" }, number(value, 6)),
    ]),
    shape("path", { class: "now", d: `M${x(now)},${TOP}V${floor}` }),
    ...[[start, "start", `−${duration(now - start)}`], [now, "middle", "now"], [end, "end", `+${duration(end - now)}`]]
      .map(([time, anchor, text]) => shape("text", { x: x(time), y: HEIGHT - 5, "text-anchor": anchor }, text)),
    ...limits.map(([kind, points]) => line(kind, points, "after")),
    line("measured", measured, signal.held && "before"),
    line("predicted", predicted, signal.held && "after"),
  );
  return svg;
}

function drawTrends(state) {
  const figures = state.signals.map((signal) => {
    const reading = signal.value === null ? "no reading" : `${number(signal.value)} ${signal.unit}`;
    const planned = signal.planned === null ? "" : ` → ${number(signal.planned)}`;
    const name = signal.label ? `${signal.label} (${signal.name})` : signal.name;
    return element("figure", element("figcaption", element("span", name), element("b", reading + planned)));
  });
  const box = byId("trends"), width = box.firstChild?.clientWidth;
  const draw = (size) => figures.forEach((figure, i) => figure.append(chart(state, state.signals[i], i, size)));
  if (width) draw(width); // before they are shown, so that the page keeps its height
  box.replaceChildren(...figures);
  if (!width) draw(figures[0].clientWidth);
}

function draw(state) {
  const { totals, currency, step } = state;
  document.title = `${STATES[state.state]}: ${state.title}`;
  byId("title").textContent = state.title;
  const date = clock(state, state.time, { dateStyle: "medium", timeStyle: "long" });
  byId("clock").textContent = state.speed === 1 ? date : `Simulated, ${state.speed} times real time · ${date}`;
  const share = Math.floor((100 * totals.engaged) / (totals.cycles + totals.missed));
  byId("figures").replaceChildren(...[
    ["Time in control", `${duration(totals.engaged * step)} (${share} %)`],
    ["Running cost", totals.latest_cost === null ? "unknown" : `${number((totals.latest_cost * 3600) / step, 3)} ${currency}/h`],
    ["Cost since the start", `${number(totals.cost)} ${currency}`],
    ["Trips", String(totals.trips)],
  ].map(([name, value]) => element("div", element("dt", name), element("dd", value))));
  for (const list of ["alarms", "events"]) {
    byId(list).replaceChildren(...state[list].map(([time, text]) => element("li", element("time", clock(state, time)), text)));
  }
  byId("binding").replaceChildren(...state.binding.map(({ signal, limit, price }) => {
    const { label, unit } = state.signals.find(({ name }) => name === signal);
    return element("li", `${label || signal}, ${limit}: `, element("b", `${number(price, 3)} ${currency}/h`), ` per ${unit || "unit"}`);
  }));
  drawTrends(state);
}

function announce(kind, title, why) {
  byId("banner").className = kind;
  byId("state").textContent = title;
  byId("why").textContent = why;
  byId("board").className = kind === "silent" ? kind : "";
}

async function refresh() {
  try {
    const state = await (await fetch("state", { signal: AbortSignal.timeout(5000) })).json();
    if (state.signals) {
      draw(state);
      if (state.silent) announce("silent", "No cycles", "The controller has stalled. What is shown is old.");
      else if (state.state === "engaged" && state.alarms.length) announce("troubled", "In control, with alarms", state.why);
      else announce(state.state, STATES[state.state], state.why);
    }
  } catch {
    announce("silent", "No contact", "The controller's program does not answer. What is shown is old.");
  }
  setTimeout(refresh, 1000);
}

refresh();
