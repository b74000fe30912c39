// The leading genes and sets across all chapters, and the cells of each type.

function drawLeadingGenes() {
  const tested = chapters.filter(({ signed }) => signed);
  if (!showIf("leading-genes-figure", tested.length)) return;
  const { genes: shown, nCalled } = data.overview;
  byId("leading-genes-note").textContent = nCalled ? selection(shown.length, nCalled, "passing gene") : "No gene passed. These came closest.";
  const effects = shown.map((gene) => tested.map((chapter) => chapter.tested(gene) ? chapter.effect(gene) : null));
  signedHeatmap("leading-genes", shown.map(label), tested.map(({ title }) => title), effects, {
    title: tested[0].effectName,
    file: ["leading genes"],
    passed: (row, column) => tested[column].called(shown[row]),
    onclick: (row, column) => goToGene(shown[row], { comparison: tested[column].title, page: null }),
  });
}

function drawLeadingSets() {
  const { names, titles, scores, called, total } = data.overview.sets;
  byId("leading-sets-note").textContent = selection(names.length, total, "passing set");
  signedHeatmap("leading-sets", names, titles, names.map((_, set) => scores.map((own) => own[set])), {
    title: "Score (t)",
    file: ["leading gene sets"],
    rowLength: 42,
    passed: (row, column) => called[column][row],
    onclick: (row, column) => goToSet(names[row], titles[column]),
  });
}

function drawCells() {
  const { types, samples, counts } = data.cells;
  const fits = samples.length * 30 < byId("type-cells").clientWidth - 110;
  const named = samples.length <= MOST_NAMED_COLUMNS ? samples : [];
  const squares = { type: "heatmap", z: counts.map((row) => row.map(Math.log1p)), showscale: false, hoverinfo: "text",
    colorscale: [[0, "#FFFFFF"], [1, "#2171B5"]], text: counts, texttemplate: fits ? "%{text}" : "", textfont: { size: 11 },
    hovertext: counts.map((row, i) => row.map((count, j) => `${plain(types[i])}<br>${plain(samples[j])}: ${count}`)) };
  plot("type-cells", [squares], namedAxis(named), { ...namedAxis(types), autorange: "reversed" },
    { height: 130 + 20 * types.length, minWidth: 130 + NAME_WIDTH * named.length, file: ["cells in each sample"] });
}

if (data.overview) plotView("comparisons", [], drawLeadingGenes);
if (data.overview?.sets) plotView("comparisons", [], drawLeadingSets);
if (data.cells) plotView("type-cells", [], drawCells);
