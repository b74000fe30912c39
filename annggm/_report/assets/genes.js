// The genes, drivers and gene sets. A gene is its place in the list, which all comparisons share.

const { genes } = data;
const { tests, drivers, neighbors, modules } = genes;
const NO_VALUE = 255;
const allGenes = genes.order ? [...genes.order] : range(genes.names.length); // the strongest first
const label = (gene) => genes.symbols?.[gene] || genes.names[gene];
const way = (gene) => wayOf(tests?.called[gene], tests?.signed, tests?.effect[gene]);
const ofDrivers = data.otherComparison ? ` (${data.otherComparison})` : "";
let geneTable;

function valuesOf(gene) {
  const { groups, low, step, codes } = genes.values;
  const row = codes.subarray(gene * groups.length, (gene + 1) * groups.length);
  return Array.from(row, (code) => code === NO_VALUE ? NaN : low[gene] + step[gene] * code);
}

function geneColumns() {
  const pvalues = (key, name) => tests?.[key] && { name, value: (gene) => 10 ** -tests[key][gene], text: asP };
  const mark = (name, marks) => marks && { name, value: (gene) => marks[gene] ? "yes" : "" };
  return [
    { name: "Gene", value: label },
    genes.symbols && { name: "ID", value: (gene) => genes.names[gene] },
    tests && { name: tests.effectName, value: (gene) => tests.effect[gene], text: asNumber },
    genes.means && { name: "Mean", value: (gene) => genes.means[gene], text: asNumber },
    pvalues("de_pval", "p"),
    pvalues("de_padj", "FDR"),
    drivers && { name: `Driver score${ofDrivers}`, value: (gene) => drivers.score[gene], text: asNumber },
    mark(`Driver${ofDrivers}`, drivers?.called),
    neighbors && pvalues("dc_pval", "DC p"),
    neighbors && { name: "Edges", value: (gene) => neighbors.counts[gene] },
    modules && { name: "Module", value: (gene) => Number(modules.names[modules.codes[gene]]), text: asNumber },
  ].filter(Boolean);
}

function geneFilters() {
  const marked = (name, marks) => marks && [name, (gene) => marks[gene]];
  const among = (members) => (gene) => members.has(gene);
  return [
    ["All genes", () => true],
    ...(tests?.lists ?? []).map(([name, marks]) => marked(name, marks)),
    marked(`Drivers${ofDrivers}`, drivers?.called),
    neighbors && marked("Differentially connected", tests?.connected),
    ...(data.gene_sets ?? []).map((set) => [`Set: ${set.name}`, among(new Set(set.genes))]),
    ...(modules?.names ?? []).map((name, code) => [`Module ${name}`, (gene) => modules.codes[gene] === code]),
  ].filter(Boolean);
}

function drawEffects(listed) {
  const shared = { items: allGenes, way, label, onclick: goTo, marked: geneTable.isPicked ? listed : [],
    named: listed.filter((gene) => geneTable.isPicked || tests.called[gene]).slice(0, 10) };
  const effect = (gene) => tests.effect[gene];
  scatterGenes("volcano", { ...shared, x: effect, y: (gene) => tests.de_pval[gene] },
    { title: tests.effectName }, { title: "Evidence (−log10 p)" });
  scatterGenes("ma", { ...shared, x: (gene) => genes.means[gene], y: effect },
    { title: "Mean expression" }, { title: tests.effectName, zeroline: true });
}

function standardScores(values) {
  const known = values.filter(Number.isFinite);
  const mean = known.reduce((sum, value) => sum + value, 0) / known.length;
  const sd = Math.sqrt(known.reduce((sum, value) => sum + (value - mean) ** 2, 0) / known.length);
  return values.map((value) => Number.isFinite(value) ? (value - mean) / (sd || 1) : null);
}

function drawHeatmap(listed) {
  const { whole, groups } = genes.values;
  const isDown = (gene) => Boolean(tests?.signed && tests.effect[gene] < 0);
  const shown = listed.slice(0, MOST_NAMES).sort((a, b) => isDown(a) - isDown(b));
  const columns = whole ? samples.names : groups.map((group) => samples.levels[group]);
  signedHeatmap("heatmap", shown.map(label), columns, shown.map((gene) => standardScores(valuesOf(gene))),
    { title: "SD", most: 2.5, above: groupStrip(groups, -0.7, 0.8), barmode: "overlay", onclick: (row) => row in shown && goTo(shown[row]) });
}

function showGene(gene) {
  geneTable.mark(gene);
  byId("gene-name").textContent = label(gene);
  const facts = geneTable.columns.slice(1).map(({ name, value, text = String }) => [name, text(value(gene))]);
  byId("gene-facts").textContent = facts.filter(([, shown]) => shown).map((fact) => fact.join(": ")).join(" · ");
  if (genes.values) {
    const { whole, groups } = genes.values;
    const values = valuesOf(gene);
    drawByGroup("gene-values", groups, (at) => values[at], whole ? "Expression" : "Expression (quantiles)", whole && samples.names);
  }
  if (neighbors) drawNeighbors(gene);
}

function goTo(gene) {
  showGene(gene);
  byId("gene").scrollIntoView({ block: "nearest" });
}

function startGenes() {
  geneTable = new GeneTable({
    prefix: "",
    rows: allGenes,
    columns: geneColumns(),
    filters: geneFilters(),
    names: (gene) => [genes.symbols?.[gene], genes.names[gene]],
    effect: (gene) => tests.effect[gene],
    onChoose: goTo,
    onList(listed) {
      if (tests?.de_pval) drawEffects(listed);
      if (byId("heatmap")) drawHeatmap(listed);
    },
  });
  geneTable.list();
  clearTimeout(geneTable.pause);
  geneTable.onList(geneTable.listed);
  showGene(allGenes[0]);
}

// Each row of a table leads to its gene.
function linkRows(id, genesOfRows) {
  [...byId(id).tBodies[0].rows].forEach((row, at) => row.onclick = () => goTo(genesOfRows[at]));
}

function startDrivers() {
  const { shift, predicted, called } = drivers;
  const { rows } = data.drivers;
  linkRows("driver-table", rows);
  const extent = extentOf([...predicted].filter(Number.isFinite), [0]);
  const diagonal = { type: "line", x0: extent.left, y0: extent.left, x1: extent.right, y1: extent.right,
    line: { color: "#666", width: 1, dash: "dash" } };
  const points = { items: allGenes, x: (gene) => predicted[gene], y: (gene) => shift[gene], label, onclick: goTo,
    way: (gene) => wayOf(called[gene], true, shift[gene] - predicted[gene]), named: rows.slice(0, 8),
    names: { up: "above prediction", down: "below prediction" } };
  scatterGenes("driver-shifts", points, { title: "Shift that the other genes predict" }, { title: "Shift observed" },
    { shapes: [diagonal] });
}

// It returns the function that chooses a set.
function startSets() {
  return onRows("set-table", (at) => {
    const set = data.gene_sets[at];
    const inSet = new Set(set.genes);
    const members = allGenes.filter((gene) => inSet.has(gene));
    const points = { items: members, x: (gene) => tests.effect[gene], y: (gene) => tests.de_pval[gene], way, label,
      named: members.slice(0, 12), onclick: goTo };
    byId("set-name").textContent = set.name;
    scatterGenes("set-genes", points, { title: tests.effectName, zeroline: true }, { title: "Evidence (−log10 p)" });
    byId("list-set").onclick = () => geneTable.show({ filter: `Set: ${set.name}` });
  });
}
