// What every part of the page uses: its data, and ways to write numbers and to draw.
// Names come from the user's files, so they reach the page only as textContent, and Plotly through plain().

const byId = (id) => document.getElementById(id);
const ARRAYS = { int8: Int8Array, uint8: Uint8Array, int16: Int16Array, uint16: Uint16Array, int32: Int32Array,
  float32: Float32Array };

function unpack(_, value) {
  if (!Object.hasOwn(ARRAYS, value?.kind)) return value;
  const bytes = Uint8Array.from(atob(value.data), (letter) => letter.charCodeAt(0));
  return new ARRAYS[value.kind](bytes.buffer);
}

const [ofStudy, ofComparison] = ["data", "comparison-data"].map((id) => JSON.parse(byId(id).textContent, unpack));
const data = { ...ofStudy, ...ofComparison, genes: { ...ofStudy.genes, ...ofComparison.genes } };

const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999933", "#882255",
  "#44AA99", "#332288", "#888888", "#AA4499", "#117733", "#DDCC77"];
const SHAPES = ["circle", "diamond", "square"];
const WAYS = { "did not pass": "#C4C4C4", down: "#0072B2", up: "#D55E00", passed: "#E69F00" };
const BLUE_TO_RED = [[0, "#2166AC"], [0.5, "#F7F7F7"], [1, "#B2182B"]];
const MOST_NAMES = 30; // along an axis, or beside points

const range = (count) => Array.from({ length: count }, (_, at) => at);
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const short = (text, most = 20) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);
const colour = (group) => COLOURS[group % COLOURS.length];
const asCount = (count) => count.toLocaleString("en");
const asNumber = (value) => Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "";
const isNarrow = (id) => byId(id).clientWidth < 500;

function asP(value) {
  if (Number.isNaN(value)) return "";
  return value < 0.001 ? value.toExponential(1) : value.toPrecision(2);
}

function wayOf(called, signed, effect) {
  if (!called) return "did not pass";
  if (!signed) return "passed";
  return effect < 0 ? "down" : "up";
}

function element(tag, text, onclick) {
  return Object.assign(document.createElement(tag), { textContent: text, onclick });
}

function fillSelect(id, names, onchange) {
  byId(id).append(...names.map((name, at) => Object.assign(element("option", name), { value: at })));
  byId(id).onchange = () => onchange(Number(byId(id).value));
}

// Draw a table's first row, and then whichever is clicked. It returns the function that chooses a row.
function onRows(id, draw) {
  const rows = [...byId(id).tBodies[0].rows];
  const choose = (at) => {
    rows.forEach((row, other) => row.classList.toggle("chosen", other === at));
    draw(at, rows[at]);
  };
  rows.forEach((row, at) => row.onclick = () => choose(at));
  if (rows.length) choose(0);
  return choose;
}

// `onclick` gets the point that was clicked.
function plot(id, traces, xaxis, yaxis, { onclick, ...more } = {}) {
  const target = byId(id);
  if (!target) return;
  // A finger that scrolls the page would otherwise zoom the plot under it.
  const fixedrange = matchMedia("(pointer: coarse)").matches;
  const axis = ({ title, ...rest }) =>
    ({ title: { text: plain(title ?? ""), standoff: 6 }, automargin: true, zeroline: false, fixedrange, ...rest });
  const layout = { xaxis: axis(xaxis), yaxis: axis(yaxis), margin: { l: 10, r: 10, t: 28, b: 10 },
    hovermode: "closest", legend: { orientation: "h", y: 1, yanchor: "bottom" },
    font: { family: "system-ui, sans-serif" }, ...more };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: id } };
  if (more.height) target.style.height = `${more.height}px`;
  Plotly.react(target, traces, layout, config);
  target.removeAllListeners("plotly_click");
  if (onclick) target.on("plotly_click", ({ points }) => onclick(points[0]));
}

// A trace for each group, from a function that gives its members' x, y and so on.
function byGroup(levels, groups, trace) {
  return levels.map((level, group) => ({ name: plain(level), mode: "markers", hoverinfo: "text",
    marker: { color: colour(group), size: groups.length > 200 ? 4 : 9, opacity: 0.85,
      symbol: SHAPES[Math.floor(group / COLOURS.length)] },
    ...trace(range(groups.length).filter((at) => groups[at] === group), group) }));
}

// An axis whose places 0, 1, 2… have these names. Numbers are used, since two rows may share a name.
function namedAxis(names, most = 20) {
  return { tickvals: range(names.length), ticktext: names.map((name) => short(name, most)), showgrid: false,
    ticks: "", tickfont: { size: 11 } };
}

// Names beside points {x, y, name}, on whichever side is free. A name with no room is left out.
function namesBeside(id, points, extent, obstacles = points) {
  const width = byId(id).clientWidth - 90;
  const height = byId(id).clientHeight - 90;
  const pixel = ({ x, y }) => [width * (x - extent.left) / (extent.right - extent.left || 1),
    height * (y - extent.bottom) / (extent.top - extent.bottom || 1)];
  const overlaps = (a, b) => Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  const taken = obstacles.map(pixel).map(([x, y]) => ({ x, y, halfWidth: 3, halfHeight: 3 }));
  return points.flatMap((point) => {
    const [x, y] = pixel(point);
    const halfWidth = 3.4 * Math.min(point.name.length, 18);
    for (const [xshift, yshift] of [[0, 12], [0, -12], [halfWidth + 8, 0], [-halfWidth - 8, 0], [0, 25], [0, -25]]) {
      const box = { x: x + xshift, y: y + yshift, halfWidth, halfHeight: 6.5 };
      const isInside = box.x - halfWidth > -20 && box.x + halfWidth < width + 20;
      if (!isInside || taken.some((other) => overlaps(box, other))) continue;
      taken.push(box);
      return [{ x: point.x, y: point.y, text: short(point.name, 18), xshift, yshift, showarrow: false,
        font: { size: 11 }, bgcolor: "rgba(255,255,255,0.65)", borderpad: 0 }];
    }
    return [];
  });
}

function extentOf(xs, ys) {
  const least = (values) => values.reduce((best, value) => value < best ? value : best, Infinity);
  const most = (values) => values.reduce((best, value) => value > best ? value : best, -Infinity);
  return { left: least(xs), right: most(xs), bottom: least(ys), top: most(ys) };
}

// Thousands of genes, coloured by the way that they go. The `marked` are ringed, and the `named` get their names.
function scatterGenes(id, { items, x, y, way, label, marked = [], named = [], onclick, names = {} }, xaxis, yaxis, more = {}) {
  if (!byId(id)) return;
  const isDrawn = (item) => Number.isFinite(x(item)) && Number.isFinite(y(item));
  const drawn = items.filter(isDrawn);
  const extent = extentOf(drawn.map(x), drawn.map(y));
  const cell = (item) => 1000 * Math.round(220 * (x(item) - extent.left) / (extent.right - extent.left || 1))
    + Math.round(160 * (y(item) - extent.bottom) / (extent.top - extent.bottom || 1));
  const points = (shown) => ({ x: shown.map(x), y: shown.map(y), text: shown.map((item) => plain(label(item))),
    customdata: shown, mode: "markers", hoverinfo: "text" });
  const traces = Object.entries(WAYS).flatMap(([name, color]) => {
    const members = drawn.filter((item) => way(item) === name);
    // Points that would hide one another are drawn once, which keeps the page quick.
    const shown = [...new Map(members.toReversed().map((item) => [cell(item), item])).values()];
    const legend = `${names[name] ?? name} (${asCount(members.length)})`;
    return members.length ? [{ ...points(shown), name: legend, marker: { color, size: 5 } }] : [];
  });
  const ring = { symbol: "circle-open", color: "#000", size: 8 };
  traces.push({ ...points(marked.filter(isDrawn)), marker: ring, showlegend: false });
  const labelled = named.filter(isDrawn).map((item) => ({ x: x(item), y: y(item), name: label(item) }));
  plot(id, traces, xaxis, yaxis,
    { annotations: namesBeside(id, labelled, extent), onclick: (point) => onclick(point.customdata), ...more });
}

// Samples as points. `colouring` has `levels` and `groups`, or else `values`.
function scatterSamples(id, [xs, ys], axes, names, flags, colouring) {
  const all = range(names.length);
  const points = (members) => ({ x: members.map((at) => xs[at]), y: members.map((at) => ys[at]),
    text: members.map((at) => plain(`${names[at]} ${flags?.[at] ?? ""}`.trim())), mode: "markers", hoverinfo: "text" });
  const traces = colouring.levels ? byGroup(colouring.levels, colouring.groups, points) : [{ ...points(all), showlegend: false,
    marker: { color: [...colouring.values], colorscale: "Viridis", size: all.length > 200 ? 4 : 9, colorbar: { thickness: 10 } } }];
  const flagged = all.filter((at) => flags?.[at]);
  if (flagged.length) {
    traces.push({ ...points(flagged), showlegend: false, marker: { symbol: "circle-open", color: "#000", size: 17 } });
  }
  const place = (at) => ({ x: xs[at], y: ys[at], name: names[at] });
  const named = all.length <= MOST_NAMES ? [...new Set([...flagged, ...all])] : flagged;
  const extent = extentOf(xs, ys);
  const padded = (low, high) => [low - 0.14 * (high - low), high + 0.14 * (high - low)];
  const [left, right] = padded(extent.left, extent.right);
  const [bottom, top] = padded(extent.bottom, extent.top);
  const annotations = namesBeside(id, named.map(place), { left, right, bottom, top });
  const crowded = colouring.levels?.length > 6 && !isNarrow(id);
  plot(id, traces, { title: axes[0], range: [left, right] }, { title: axes[1], range: [bottom, top] },
    { annotations, ...crowded && { legend: { font: { size: 11 }, itemsizing: "constant" } } });
}

function drawPvalues(id, counts) {
  const bars = { type: "bar", x: counts.map((_, at) => (at + 0.5) / counts.length), y: counts, marker: { color: colour(0) },
    hoverinfo: "y" };
  plot(id, [bars], { title: "p-value", range: [0, 1] }, { title: "Genes" }, { bargap: 0.05 });
}

// Rows x columns of numbers around zero, with dots on those that `passed`.
function signedHeatmap(id, rows, columns, z, { title, passed, most, onclick, rowLength = 20, above = [], ...more }) {
  const limit = most ?? Math.max(1e-9, ...z.flat().map((value) => Math.abs(value) || 0));
  const text = z.map((row, i) => row.map((value, j) => `${plain(rows[i])}<br>${plain(columns[j])}: ${asNumber(value)}`));
  const traces = [{ type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false, zmin: -limit, zmax: limit,
    colorscale: BLUE_TO_RED, colorbar: { thickness: 10, len: 160, lenmode: "pixels", title: { text: title, side: "right" } } }];
  const dots = rows.flatMap((_, i) => range(columns.length).filter((j) => passed?.(i, j)).map((j) => [j, i]));
  if (dots.length) {
    traces.push({ x: dots.map(([j]) => j), y: dots.map(([, i]) => i), mode: "markers", hoverinfo: "skip", showlegend: false,
      marker: { color: "#000", size: 4, line: { color: "#fff", width: 1 } } });
  }
  const hasNames = columns.length <= (isNarrow(id) ? 16 : 60);
  const across = { ...namedAxis(columns), showticklabels: hasNames, range: [-0.5, columns.length - 0.5] };
  const down = { ...namedAxis(rows, rowLength), range: [rows.length - 0.5, above.length ? -1.6 : -0.5] };
  byId(id).style.maxWidth = `${260 + 6 * rowLength + 60 * columns.length}px`;
  plot(id, [...traces, ...above], across, down,
    { height: 150 + 17 * rows.length, onclick: onclick && ((point) => onclick(point.y, point.x)), ...more });
}
