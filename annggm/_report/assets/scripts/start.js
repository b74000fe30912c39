// Let controls, links and the template's names change the state; and draw the view that the address holds.

// What a change of one key makes out of date.
const OUTDATES = {
  comparison: { page: null, set: null },
  search: { page: null, gene: null, at: null },
  list: { page: null },
  direction: { page: null },
  fold: { page: null },
  fdr: { page: null },
  setSearch: { set: null },
  setList: { set: null },
  setFdr: { set: null },
  pairSearch: { pairPage: null },
  pairList: { pairPage: null },
};

for (const control of document.querySelectorAll("[data-state]")) {
  const key = control.dataset.state;
  const isTyped = control.tagName === "INPUT";
  control.addEventListener(isTyped ? "input" : "change", () => {
    const landing = key === "comparison" && (skipped.has(control.value) || skipped.has(state.get(key)));
    if (landing) follow({ comparison: control.value }); // most of the page goes, or comes back
    else go({ ...OUTDATES[key], [key]: control.value }, isTyped ? key : null);
  });
}

function follow({ gene, set, comparison, pair }) {
  if (gene !== undefined) goToGene(Number(gene), comparison === undefined ? {} : { ...OUTDATES.comparison, comparison });
  else if (set !== undefined) goToSet(set, comparison);
  else if (pair !== undefined) go({ pair, at: "pair-figure" });
  else go({ ...OUTDATES.comparison, comparison, at: skipped.has(comparison) ? "skipped" : "summary" });
}

document.onclick = (event) => {
  const link = event.target.closest("nav a");
  const named = event.target.closest("[data-gene], [data-comparison], [data-pair]");
  if (link) {
    event.preventDefault();
    go({ at: link.hash.slice(1) });
  } else if (named) {
    follow(named.dataset);
  }
};
document.onkeydown = ({ key, target }) => {
  isLanding = false;
  if (key === "Enter" && target.tagName === "TR") target.click();
  if (key === "Enter" && target.id === "search") go({ at: "gene" });
};
for (const event of ["wheel", "pointerdown"]) window.addEventListener(event, () => isLanding = false, { passive: true });

window.onpopstate = followAddress;
window.onpageshow = followAddress;
window.onbeforeprint = () => drawAll(plotViews);
followAddress();
