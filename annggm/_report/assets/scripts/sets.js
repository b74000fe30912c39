// The table of gene sets, and one set's genes and its result in every chapter.

const NO_SET_FILTERS = { setSearch: null, setList: null, setFdr: null, set: null };

const goToSet = (set, comparison) => go({ ...NO_SET_FILTERS, comparison, set, page: null, at: "set" });
const goToSetList = (setList) => go({ ...NO_SET_FILTERS, setList, at: "gene-sets" });

function setColumns({ subject, beside }, listed) {
  const results = (chapter) => {
    const where = beside ? ` in ${chapter.title}` : "";
    const own = ({ name }) => setsOf(chapter).get(name);
    return [
      chapter.signed && { name: `Way${where}`, value: (set) => own(set)?.way ?? "" },
      { name: `FDR${where}`, value: (set) => own(set)?.fdr ?? NaN, text: asP },
    ];
  };
  return [
    { name: "Gene set", value: ({ name }) => name },
    ...results(subject),
    ...beside ? results(beside).map(minor) : [],
    !beside && listed.some(({ passed }) => !passed) && { name: "Passed", value: ({ passed }) => passed ? "yes" : "no" },
    minor({ name: "Genes", value: ({ size }) => size }),
    minor({ name: "Leading genes", value: ({ leading }) => leading.join(", ") }),
  ].filter(Boolean);
}

function drawSetTable(chapter) {
  if (!chapter.sets) return;
  const { lists, list, listed } = setListing();
  drawSelect("set-filter", lists.map(({ key, name }) => [key, name]), list.key);
  drawInput("set-search");
  drawInput("set-fdr");
  byId("set-note").textContent = [
    chapter.sets.passed ? "The genes of a set that passed changed more than the other genes."
      : "No set passed. The closest are listed, and may well be chance.",
    "A set with mostly the genes of a stronger one repeats it.",
    cutsSets(chapter) && `To keep the page small, it holds only the ${asCount(chapter.sets.sets.length)} strongest. The tables have all.`,
  ].filter(Boolean).join(" ");
  const columns = setColumns(list, listed);
  fillTable("set-table", columns, listed, { onChoose: ({ name }) => go({ set: name, at: "set" }) });
  byId("set-count").textContent = `${asCount(listed.length)} of the ${counted(chapter.sets.total, "set")} tested`;
  const fdr = state.has("setFdr") && `FDR ${state.get("setFdr")}`;
  offerDownload("set-download", [...columns, { name: "Repeats", value: ({ similar }) => similar }], listed,
    [!list.beside && chapter.title, "gene sets", list.name, fdr, state.get("setSearch")]);
}

function setVerdict(chapter, name) {
  const set = setsOf(chapter).get(name);
  if (!set) return cutsSets(chapter) ? "see the tables" : "not tested";
  return set.passed ? set.way || "passed" : "did not pass";
}

function drawSetText(chapter) {
  const name = currentSetName();
  if (!showIf("set", chapter.sets && name)) return;
  const { listed } = setListing();
  [...byId("set-table").tBodies[0].rows].forEach((line, at) => line.classList.toggle("chosen", listed[at].name === name));
  const set = setsOf(chapter).get(name);
  const members = setMembers(chapter, name);
  byId("set-name").textContent = name;
  byId("set-facts").textContent = (set ? [
    `It has ${counted(set.size, "gene")} here, and ${set.passed ? "passed" : "did not pass"}, with an FDR of ${asP(set.fdr)}.`,
    set.similar && `It repeats "${set.similar}".`,
    !members && "The page does not hold its genes.",
    members && [...members.genes].some((gene) => chapter.leavesOut(gene)) && "The page lacks its weakest genes.",
    members && !members.isWhole && `Only its ${set.leading.length} leading genes are shown.`,
  ] : [`It is not among the ${cutsSets(chapter) ? "strongest" : "tested"} sets of ${chapter.title}.`]).filter(Boolean).join(" ");
  showIf("set-genes-figure", members);
  Object.assign(byId("list-set"), { hidden: !members, onclick: () => goToList(SET_PREFIX + name) });
  drawAcross("set-across", chapters.filter(({ sets }) => sets), (each) => setsOf(each).get(name)?.fdr ?? NaN,
    [{ name: "Result", value: (each) => setVerdict(each, name) }], { set: name, at: "set" });
}

function drawSetGenes(chapter) {
  const name = currentSetName();
  const members = chapter.sets && name && setMembers(chapter, name);
  if (!members) return;
  const items = chapter.genes.filter((gene) => members.genes.has(gene));
  const { y, title } = evidenceOf(chapter);
  const points = { items, x: (gene) => chapter.effect(gene), y, way: (gene) => chapter.way(gene), label,
    named: items.slice(0, 12), onclick: goToGene };
  scatterGenes("set-genes", points, { title: chapter.effectName, zeroline: true }, { title },
    { file: [chapter.title, members.isWhole ? name : members.name] });
}

if (byId("gene-sets")) {
  view(SET_LISTED, drawSetTable);
  view([...SET_LISTED, "set"], drawSetText);
  plotView("gene-sets", [...SET_LISTED, "set"], drawSetGenes);
}
