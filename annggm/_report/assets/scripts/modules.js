// The table of modules, with their change in the chosen chapter, and one module's score in the samples.

// The one that was chosen, or else the first of the table.
function currentModule() {
  const at = data.modules.names.indexOf(state.get("module"));
  return at >= 0 ? at : moduleListing().listed[0];
}

const moduleListing = derived(["comparison", "moduleSort"], () => {
  const chapter = currentChapter();
  const { names, sizes, hubs, sets, carrying, changes } = data.modules;
  const { effects, shares } = changes[chapter.number] ?? {};
  const columns = [
    { name: "Module", value: (at) => Number(names[at]) },
    chapter.signed && numbers("Mean effect", (at) => effects[at]),
    chapter.signed && minor({ name: "Way", value: (at) => ({ "-1": "down", 1: "up" })[Math.sign(effects[at])] ?? "" }),
    shares && minor({ name: "Changed", value: (at) => shares[at], text: asPercent }),
    minor({ name: "Genes", value: (at) => sizes[at] }),
    carrying && minor({ name: "Cells", value: (at) => carrying[at] }),
    sets && { name: "Best gene set", value: (at) => sets[at] },
    { name: "Most central genes", value: (at) => hubs[at] },
  ].filter(Boolean);
  return { columns, listed: sorted(range(names.length), columns, state.get("moduleSort")) };
});

function drawModuleTable(chapter) {
  const { columns, listed } = moduleListing();
  const { names, sizes, samples } = data.modules;
  const chosen = currentModule();
  fillTable("module-table", columns, listed, { onChoose: (at) => go({ module: names[at], at: "module" }),
    isChosen: (at) => at === chosen, order: state.get("moduleSort"), onSort: (moduleSort) => go({ moduleSort }) });
  offerDownload("module-download", columns, listed, [chapter.title, "modules"]);
  byId("module-name").textContent = `Module ${names[chosen]}: ${counted(sizes[chosen], "gene")}`;
  byId("module-note").textContent = selection(samples.length, testedSamples.total, testedSamples.noun);
  byId("list-module").onclick = () => goToList(`Module ${names[chosen]}`);
}

function drawModuleScores() {
  const { names, samples: rows, scores } = data.modules;
  const at = currentModule();
  const groups = Array.from(rows, (row) => testedSamples.groups[row]);
  const block = { samples: testedSamples, groups, rows, values: unpackRow(scores, at, rows.length) };
  plotByGroup("eigengene", [block], "Score", [`Module ${names[at]}`, "score"]);
}

if (data.modules) {
  view(["comparison", "moduleSort", "module"], drawModuleTable);
  plotView("module", ["comparison", "moduleSort", "module"], drawModuleScores);
}
