// The gene sets of a chapter: all that passed, or else the closest.

const SET_LISTED = ["comparison", "setSearch", "setList"];

const goToSet = (set, comparison) => go({ comparison, set, setSearch: null, setList: null, page: null, at: "gene-sets" });

function setsOf({ sets }) {
  if (!sets) return [];
  const { names, words } = data.sets;
  const width = sets.leading.length / sets.sets.length;
  return Array.from(sets.sets, (set, row) => ({
    name: names[set],
    way: { "-1": "down", 0: "", 1: "up" }[sets.signs[row]],
    size: sets.sizes[row],
    fdr: 10 ** -sets.padj[row],
    similar: words[sets.similar[row]],
    leading: Array.from(sets.leading.subarray(row * width, (row + 1) * width), (word) => words[word]).filter(Boolean),
  }));
}

// All of a set's genes if the page has them, and else its leading ones. Undefined for a set that it does not know.
function setMembers(chapter, name) {
  const all = data.sets.members[data.sets.names.indexOf(name)];
  if (all && chapter.group === null) return new Set(all);
  const leading = setsOf(chapter).find((set) => set.name === name)?.leading;
  return leading && new Set(leading.flatMap((gene) => genesOfName().get(gene.toLowerCase()) ?? []));
}

const chapterSets = derived(["comparison"], () => setsOf(currentChapter()));

const listedSets = derived(SET_LISTED, () => {
  const part = state.get("setSearch")?.trim().toLowerCase() ?? "";
  const list = state.get("setList");
  const isOnList = ({ way, similar }) => ({ distinct: !similar, up: way === "up", down: way === "down" })[list] ?? true;
  return chapterSets().filter((set) => isOnList(set) && set.name.toLowerCase().includes(part));
});

const currentSet = () => chapterSets().find(({ name }) => name === state.get("set")) ?? listedSets()[0];

function drawSetTable(chapter) {
  if (!chapter.sets) return;
  const isSigned = chapterSets().some(({ way }) => way);
  const ways = isSigned ? [["up", "Up"], ["down", "Down"]] : [];
  drawSelect("set-filter", [["", "All"], ["distinct", "Without repeats"], ...ways], state.get("setList"));
  drawInput("set-search");
  byId("set-note").textContent = chapter.sets.passed
    ? "The genes of these sets changed more than the other genes. A set with mostly the genes of a stronger one repeats it."
    : "No set passed. These came closest, and may well be chance.";
  const columns = [
    { name: "Gene set", value: ({ name }) => name },
    isSigned && { name: "Way", value: ({ way }) => way },
    { name: "FDR", value: ({ fdr }) => fdr, text: asP },
    { name: "Genes", value: ({ size }) => size, minor: true },
    { name: "Leading genes", value: ({ leading }) => leading.join(", "), minor: true },
  ].filter(Boolean);
  const listed = listedSets();
  fillTable("set-table", columns, listed, { onChoose: ({ name }) => go({ set: name }) });
  byId("set-count").textContent = `${asCount(listed.length)} of ${asCount(chapterSets().length)} sets`;
  const name = fileName(chapter.title, chapter.sets.passed ? "gene sets" : "closest gene sets", state.get("setList"), state.get("setSearch"));
  byId("set-download").onclick = () => downloadTable([...columns, { name: "Repeats", value: ({ similar }) => similar }], listed, name);
}

function drawSetText(chapter) {
  const set = currentSet();
  if (!showIf("set", set)) return;
  [...byId("set-table").tBodies[0].rows].forEach((line, at) => line.classList.toggle("chosen", listedSets()[at] === set));
  const asked = state.get("set");
  byId("set-name").textContent = set.name;
  byId("set-facts").textContent = [
    asked && asked !== set.name && `"${asked}" did not pass in ${chapter.title}, so this is its first set.`,
    set.similar && `It repeats "${set.similar}".`,
    chapter.group !== null && "Only its leading genes are shown.",
  ].filter(Boolean).join(" ");
  byId("list-set").onclick = () => goToList(SET_PREFIX + set.name);
}

function drawSetGenes(chapter) {
  const set = currentSet();
  if (!set) return;
  const members = setMembers(chapter, set.name);
  const items = chapter.genes.filter((gene) => members.has(gene));
  const { y, title } = evidenceOf(chapter);
  const points = { items, x: (gene) => chapter.effect(gene), y, way: (gene) => chapter.way(gene), label,
    named: items.slice(0, 12), onclick: goToGene };
  scatterGenes("set-genes", points, { title: chapter.effectName, zeroline: true }, { title }, { file: [chapter.title, set.name] });
}

if (byId("gene-sets")) {
  view(SET_LISTED, drawSetTable);
  view([...SET_LISTED, "set"], drawSetText);
  plotView("gene-sets", [...SET_LISTED, "set"], drawSetGenes);
}
