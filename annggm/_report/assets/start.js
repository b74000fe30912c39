// Draw whichever parts the page has, and link the names in the findings to them.

if (samples) startSamples();
if (genes.names.length) startGenes();
if (data.one_sided) linkRows("one-sided-table", data.one_sided.rows);
if (data.drivers) startDrivers();
const chooseSet = data.gene_sets && startSets();
if (data.network) startNetwork();
if (data.modules) onRows("module-table", drawEigengene);
if (data.rewiring) onRows("pair-table", drawPair);
if (data.correp) drawReliability();
const cellTypes = data.pseudobulk_de && new CellTypes(data.pseudobulk_de);

const FOLLOW = {
  gene: (target) => goTo(target),
  set(target) {
    chooseSet(target);
    byId("gene-sets").scrollIntoView();
  },
  search: (_, name) => cellTypes.find(name),
  "type-set": () => byId("type-sets").scrollIntoView(),
};
for (const button of document.querySelectorAll("button[data-kind]")) {
  button.onclick = () => FOLLOW[button.dataset.kind](Number(button.dataset.target), button.textContent);
}
document.onkeydown = ({ key, target }) => {
  if (key === "Enter" && target.tagName === "TR") target.click();
};
