"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const [slider, colour, moment] = ["time", "colour", "moment"].map((id) => document.getElementById(id));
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
  const at = (time) => Array.from({ length: count }, (_, i) => {
    const first = 2 * (time * count + i);
    const code = text.charCodeAt(first) + 256 * text.charCodeAt(first + 1);
    return code === 65535 ? NaN : low + step * code;
  });
  return { at, low, high: low + 65534 * (step === 1 ? 0 : step) };
}
const phases = data.phases.map(({ value, std }) => ({ value: unpack(value), std: unpack(std) }));
const [loading, loadingStd] = [data.loading, data.loadingStd].map(unpack);
const extreme = (pick, side, field) => pick(...phases.map((phase) => phase[field][side]));
const [lowest, highest, widest] = [extreme(Math.min, "low", "value"), extreme(Math.max, "high", "value"), extreme(Math.max, "high", "std")];
const along = (pairs, values) => pairs.flatMap(([one, other]) => [values[one], values[other], null]);
const fed = data.parent.map((parent, bus) => [parent, bus]).filter(([parent]) => parent >= 0);
const size = Math.max(3, Math.min(10, 90 / Math.sqrt(buses.length)));
const scale = (title, cmin, cmax, colorscale) => ({ cmin, cmax, colorscale, colorbar: { title: { text: title, side: "right" }, thickness: 12 } });
const heat = HEAT.map((one, i) => [i / (HEAT.length - 1), one]);
const lines = (pairs, color, width) => ({ x: along(pairs, data.x), y: along(pairs, data.y), mode: "lines", line: { color, width }, hoverinfo: "skip" });

function drawGrid(time, now) {
  let traces;
  if (colour.value === "loading") {
    const [value, std] = [loading.at(time), loadingStd.at(time)];
    const top = Math.max(100, Math.min(loading.high, 150));
    const bin = (i) => Math.min(HEAT.length - 1, Math.round((value[i] || 0) / top * (HEAT.length - 1)));
    const middle = (axis) => data.ends.map(([one, other]) => (axis[one] + axis[other]) / 2);
    traces = HEAT.map((one, k) => lines(data.ends.filter((_, i) => bin(i) === k), one, 1.5 + k / 2));
    traces.push({
      x: middle(data.x), y: middle(data.y), mode: "markers", hoverinfo: "text",
      text: value.map((one, i) => `${branches[i]}: ${one.toFixed(0)} ± ${(1.96 * std[i]).toFixed(0)} %`),
      marker: { size: size / 2, color: value, ...scale("loading (%)", 0, top, heat) },
    });
  } else {
    // Of the phases that a bus has, the one farthest from nominal.
    const worst = buses.map((_, i) => now.reduce((a, b) => (isNaN(a.value[i]) || Math.abs(b.value[i] - 1) > Math.abs(a.value[i] - 1) ? b : a)));
    const [value, band] = [worst.map((one, i) => one.value[i]), worst.map((one, i) => 1.96 * one.std[i])];
    const reach = Math.max(1 - lowest, highest - 1, 0.02);
    const colours = colour.value === "voltage"
      ? { color: value, ...scale("voltage (p.u.)", 1 - reach, 1 + reach, [[0, "#b71c1c"], [0.25, "#f0a000"], [0.5, "#cfd6df"], [0.75, "#4f8fc9"], [1, "#4a148c"]]) }
      : { color: band, ...scale("± voltage (p.u.)", 0, 1.96 * widest, heat) };
    traces = [lines(data.ends, "#aab2bf", 1), {
      x: data.x, y: data.y, mode: "markers", hoverinfo: "text", marker: { size, ...colours },
      text: value.map((one, i) => `${buses[i]}: ${isNaN(one) ? "no estimate" : `${one.toFixed(4)} ± ${band[i].toFixed(4)} p.u.`}`),
    }];
  }
  const yaxis = { visible: false, ...(data.isMap && { scaleanchor: "x" }) };
  const layout = { xaxis: { visible: false }, yaxis, showlegend: false, margin: { l: 0, r: 0, t: 8, b: 8 }, uirevision: 1 };
  return Plotly.react("grid", traces, layout, config);
}

function drawProfile(now) {
  const traces = now.flatMap(({ value, std }, phase) => {
    const own = fed.filter(([one, other]) => !isNaN(value[one] + value[other]));
    const corners = (get) => own.flatMap(([a, b]) => [get(a, 1), get(b, 1), get(b, -1), get(a, -1), get(a, 1)].concat([null]));
    const rgb = PHASE_COLOURS[phase];
    return [
      { x: corners((bus) => data.km[bus]), y: corners((bus, sign) => value[bus] + sign * 1.96 * std[bus]), mode: "none", fill: "toself", fillcolor: `rgba(${rgb},0.18)`, hoverinfo: "skip", name: "95 % band", showlegend: phase === 0 },
      { x: along(own, data.km), y: along(own, value), mode: "lines", line: { color: `rgb(${rgb})`, width: 1.5 }, text: along(own, buses), hovertemplate: "%{text}: %{y:.4f} p.u.<extra></extra>", name: now.length > 1 ? `phase ${"abc"[phase]}` : "estimate" },
    ];
  });
  const margin = 2 * widest + 0.004;
  const layout = {
    xaxis: { title: { text: "km from the source" }, zeroline: false },
    yaxis: { title: { text: "voltage (p.u.)" }, range: [lowest - margin, highest + margin] },
    shapes: data.limits.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: "#c62828", width: 1, dash: "dash" } })),
    legend: { orientation: "h", x: 0, y: 1.08 }, margin: { l: 60, r: 8, t: 8, b: 44 }, uirevision: 1,
  };
  return Plotly.react("profile", traces, layout, config);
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
    moment.textContent = data.times[time];
  });
}

slider.max = data.times.length - 1;
slider.value = data.start;
slider.hidden = data.times.length === 1;
slider.oninput = colour.onchange = draw;
for (const row of document.querySelectorAll("tr[data-step]")) {
  row.onclick = () => { slider.value = row.dataset.step; draw(); };
}
draw();
