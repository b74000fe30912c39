"use strict";
// Names come from the user's files, so they reach the page only as textContent, and Plotly through plain().

const byId = (id) => document.getElementById(id);
const ARRAYS = { int8: Int8Array, uint8: Uint8Array, int16: Int16Array, uint16: Uint16Array, int32: Int32Array,
  float32: Float32Array };
const unpack = (_, value) => value?.kind in ARRAYS
  ? new ARRAYS[value.kind](Uint8Array.from(atob(value.data), (letter) => letter.charCodeAt(0)).buffer) : value;
const data = JSON.parse(byId("data").textContent, unpack);
const { samples, genes } = data;
const { tests, neighbors, modules } = genes;

const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999933", "#882255",
  "#44AA99", "#332288", "#888888"];
const WAYS = { "not called": "#C4C4C4", down: "#0072B2", up: "#D55E00", called: "#E69F00" };
const CLASSES = ["", "DE", "DC", "DE and DC"];
const PAGE = 20;

const range = (count) => Array.from({ length: count }, (_, at) => at);
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const label = (gene) => genes.symbols?.[gene] || genes.names[gene];
const pvalue = (name, gene) => tests[name][gene] === 65535 ? NaN : 10 ** (-tests[name][gene] / 200);
const asP = (value) => Number.isNaN(value) ? "" : value < 0.001 ? value.toExponential(1) : value.toPrecision(2);
const asNumber = (value) => Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "";
const way = (gene) => !(tests?.classes[gene] & 1) ? "not called"
  : !tests.signed ? "called" : tests.effect[gene] < 0 ? "down" : "up";

function element(tag, text, onclick) {
  return Object.assign(document.createElement(tag), { textContent: text, onclick });
}

function plot(id, traces, xaxis, yaxis, more = {}) {
  const axis = ({ title, ...rest }) =>
    ({ title: { text: plain(title ?? ""), standoff: 6 }, automargin: true, zeroline: false, ...rest });
  const layout = { xaxis: axis(xaxis), yaxis: axis(yaxis), margin: { l: 10, r: 10, t: 25, b: 10 },
    hovermode: "closest", legend: { orientation: "h", y: 1, yanchor: "bottom" },
    font: { family: "system-ui, sans-serif" }, ...more };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: id } };
  if (byId(id)) Plotly.react(id, traces, layout, config);
}

// A trace for each group, from a function that gives its members' x, y and so on.
function byGroup(levels, groups, trace) {
  return levels.map((level, group) => ({ name: plain(level), mode: "markers", hoverinfo: "text",
    marker: { color: COLOURS[group % COLOURS.length], size: groups.length > 200 ? 4 : 8, opacity: 0.8 },
    ...trace(range(groups.length).filter((at) => groups[at] === group), group) }));
}

function boxes(id, groups, value, title, names) {
  const traces = byGroup(samples.levels, groups, (members) => ({ type: "box", y: members.map(value),
    text: members.map((at) => names ? plain(names[at]) : asNumber(value(at))), boxpoints: "all", pointpos: 0,
    jitter: 0.6, hoveron: "points", line: { width: 1 }, fillcolor: "rgba(0,0,0,0)" }));
  plot(id, traces, { title: samples.factor, type: "category" }, { title }, { showlegend: false });
}

function drawSamples() {
  const { levels, groups, names, pca, sizes } = samples;
  const text = (members) => members.map((at) => plain(names[at]));
  if (pca) {
    const axis = (k) => ({ title: `PC${k + 1} (${Math.round(100 * pca.shares[k])}%)` });
    const along = (k, members) => members.map((at) => pca.points[k][at]);
    plot("pca", byGroup(levels, groups, (members) =>
      ({ x: along(0, members), y: along(1, members), text: text(members) })), axis(0), axis(1));
  }
  if (sizes) {
    plot("sizes", byGroup(levels, groups, (members) => ({ type: "bar", x: members, textposition: "none",
      y: members.map((at) => sizes[at]), text: text(members) })),
    { title: "Sample", showticklabels: false }, { title: "Counts" });
  }
}

function drawVolcano() {
  const tested = range(genes.names.length).filter((gene) => tests.de_pval && tests.de_pval[gene] < 65535);
  const height = (gene) => tests.de_pval[gene] / 200;
  const most = (value) => tested.reduce((best, gene) => Math.max(best, Math.abs(value(gene)) || 0), 1e-9);
  const [wide, tall] = [most((gene) => tests.effect[gene]), most(height)];
  const traces = Object.entries(WAYS).map(([name, color]) => {
    // Points that would hide one another are drawn once, which keeps the page quick.
    const members = tested.filter((gene) => way(gene) === name), cells = new Map();
    for (const gene of members.toReversed()) {
      cells.set(`${Math.round(150 * tests.effect[gene] / wide)} ${Math.round(200 * height(gene) / tall)}`, gene);
    }
    const shown = [...cells.values()];
    return { name: `${name} (${members.length.toLocaleString("en")})`, x: shown.map((gene) => tests.effect[gene]),
      y: shown.map(height), text: shown.map((gene) => plain(label(gene))), customdata: shown, mode: "markers",
      hoverinfo: "text", marker: { color, size: 5 } };
  });
  plot("volcano", traces.filter((trace) => trace.x.length), { title: tests.effectName }, { title: "−log10 p (DE)" });
  byId("volcano").on("plotly_click", ({ points }) => goTo(points[0].customdata));
}

const COLUMNS = [
  { name: "Gene", value: label },
  genes.symbols && { name: "Name", value: (gene) => genes.names[gene] },
  tests && { name: tests.effectName, value: (gene) => tests.effect[gene], text: asNumber },
  ...Object.entries({ de_pval: "DE p", de_padj: "DE FDR", dc_pval: "DC p", dc_padj: "DC FDR" }).map(([key, name]) =>
    tests?.[key] && { name, value: (gene) => pvalue(key, gene), text: asP }),
  tests && { name: "Call", value: (gene) => CLASSES[tests.classes[gene]] },
  neighbors && { name: "Links", value: (gene) => neighbors.counts[gene] },
  modules && { name: "Module", value: (gene) => Number(modules.names[modules.codes[gene]]), text: asNumber },
].filter(Boolean);
const FILTERS = new Map([
  ["All genes", () => true],
  tests && ["DE", (gene) => tests.classes[gene] & 1],
  tests?.dc_pval && ["DC", (gene) => tests.classes[gene] & 2],
  ...(modules?.names ?? []).map((name, code) => [`Module ${name}`, (gene) => modules.codes[gene] === code]),
].filter(Boolean));
const state = { sorted: range(genes.names.length), listed: [], page: 0, gene: 0 };
const searched = genes.names.map((name, gene) => `\n${label(gene)}\n${name}\n`.toLowerCase());
const firstLink = [0];
neighbors?.counts.forEach((count, gene) => firstLink.push(firstLink[gene] + Math.min(count, neighbors.most)));

function listGenes() {
  const query = byId("search").value.trim().toLowerCase(), passes = FILTERS.get(byId("filter").value);
  const found = state.sorted.filter((gene) => passes(gene) && searched[gene].includes(query));
  const exact = (gene) => searched[gene].includes(`\n${query}\n`);
  Object.assign(state, { listed: [...found.filter(exact), ...found.filter((gene) => !exact(gene))], page: 0 });
  showPage(0);
}

function showPage(step) {
  const first = (state.page += step) * PAGE, shown = state.listed.slice(first, first + PAGE);
  byId("gene-table").tBodies[0].replaceChildren(...shown.map((gene) => {
    const row = element("tr", "", () => goTo(gene));
    row.append(...COLUMNS.map(({ value, text = String }) => element("td", text(value(gene)))));
    row.dataset.gene = gene;
    return Object.assign(row, { tabIndex: 0, className: gene === state.gene ? "chosen" : "" });
  }));
  byId("count").textContent = shown.length
    ? `${first + 1} to ${first + shown.length} of ${state.listed.length.toLocaleString("en")}` : "No gene matches.";
  byId("previous").disabled = !first;
  byId("next").disabled = first + PAGE >= state.listed.length;
}

function sortBy(column, head) {
  const sign = head.ariaSort === "ascending" ? -1 : 1, values = range(genes.names.length).map(column.value);
  const blank = (gene) => Number.isNaN(values[gene]) || values[gene] === "";
  for (const other of head.parentNode.children) other.ariaSort = null;
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  state.sorted = range(values.length).sort((a, b) =>
    blank(a) - blank(b) || sign * ((values[a] > values[b]) - (values[a] < values[b])));
  listGenes();
}

function drawNeighbors(gene) {
  const links = range(firstLink[gene + 1] - firstLink[gene]).map((at) => firstLink[gene] + at);
  const nodes = [gene, ...links.map((link) => neighbors.genes[link])];
  const [x, y] = [Math.cos, Math.sin].map((wave) =>
    [0, ...links.map((_, at) => wave(2 * Math.PI * (at + 0.1) / links.length))]);
  const strength = (link) => neighbors.strengths[link] === -128 ? NaN : neighbors.strengths[link] / 100;
  const lines = links.map((link, at) => ({ x: [0, x[at + 1]], y: [0, y[at + 1]], mode: "lines", hoverinfo: "skip",
    line: { color: strength(link) < 0 ? WAYS.up : "#777", width: 1 + 4 * Math.abs(strength(link) || 0),
      dash: neighbors.doubtful[link] ? "dot" : "solid" } }));
  const symbol = nodes.map((node) => ({ up: "triangle-up", down: "triangle-down" })[way(node)] ?? "circle");
  const points = { x, y, customdata: nodes, mode: "markers+text", hoverinfo: "text", cliponaxis: false,
    text: nodes.map((node) => plain(label(node).slice(0, 18))),
    textposition: y.map((height) => height < 0 ? "bottom center" : "top center"),
    marker: { size: 15, symbol, color: nodes.map((node) => WAYS[way(node)]), line: { width: 1, color: "#333" } } };
  const hidden = { visible: false, fixedrange: true, range: [-1.4, 1.4] };
  plot("gene-network", [...lines, points], hidden, hidden, { showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } });
  const count = neighbors.counts[gene];
  const lead = !count ? "No neighbours." : count > links.length ? `The strongest of ${count} neighbours: ` : "";
  byId("gene-neighbors").replaceChildren(lead, ...links.map((link, at) =>
    element("button", `${label(nodes[at + 1])} ${asNumber(strength(link))}`, () => goTo(nodes[at + 1]))));
}

function showGene(gene) {
  state.gene = gene;
  byId("gene-name").textContent = label(gene);
  byId("gene-facts").textContent = COLUMNS.slice(1).map(({ name, value, text = String }) => [name, text(value(gene))])
    .filter(([, shown]) => shown).map((fact) => fact.join(": ")).join(" · ");
  if (genes.values) {
    const { whole, groups, low, step, codes } = genes.values, row = codes.subarray(gene * groups.length);
    const value = (at) => row[at] === 255 ? NaN : low[gene] + step[gene] * row[at];
    boxes("gene-values", groups, value, whole ? "Value" : "Quantiles of the values", whole && samples.names);
  }
  if (neighbors) drawNeighbors(gene);
  for (const row of byId("gene-table").tBodies[0].rows) row.classList.toggle("chosen", +row.dataset.gene === gene);
}

function goTo(gene) {
  showGene(gene);
  byId("gene").scrollIntoView({ block: "nearest" });
}

function startGenes() {
  byId("gene-table").tHead.rows[0].append(...COLUMNS.map((column) => {
    const head = element("th", "", () => sortBy(column, head));
    head.append(element("button", column.name));
    return head;
  }));
  byId("filter").append(...[...FILTERS.keys()].map((name) => element("option", name)));
  byId("search").oninput = byId("filter").onchange = listGenes;
  byId("search").onkeydown = ({ key }) => key === "Enter" && state.listed.length ? goTo(state.listed[0]) : undefined;
  byId("previous").onclick = () => showPage(-1);
  byId("next").onclick = () => showPage(1);
  listGenes();
  showGene(0);
  byId("gene-network")?.on("plotly_click", ({ points }) => goTo(points[0].customdata));
}

// Draw a table's first row, and then whichever is clicked.
function onRows(id, draw, also = () => {}) {
  const rows = [...byId(id).tBodies[0].rows];
  const choose = (at) => {
    rows.forEach((row, other) => row.classList.toggle("chosen", other === at));
    draw(at, rows[at]);
  };
  rows.forEach((row, at) => row.onclick = () => { choose(at); also(row); });
  if (rows.length) choose(0);
}

function drawEigengene(at, row) {
  const { groups, scores } = data.modules;
  boxes("eigengene", groups, (sample) => scores[at][sample], `Eigengene of module ${row.cells[0].textContent}`);
}

function listModule(row) {
  byId("filter").value = `Module ${row.cells[0].textContent}`;
  byId("search").value = "";
  listGenes();
}

function drawPair(at) {
  const { levels, groups, points, labels } = data.rewiring, [x, y] = points[at];
  const [across, up] = labels[at].map((name) => ({ title: `${name}, adjusted` }));
  plot("pair", byGroup(levels, groups, (members) => ({ x: members.map((k) => x[k]), y: members.map((k) => y[k]),
    hoverinfo: "name", marker: pairMarker(levels[groups[members[0]]], groups[members[0]]) })), across, up);
}

// A group keeps the colour that it has in the other plots.
function pairMarker(level, group) {
  const shared = samples.levels.indexOf(level);
  return { color: COLOURS[(shared < 0 ? group : shared) % COLOURS.length], size: 6, opacity: 0.8 };
}

document.onkeydown = ({ key, target }) => key === "Enter" && target.tagName === "TR" ? target.click() : undefined;
drawSamples();
if (tests) drawVolcano();
if (genes.names.length) startGenes();
if (data.modules) onRows("module-table", drawEigengene, listModule);
if (data.rewiring) onRows("pair-table", drawPair);
if (data.correp) {
  plot("reliability", [{ type: "bar", x: data.correp.middles, y: data.correp.counts, marker: { color: COLOURS[0] } }],
    { title: "Reliability: the correlation between two replicates" }, { title: "Count" });
}
