"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const [slider, colour, moment, whole] = ["time", "colour", "moment", "whole"].map((id) => document.getElementById(id));
const config = { displaylogo: false, responsive: true, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
const HEAT = ["#c3cad4", "#8fb4d9", "#4f8fc9", "#3aa88f", "#b5b82e", "#f0a000", "#e8620c", "#b71c1c"];
const PHASE_COLOURS = ["31,119,180", "44,160,44", "148,103,189"];

// Plotly reads some markup in labels.
const plain = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const buses = data.buses.map((name, i) => plain(name || `bus ${data.busIndex[i]}`));
const branches = data.branches.map(plain);

function unpack({ low, step, codes }) {
  const text = atob(codes);
  const count = text.length / 2 / data.times.length;
  const cell = (time, i) => {
    const first = 2 * (time * count + i);
    const code = text.charCodeAt(first) + 256 * text.charCodeAt(first + 1);
    return code === 65535 ? NaN : low + step * code;
  };
  const at = (time) => Array.from({ length: count }, (_, i) => cell(time, i));
  const of = (i) => data.times.map((_, time) => cell(time, i));
  return { at, of, low, high: low + 65534 * (step === 1 ? 0 : step) };
}
const phases = data.phases.map(({ value, std }) => ({ value: unpack(value), std: unpack(std) }));
const [loading, loadingStd] = [data.loading, data.loadingStd].map(unpack);
const extreme = (pick, side, field) => pick(...phases.map((phase) => phase[field][side]));
const [lowest, highest, widest] = [extreme(Math.min, "low", "value"), extreme(Math.max, "high", "value"), extreme(Math.max, "high", "std")];
const along = (pairs, values) => pairs.flatMap(([one, other]) => [values[one], values[other], null]);
const scale = (title, cmin, cmax, colorscale) => ({ cmin, cmax, colorscale, colorbar: { title: { text: title, side: "right" }, thickness: 12 } });
const heat = HEAT.map((one, i) => [i / (HEAT.length - 1), one]);
const metered = new Set(data.metered);
const places = (positions) => ({ x: positions.map((i) => data.x[i]), y: positions.map((i) => data.y[i]) });
const lines = (pairs, color, width) => ({ x: along(pairs, data.x), y: along(pairs, data.y), mode: "lines", line: { color, width }, hoverinfo: "skip" });

// With as many more digits as it takes for the band not to read 0, as in the tables.
function withBand(value, std, digits) {
  const band = 1.96 * std;
  const shown = Math.min(Math.max(digits, -Math.floor(Math.log10(1.05 * band))), digits + 2);
  return value.toFixed(shown) + (Number(band.toFixed(shown)) ? ` ± ${band.toFixed(shown)}` : "");
}

// The positions of the buses and branches in the districts that pass this test.
function viewOf(name, test) {
  const within = (districts) => districts.flatMap((district, i) => (test(district) ? [i] : []));
  return { name, buses: within(data.busDistrict), branches: within(data.branchDistrict) };
}
const everything = viewOf("all", () => true);
let view = everything;

function loadingTraces(time, size) {
  const [value, std] = [loading.at(time), loadingStd.at(time)];
  const top = Math.max(100, Math.min(loading.high, 150));
  const bin = (i) => Math.min(HEAT.length - 1, Math.round((value[i] || 0) / top * (HEAT.length - 1)));
  const middle = (axis) => view.branches.map((i) => (axis[data.ends[i][0]] + axis[data.ends[i][1]]) / 2);
  const binned = HEAT.map((one, k) => lines(view.branches.filter((i) => bin(i) === k).map((i) => data.ends[i]), one, 1.5 + k / 2));
  return [...binned, {
    x: middle(data.x), y: middle(data.y), mode: "markers", hoverinfo: "text",
    customdata: view.branches.map((i) => `branch ${i}`),
    text: view.branches.map((i) => `${branches[i]}: ${isNaN(value[i]) ? "no estimate" : `${withBand(value[i], std[i], 0)} %`}`),
    marker: { size: size / 2, color: view.branches.map((i) => value[i]), ...scale("loading (%)", 0, top, heat) },
  }];
}

function voltageTraces(now, size) {
  // Of the phases that a bus has, the one farthest from nominal.
  const worst = (i) => now.reduce((a, b) => (isNaN(a.value[i]) || Math.abs(b.value[i] - 1) > Math.abs(a.value[i] - 1) ? b : a));
  const [value, std] = ["value", "std"].map((field) => view.buses.map((i) => worst(i)[field][i]));
  const reach = Math.max(1 - lowest, highest - 1, 0.02);
  const colours = colour.value === "voltage"
    ? { color: value, ...scale("voltage (p.u.)", 1 - reach, 1 + reach, [[0, "#b71c1c"], [0.25, "#f0a000"], [0.5, "#cfd6df"], [0.75, "#4f8fc9"], [1, "#4a148c"]]) }
    : { color: std.map((one) => 1.96 * one), ...scale("± voltage (p.u.)", 0, 1.96 * widest, heat) };
  return [lines(view.branches.map((i) => data.ends[i]), "#aab2bf", 1), {
    ...places(view.buses), mode: "markers", hoverinfo: "text", marker: { size, ...colours },
    customdata: view.buses.map((i) => `bus ${i}`),
    text: view.buses.map((i, k) => `${buses[i]}: ${isNaN(value[k]) ? "no estimate" : `${withBand(value[k], std[k], 4)} p.u.`}`),
  }];
}

function drawGrid(time, now) {
  const size = Math.max(3, Math.min(10, 90 / Math.sqrt(view.buses.length)));
  const traces = colour.value === "loading" ? loadingTraces(time, size) : voltageTraces(now, size);
  const meters = {
    ...places(view.buses.filter((i) => metered.has(i))), mode: "markers", hoverinfo: "skip", name: "meter", showlegend: true,
    marker: { size: size + 5, symbol: "circle-open", color: "#1c2330" },
  };
  const layout = {
    xaxis: { visible: false }, yaxis: { visible: false, ...(data.isMap && { scaleanchor: "x" }) },
    showlegend: true, legend: { x: 0, y: 0 }, margin: { l: 0, r: 0, t: 8, b: 8 }, uirevision: view.name,
  };
  return Plotly.react("grid", [...traces.map((trace) => ({ ...trace, showlegend: false })), meters], layout, config);
}

const bandStyle = (phase) => ({ mode: "none", fill: "toself", fillcolor: `rgba(${PHASE_COLOURS[phase]},0.18)`, hoverinfo: "skip", name: "95 % band", showlegend: phase === 0 });
const lineStyle = (phase, count) => ({ mode: "lines", line: { color: `rgb(${PHASE_COLOURS[phase]})`, width: 1.5 }, name: count > 1 ? `phase ${"abc"[phase]}` : "estimate" });
const limitLines = (limits) => limits.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: "#c62828", width: 1, dash: "dash" } }));

function drawProfile(now) {
  const fed = view.buses.map((bus) => [data.parent[bus], bus]).filter(([parent]) => parent >= 0);
  const traces = now.flatMap(({ value, std }, phase) => {
    const own = fed.filter(([one, other]) => !isNaN(value[one] + value[other]));
    const corners = (get) => own.flatMap(([a, b]) => [get(a, 1), get(b, 1), get(b, -1), get(a, -1), get(a, 1)].concat([null]));
    return [
      { x: corners((bus) => data.km[bus]), y: corners((bus, sign) => value[bus] + sign * 1.96 * std[bus]), ...bandStyle(phase) },
      { x: along(own, data.km), y: along(own, value), text: along(own, buses), hovertemplate: "%{text}: %{y:.4f} p.u.<extra></extra>", ...lineStyle(phase, now.length) },
    ];
  });
  const margin = 2 * widest + 0.004;
  const layout = {
    xaxis: { title: { text: "km from the source" }, zeroline: false },
    yaxis: { title: { text: "voltage (p.u.)" }, range: [lowest - margin, highest + margin] },
    shapes: limitLines(data.limits),
    legend: { orientation: "h", x: 0, y: 1.08 }, margin: { l: 60, r: 8, t: 8, b: 44 }, uirevision: view.name,
  };
  return Plotly.react("profile", traces, layout, config);
}

// `element` is "bus 7" or "branch 3", by position.
function drawCourse(element) {
  if (data.times.length === 1) return;
  const [kind, position] = element.split(" ");
  const i = Number(position);
  const courses = kind === "bus" ? phases : [{ value: loading, std: loadingStd }];
  const steps = data.times.map((_, time) => time);
  const traces = courses.flatMap((course, phase) => {
    const [value, std] = [course.value.of(i), course.std.of(i)];
    const known = steps.filter((time) => !isNaN(value[time]));
    const edge = (sign) => known.map((time) => value[time] + sign * 1.96 * std[time]);
    return [
      { x: [...known, ...[...known].reverse()], y: [...edge(1), ...edge(-1).reverse()], ...bandStyle(phase) },
      { x: steps, y: value, text: data.times, hovertemplate: "%{text}: %{y:.4g}<extra></extra>", ...lineStyle(phase, courses.length) },
    ];
  });
  const [x, y] = data.readings[element] || [[], []];
  traces.push({ x, y, mode: "markers", marker: { size: 5, color: "#1c2330" }, name: "readings", hoverinfo: "y" });
  const ticks = steps.filter((time) => time % Math.ceil(steps.length / 6) === 0);
  const layout = {
    xaxis: { tickvals: ticks, ticktext: ticks.map((time) => data.times[time]), zeroline: false },
    yaxis: { title: { text: kind === "bus" ? "voltage (p.u.)" : "loading (%)" } },
    legend: { orientation: "h", x: 0, y: 1.15 }, margin: { l: 60, r: 8, t: 8, b: 30 },
  };
  const name = kind === "bus" ? data.buses[i] || `bus ${data.busIndex[i]}` : data.branches[i];
  document.getElementById("course").hidden = false;
  document.getElementById("chosen").textContent = `${name} over time`;
  Plotly.react("day", traces, layout, config);
}

// Predicted against read, for the meters that a cross-validation has hidden.
function drawScatter(plot, element) {
  const points = (isInside, name, color) => {
    const chosen = plot.read.flatMap((_, i) => (plot.is_inside[i] === isInside ? [i] : []));
    const of = (values) => chosen.map((i) => values[i]);
    return {
      x: of(plot.read), y: of(plot.predicted), text: of(plot.meters), customdata: of(plot.band), name, mode: "markers", marker: { size: 5, color, opacity: 0.6 },
      hovertemplate: `%{text}: read %{x:.4g}, predicted %{y:.4g} ± %{customdata:.2g} ${plot.unit}<extra></extra>`,
    };
  };
  const ends = [Math.min, Math.max].map((pick) => pick(...plot.read, ...plot.predicted));
  const diagonal = { x: ends, y: ends, mode: "lines", line: { color: "#aab2bf", width: 1 }, hoverinfo: "skip", showlegend: false };
  const layout = {
    title: { text: plot.title, font: { size: 14 } },
    xaxis: { title: { text: `read (${plot.unit})` }, zeroline: false }, yaxis: { title: { text: `predicted (${plot.unit})` }, zeroline: false },
    legend: { x: 0, y: 1 }, margin: { l: 64, r: 8, t: 40, b: 44 },
  };
  Plotly.react(element, [diagonal, points(true, "in the 95 % band", "#1f77b4"), points(false, "outside it", "#c62828")], layout, config);
}

function show(next, row) {
  view = next;
  whole.hidden = next === everything;
  document.querySelector(".shown")?.classList.remove("shown");
  row?.classList.add("shown");
  draw();
}

function choose(row) {
  slider.value = row.dataset.step;
  drawCourse(row.dataset.element);
  const number = Number(row.dataset.district);
  if (row.classList.contains("feeder")) show(viewOf(`feeder ${number}`, (district) => district === number), row);
  else if (row.classList.contains("station")) show(viewOf(`station ${number}`, (district) => data.substation[district] === number), row);
  else draw();
}

let waiting = false;
function draw() {
  if (waiting) return;
  waiting = true;
  setTimeout(async () => {
    waiting = false;
    const time = Number(slider.value);
    const now = phases.map(({ value, std }) => ({ value: value.at(time), std: std.at(time) }));
    await Promise.all([drawGrid(time, now), drawProfile(now)]);
    const map = document.getElementById("grid");
    map.removeAllListeners("plotly_click");
    map.on("plotly_click", ({ points }) => drawCourse(points[0].customdata));
    moment.textContent = data.times[time];
  });
}

slider.max = data.times.length - 1;
slider.value = data.start;
slider.hidden = data.times.length === 1;
slider.oninput = colour.onchange = draw;
whole.onclick = () => show(everything);
const rows = document.querySelectorAll("tr[data-step]");
for (const row of rows) row.onclick = () => choose(row);
for (const plot of data.scatters) drawScatter(plot, document.getElementById("scatters").appendChild(document.createElement("div")));
if (rows.length) drawCourse(rows[0].dataset.element);
draw();
