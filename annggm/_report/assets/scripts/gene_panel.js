// One gene: its numbers, its values in every group, and its result in every chapter.

function verdict(chapter, gene) {
  if (!chapter.tested(gene)) return "not tested here";
  return chapter.leavesOut(gene) ? "tested; see the tables" : chapter.way(gene);
}

function geneFacts(chapter, gene) {
  if (!chapter.has(gene)) return whyNoResult(chapter, gene);
  const facts = geneColumns(chapter).slice(1).map((column) => [column.name, textOf(column, gene)]);
  const known = facts.filter(([, text]) => text).map((fact) => fact.join(": "));
  return [...data.overview ? [`In ${chapter.title}`] : [], ...known].join(" · ");
}

function drawGeneAcross(gene) {
  const areInLog2 = comparable.every(({ signed, isLog2 }) => signed && isLog2);
  const columns = [
    numbers(areInLog2 ? "Effect (log2)" : "Effect", (chapter) => chapter.signed ? chapter.effect(gene) : NaN),
    { name: comparable[0]?.lists[0], value: (chapter) => verdict(chapter, gene) },
  ];
  drawAcross("gene-across", comparable, (chapter) => chapter.pvalue("padj", gene), columns, { gene: geneKeys[gene] });
}

function drawGeneText(chapter) {
  const gene = currentGene();
  showIf("gene-below", gene !== undefined);
  if (!showIf("gene-details", gene !== undefined)) {
    const absent = state.get("gene") ?? searched()?.absent[0];
    byId("gene-name").textContent = absent ?? "";
    byId("gene-facts").textContent = absent ? whyAbsent(absent) : "";
    return;
  }
  byId("gene-name").textContent = label(gene);
  byId("gene-facts").textContent = geneFacts(chapter, gene);
  drawGeneAcross(gene);
}

function drawGeneValues(chapter) {
  const gene = currentGene();
  const sets = (chapter.group === null ? [chapter.samples] : typeSamples).filter((samples) => samples.has(gene));
  if (!showIf("gene-values-figure", sets.length)) return;
  const blocks = sets.map((samples) => {
    const { groups, whole } = samples.values;
    return { samples, groups, values: samples.valuesOf(gene), rows: whole ? range(groups.length) : null };
  });
  const { donorName, valueName, adjustment, names, total, noun } = sets[0];
  byId("gene-values-note").textContent = (blocks.every(({ rows }) => rows) ? [
    "A bar marks each group's mean.",
    donorName && `Lines join the samples that share their "${donorName}".`,
    selection(names.length, total, noun),
  ] : [`The page cannot hold every ${noun}, so these are evenly spaced values of each group.`]).filter(Boolean).join(" ");
  plotByGroup("gene-values", blocks, [valueName, adjustment].filter(Boolean).join(", "), [label(gene), "in each group", adjustment]);
}

if (genes.names.length) {
  view([...LISTED, "gene"], drawGeneText);
  plotView("gene", [...LISTED, "gene", "values"], drawGeneValues);
}
