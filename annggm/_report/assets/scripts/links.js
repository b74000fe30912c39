// Partners and edges: those of one gene, and the table of all. A pair is its row among those of its kind.

// These follow links.py and network.py.
const STRENGTH_STEPS = 10000;
const NO_STRENGTH = -32768;
const Q_STEPS = 200;
const EDGE_KINDS = [{ name: "may be chance", dash: "dot" }, { name: "not chance", dash: "dash" }, { name: "direct", dash: "solid" }];
const MOST_AROUND = 12; // genes in a drawing, whose names would otherwise meet
const PAIRS_LISTED = ["pairList", "pairSearch"];

const strengthOf = ({ strengths }, pair) => strengths[pair] === NO_STRENGTH ? NaN : strengths[pair] / STRENGTH_STEPS;
const hasKinds = ({ kinds }) => Boolean(kinds?.some((kind) => kind !== 1));
const allPairs = (links) => range(links.first.length);
const pairsOf = (links, gene) => allPairs(links).filter((pair) => links.first[pair] === gene || links.second[pair] === gene);
const otherEnd = (links, pair, gene) => links.first[pair] === gene ? links.second[pair] : links.first[pair];
const walkTo = (gene) => goToGene(gene, { at: "gene-links" });

function pairColumns(links) {
  return [
    numbers(links.measure, (pair) => strengthOf(links, pair)),
    // The page keeps two digits of it.
    links.qvalues && { name: "q", value: (pair) => Number((10 ** (-links.qvalues[pair] / Q_STEPS)).toPrecision(2)), text: asP },
    hasKinds(links) && { name: "The edge is", value: (pair) => EDGE_KINDS[links.kinds[pair]].name },
  ].filter(Boolean);
}

function edgeLine(x, y, strength, dash = "solid") {
  const line = { color: strength < 0 ? WAYS.up : "#777", width: 1 + 3 * Math.abs(strength || 0), dash };
  return { x, y, line, mode: "lines", hoverinfo: "skip", showlegend: false };
}

function nodePoints(nodes, x, y, size) {
  const way = (gene) => currentChapter().way(gene);
  const symbol = nodes.map((node) => ({ up: "triangle-up", down: "triangle-down" })[way(node)] ?? "circle");
  return { x, y, customdata: nodes, mode: "markers", hoverinfo: "text", cliponaxis: false, showlegend: false,
    text: nodes.map((node) => short(label(node), 18)),
    marker: { size, symbol, color: nodes.map((node) => WAYS[way(node)]), line: { width: 1, color: "#333" } } };
}

function listLinks(chapter, gene, links, id) {
  const pairs = pairsOf(links, gene);
  const count = links.counts[gene];
  const end = (pair) => otherEnd(links, pair, gene);
  byId(`${id}-name`).textContent = `${links.title} of ${label(gene)}: ${count ? asCount(count) : "none"}`;
  byId(`${id}-note`).textContent = [
    links.meaning,
    count > pairs.length && `To keep the page small, it holds only the best ${pairs.length}. The tables have all.`,
    pairs.length > MOST_AROUND && `The drawing has the first ${MOST_AROUND}.`,
    count && "Red lines are negative.",
    count && hasKinds(links) && "Solid ones are direct, dashed ones may run through a third gene, and dotted ones may be chance.",
  ].filter(Boolean).join(" ");
  if (!showIf(`${id}-details`, pairs.length)) return;
  const columns = [
    { name: "Gene", value: (pair) => label(end(pair)) },
    ...pairColumns(links),
    ...chapter.signed ? [minor(numbers(`Its ${chapter.effectName.replace("Effect", "effect")}`, (pair) => chapter.effect(end(pair))))] : [],
  ];
  fillTable(`${id}-table`, columns, pairs, { onChoose: (pair) => walkTo(end(pair)) });
  const names = genes.symbols ? [{ name: "ID", value: (pair) => genes.names[end(pair)] }] : [];
  const selection = count > pairs.length && `best ${pairs.length} of ${count}`;
  offerDownload(`${id}-download`, [...columns, ...names], pairs, [links.title, "of", label(gene), selection]);
}

function drawLinks(gene, links, id) {
  const pairs = pairsOf(links, gene).slice(0, MOST_AROUND);
  if (!pairs.length) return;
  const nodes = [gene, ...pairs.map((pair) => otherEnd(links, pair, gene))];
  const around = (wave) => [0, ...pairs.map((_, at) => wave(2 * Math.PI * (at + 0.5) / pairs.length))];
  const x = around(Math.sin);
  const y = around(Math.cos);
  const dash = (pair) => hasKinds(links) ? EDGE_KINDS[links.kinds[pair]].dash : "solid";
  const lines = pairs.map((pair, at) => edgeLine([0, x[at + 1]], [0, y[at + 1]], strengthOf(links, pair), dash(pair)));
  const annotations = nodes.map((node, at) => ({ x: x[at], y: y[at], text: short(label(node), 18), name: String(node),
    xanchor: x[at] < 0 ? "right" : "left", xshift: x[at] < 0 ? -8 : 8, showarrow: false, captureevents: true, bgcolor: "#fff" }));
  const hidden = (limit) => ({ visible: false, fixedrange: true, range: [-limit, limit] });
  plot(`${id}-drawing`, [...lines, nodePoints(nodes, x, y, 15)], hidden(2), hidden(1.15), { annotations, margin: { l: 0, r: 0, t: 0, b: 0 },
    file: [`${links.title} of ${label(gene)}`], onclick: (point) => walkTo(point.customdata) });
}

// The lists of the table of all pairs. Edges that may be chance are listed only on request.
const pairLists = data.links.flatMap((links) => {
  const list = (name, leastKind = 0) => ({ name, links, leastKind });
  return hasKinds(links) ? [list("Edges beyond chance", 1), list("Direct edges", 2), list("All edges")] : [list(links.title)];
});

const pairListing = derived(PAIRS_LISTED, () => {
  const list = pairLists.find(({ name }) => name === state.get("pairList")) ?? pairLists[0];
  const { links, leastKind } = list;
  const found = searchFor(state.get("pairSearch"));
  const sought = found && (found.exact.length ? new Set(found.exact) : found.partial);
  const isSought = (pair) => !found || sought.has(links.first[pair]) || sought.has(links.second[pair]);
  return { list, absent: found?.absent ?? [], listed: allPairs(links).filter((pair) => (links.kinds?.[pair] ?? 0) >= leastKind && isSought(pair)) };
});

function drawPairTable() {
  const { list, listed, absent } = pairListing();
  const { links } = list;
  drawSelect("edge-filter", pairLists.map(({ name }) => [name]), list.name);
  drawInput("edge-search");
  const isCut = links.first.length < links.total;
  byId("edge-note").textContent = [
    links.meaning,
    isCut && `To keep the page small, it holds only each gene's best: ${asCount(links.first.length)} of ${asCount(links.total)}. The tables have all.`,
    ...absent.slice(0, MOST_NOTICES).map(whyAbsent),
  ].filter(Boolean).join(" ");
  const ends = [["A", links.first], ["B", links.second]];
  const columns = [
    ...ends.map(([name, end]) => ({ name: `Gene ${name}`, value: (pair) => label(end[pair]), open: (pair) => goToGene(end[pair]) })),
    ...pairColumns(links).map((column) => column.name === "q" ? minor(column) : column),
  ];
  const names = genes.symbols ? ends.map(([name, end]) => ({ name: `ID ${name}`, value: (pair) => genes.names[end[pair]] })) : [];
  fillTable("edge-table", columns, pageOf("edge-", "pairPage", listed, "No pair is listed."));
  offerDownload("edge-download", [...columns, ...names], listed, [list.name, state.get("pairSearch"), isCut && "best of each gene"]);
}

data.links.forEach((links, number) => {
  const id = `links-${number}`;
  view([...LISTED, "gene"], (chapter) => showIf(id, currentGene() !== undefined) && listLinks(chapter, currentGene(), links, id));
  plotView(id, [...LISTED, "gene"], () => currentGene() !== undefined && drawLinks(currentGene(), links, id));
});
if (data.links.length) view([...PAIRS_LISTED, "pairPage"], drawPairTable);
