// Let controls, links and the template's names change the state; and draw the view that the address holds.

// What a change of one key makes out of date.
const OUTDATES = {
  comparison: { page: null, set: null },
  search: { page: null, gene: null },
  list: { page: null },
  direction: { page: null },
  fold: { page: null },
  setSearch: { set: null },
  setList: { set: null },
};

for (const control of document.querySelectorAll("[data-state]")) {
  const key = control.dataset.state;
  const isTyped = control.tagName === "INPUT";
  control.addEventListener(isTyped ? "input" : "change", () => go({ ...OUTDATES[key], [key]: control.value }, isTyped ? key : null));
}

function follow({ gene, set, comparison, module, pair }) {
  if (gene !== undefined) goToGene(Number(gene));
  else if (set !== undefined) goToSet(set, comparison);
  else if (comparison !== undefined) go({ ...OUTDATES.comparison, comparison, at: "summary" });
  else go(module === undefined ? { pair } : { module });
}

document.onclick = (event) => {
  const link = event.target.closest("nav a");
  const named = event.target.closest("[data-gene], [data-comparison], [data-module], [data-pair]");
  if (link) {
    event.preventDefault();
    go({ at: link.hash.slice(1) });
  } else if (named) {
    follow(named.dataset);
  }
};
document.onkeydown = ({ key, target }) => {
  if (key === "Enter" && target.tagName === "TR") target.click();
  if (key === "Enter" && target.id === "search") byId("gene").scrollIntoView({ block: "nearest" });
};

window.onpopstate = followAddress;
window.onpageshow = followAddress;
window.onbeforeprint = () => drawAll(plotViews);
followAddress();
if (state.has("at")) {
  drawAll(plotViews); // their heights decide where that part lies
  scrollToPart();
}
