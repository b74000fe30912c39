// The drawing of the network, the pairs whose correlation changes, and the reliability of replicates.

const MARGIN = { l: 10, r: 10, t: 44, b: 10, autoexpand: false }; // fixed, so that the names' places are known

function drawNetwork(chapter) {
  const { genes: nodes, points: [x, y], ends, kinds, strengths, total } = data.network;
  const hasDirect = hasKinds(data.network);
  const lines = ends.map(([a, b], at) => edgeLine([x[a], x[b]], [y[a], y[b]], strengths[at], EDGE_KINDS[hasDirect ? kinds[at] : 2].dash));
  const key = (name, style) => ({ x: [null], y: [null], name, hoverinfo: "skip", ...style });
  const keys = [
    ...(hasDirect ? [2, 1] : []).map((kind) => key(EDGE_KINDS[kind].name, { mode: "lines", line: { color: "#777", dash: EDGE_KINDS[kind].dash } })),
    ...(chapter.signed ? ["up", "down"] : []).map((name) => key(name, { mode: "markers", marker: { color: WAYS[name], size: 10, symbol: `triangle-${name}` } })),
  ];
  byId("network-drawing-note").textContent = selection(nodes.length, total, "linked gene");
  const height = Math.min(680, 240 + 9 * nodes.length);
  const minWidth = Math.min(620, 200 + 9 * nodes.length);
  resize("network-drawing", { height, minWidth });
  const extent = padded(extentOf(x, y), 0.08);
  const area = [byId("network-drawing").clientWidth - MARGIN.l - MARGIN.r, height - MARGIN.t - MARGIN.b];
  const annotations = namesBeside(nodes.map((node, at) => ({ x: x[at], y: y[at], name: label(node), item: node })), extent, area, 7);
  plot("network-drawing", [...lines, nodePoints(nodes, x, y, 11), ...keys], { visible: false, range: [extent.left, extent.right] },
    { visible: false, range: [extent.bottom, extent.top] }, { annotations, showlegend: true, margin: MARGIN, height, minWidth,
      file: [chapter.title, "network"], onclick: (point) => goToGene(point.customdata) });
}

function drawPair() {
  const { levels, groups, points, labels, total } = data.rewiring;
  const at = range(points.length).find((pair) => String(pair) === state.get("pair")) ?? 0;
  markRow("pair-table", "pair", String(at));
  byId("pair-note").textContent = selection(groups.length, total, testedSamples.noun);
  const [x, y] = points[at];
  const [across, up] = labels[at].map((name) => ({ title: `${name}, adjusted` }));
  const traces = byGroup({ levels, factor: testedSamples.factor }, groups,
    (members) => ({ x: members.map((k) => x[k]), y: members.map((k) => y[k]), hoverinfo: "name" }));
  plot("pair", traces, across, up, { file: [`${labels[at][0]} against ${labels[at][1]}`] });
}

function drawReliability() {
  const bars = { type: "bar", x: data.correp.middles, y: data.correp.counts, marker: { color: colour(0) } };
  plot("reliability", [bars], { title: "Reliability: the correlation between two replicates" }, { title: "Count" },
    { file: ["reliability"] });
}

if (data.network) plotView("network", ["comparison"], drawNetwork);
if (data.rewiring) plotView("pair", ["pair"], drawPair);
if (data.correp) plotView("correp", [], drawReliability);
