// The network, its modules, and the pairs whose correlation changes.

const NO_STRENGTH = -128;
// By the codes of network.py.
const EDGE_KINDS = [{ name: "may be chance", dash: "dot" }, { name: "not chance", dash: "dash" }, { name: "direct", dash: "solid" }];
const hasKinds = Boolean(neighbors?.kinds.some((kind) => kind !== 1));
const firstLink = [0];
neighbors?.counts.forEach((count, gene) => firstLink.push(firstLink[gene] + Math.min(count, neighbors.most)));

function edgeLine(x, y, strength, kind) {
  const line = { color: strength < 0 ? WAYS.up : "#777", width: 1 + 3 * Math.abs(strength || 0),
    dash: hasKinds ? EDGE_KINDS[kind].dash : "solid" };
  return { x, y, line, mode: "lines", hoverinfo: "skip", showlegend: false };
}

function nodePoints(nodes, x, y, size) {
  const way = (gene) => currentChapter().way(gene);
  const symbol = nodes.map((node) => ({ up: "triangle-up", down: "triangle-down" })[way(node)] ?? "circle");
  return { x, y, customdata: nodes, mode: "markers", hoverinfo: "text", cliponaxis: false, showlegend: false,
    text: nodes.map((node) => short(label(node), 18)),
    marker: { size, symbol, color: nodes.map((node) => WAYS[way(node)]), line: { width: 1, color: "#333" } } };
}

function drawNeighbors(gene) {
  const links = range(firstLink[gene + 1] - firstLink[gene]).map((at) => firstLink[gene] + at);
  const nodes = [gene, ...links.map((link) => neighbors.genes[link])];
  const around = (wave) => [0, ...links.map((_, at) => wave(2 * Math.PI * (at + 0.1) / links.length))];
  const x = around(Math.cos);
  const y = around(Math.sin);
  const strength = (link) => neighbors.strengths[link] === NO_STRENGTH ? NaN : neighbors.strengths[link] / 100;
  const lines = links.map((link, at) => edgeLine([0, x[at + 1]], [0, y[at + 1]], strength(link), neighbors.kinds[link]));
  const points = { ...nodePoints(nodes, x, y, 15), mode: "markers+text",
    textposition: y.map((height) => height < 0 ? "bottom center" : "top center") };
  const hidden = { visible: false, fixedrange: true, range: [-1.4, 1.4] };
  plot("gene-network", [...lines, points], hidden, hidden,
    { margin: { l: 0, r: 0, t: 0, b: 0 }, file: [label(gene), "and its neighbours"], onclick: (point) => goToGene(point.customdata) });

  const count = neighbors.counts[gene];
  let lead = count > links.length ? `The strongest of ${count} neighbours: ` : "";
  if (!count) lead = "It has no neighbours.";
  byId("gene-neighbors").replaceChildren(lead, ...links.map((link, at) =>
    element("button", `${label(nodes[at + 1])} ${asNumber(strength(link))}`, () => goToGene(nodes[at + 1]))));
  byId("gene-kinds").textContent = hasKinds
    ? "A solid line is direct. A dashed one is not chance, but may run through a third gene. A dotted one may be chance." : "";
}

function drawNetwork(chapter) {
  const { genes: nodes, points: [x, y], ends, kinds, strengths } = data.network;
  const lines = ends.map(([a, b], at) => edgeLine([x[a], x[b]], [y[a], y[b]], strengths[at], kinds[at]));
  const key = (name, style) => ({ x: [null], y: [null], name, hoverinfo: "skip", ...style });
  const keys = [
    ...(hasKinds ? [2, 1] : []).map((kind) => key(EDGE_KINDS[kind].name, { mode: "lines", line: { color: "#777", dash: EDGE_KINDS[kind].dash } })),
    ...(chapter.signed ? ["up", "down"] : []).map((name) => key(name, { mode: "markers", marker: { color: WAYS[name], size: 10, symbol: `triangle-${name}` } })),
  ];
  byId("network-drawing").style.height = `${Math.min(620, 200 + 9 * nodes.length)}px`;
  const annotations = namesBeside("network-drawing", nodes.map((node, at) => ({ x: x[at], y: y[at], name: label(node) })), extentOf(x, y));
  plot("network-drawing", [...lines, nodePoints(nodes, x, y, 11), ...keys], { visible: false }, { visible: false },
    { annotations, showlegend: true, file: [chapter.title, "network"], onclick: (point) => goToGene(point.customdata) });
}

function drawModule() {
  const { names, groups, scores } = data.modules;
  const at = Math.max(0, names.indexOf(state.get("module")));
  const name = `Module ${names[at]}`;
  markRow("module-table", "module", names[at]);
  const values = scores[at].map((score) => score ?? NaN);
  plotByGroup("eigengene", [{ samples: studySamples, groups, values, isWhole: false }], `${name}'s score`, [name, "score"]);
  byId("list-module").onclick = () => goToList(name);
}

function drawPair() {
  const { levels, groups, points, labels } = data.rewiring;
  const at = range(points.length).find((pair) => String(pair) === state.get("pair")) ?? 0;
  markRow("pair-table", "pair", String(at));
  const [x, y] = points[at];
  const [across, up] = labels[at].map((name) => ({ title: `${name}, adjusted` }));
  const traces = byGroup({ levels, factor: studySamples.factor }, groups,
    (members) => ({ x: members.map((k) => x[k]), y: members.map((k) => y[k]), hoverinfo: "name" }));
  plot("pair", traces, across, up, { file: [labels[at][0], "against", labels[at][1]] });
}

function drawReliability() {
  const bars = { type: "bar", x: data.correp.middles, y: data.correp.counts, marker: { color: colour(0) } };
  plot("reliability", [bars], { title: "Reliability: the correlation between two replicates" }, { title: "Count" },
    { file: ["reliability"] });
}

if (data.network) plotView("network", ["comparison"], drawNetwork);
if (data.modules) plotView("eigengene", ["module"], drawModule);
if (data.rewiring) plotView("pair", ["pair"], drawPair);
if (data.correp) plotView("correp", [], drawReliability);
