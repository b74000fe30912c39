// One gene: its numbers, its values in every group, and its result in every chapter.

const MOST_IN_ORDER = 20; // more chapters are sorted by the gene's evidence

function verdict(chapter, gene) {
  if (!chapter.tested(gene)) return "not tested here";
  return chapter.leavesOut(gene) ? "tested; see the tables" : chapter.way(gene);
}

function geneFacts(chapter, gene) {
  if (!chapter.has(gene)) return whyNoResult(chapter, gene);
  const facts = listing().columns.slice(1).map(({ name, value, text = String }) => [name, text(value(gene))]);
  const known = facts.filter(([, text]) => text).map((fact) => fact.join(": "));
  return [...data.overview ? [`In ${chapter.title}`] : [], ...known].join(" · ");
}

function drawAcross(gene) {
  const evidence = (chapter) => chapter.value("pval", gene) || 0;
  const rows = comparable.length > MOST_IN_ORDER ? comparable.toSorted((a, b) => evidence(b) - evidence(a)) : comparable;
  const columns = [
    { name: "In", value: ({ title }) => title },
    { name: rows.every(({ signed, isLog2 }) => signed && isLog2) ? "Effect (log2)" : "Effect",
      value: (chapter) => chapter.signed ? chapter.effect(gene) : NaN, text: asNumber },
    { name: "FDR", value: (chapter) => chapter.pvalue("padj", gene), text: asP },
    { name: rows[0].lists[0], value: (chapter) => verdict(chapter, gene) },
  ];
  fillTable("gene-across", columns, rows, { isChosen: (chapter) => chapter === currentChapter(),
    onChoose: ({ title }) => go({ comparison: title, gene: geneKeys[gene], page: null }) });
}

function drawGeneText(chapter) {
  const gene = currentGene();
  const [absent] = searched()?.absent ?? [];
  if (!showIf("gene-details", gene !== undefined)) {
    byId("gene-name").textContent = absent ?? "";
    byId("gene-facts").textContent = absent ? whyAbsent(absent) : "";
    return;
  }
  byId("gene-name").textContent = label(gene);
  byId("gene-facts").textContent = geneFacts(chapter, gene);
  if (showIf("gene-across", comparable.length > 1)) drawAcross(gene);
}

function drawGeneValues(chapter, gene) {
  const sets = (chapter.group === null ? [studySamples] : typeSamples).filter((samples) => samples.has(gene));
  if (!showIf("gene-values-figure", sets.length)) return;
  const blocks = sets.map((samples) =>
    ({ samples, groups: samples.values.groups, values: samples.valuesOf(gene), isWhole: samples.values.whole }));
  const { donorName, valueName } = sets[0];
  const isWhole = blocks.every((block) => block.isWhole);
  const joined = donorName ? ` Lines join the samples that share their "${donorName}".` : "";
  byId("gene-values-note").textContent = isWhole ? `A bar marks each group's mean.${joined}`
    : "The page cannot hold every sample, so these are evenly spaced values of each group.";
  plotByGroup("gene-values", blocks, valueName, [label(gene), "in each group"]);
}

if (genes.names.length) {
  view([...LISTED, "gene"], drawGeneText);
  plotView("gene", [...LISTED, "gene"], (chapter) => {
    const gene = currentGene();
    if (gene === undefined) return;
    drawGeneValues(chapter, gene);
    if (neighbors) drawNeighbors(gene);
  });
}
