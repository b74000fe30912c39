// Show the chosen chapter's texts and tables, which the template wrote, and the links to its sections.

const asChoices = (some) => some.map(({ title }) => [title]);
const skipped = new Map(data.overview?.skipped); // the reason for each cell type that has no chapter
const MOST_IN_ORDER = 20; // more chapters are sorted by their evidence

function swapParts(chapter) {
  const chosen = { chapter: chapter.number, samples: chapter.testedSamples.number };
  for (const part of document.querySelectorAll("[data-swapped]")) {
    const template = part.nextElementSibling?.querySelectorAll(":scope > template")[chosen[part.dataset.swapped]];
    if (template) part.replaceChildren(template.content.cloneNode(true));
  }
}

// One gene's or set's result in some chapters. A click on a row opens that chapter, and makes the `changes`.
function drawAcross(id, some, fdrIn, columns, changes) {
  if (!showIf(id, some.length > 1)) return;
  const all = [{ name: "In", value: ({ title }) => title }, ...columns.toSpliced(-1, 0, { name: "FDR", value: fdrIn, text: asP })];
  fillTable(id, all, sorted(some, all, some.length > MOST_IN_ORDER ? "+FDR" : null),
    { isChosen: (chapter) => chapter === currentChapter(), onChoose: ({ title }) => go({ comparison: title, page: null, ...changes }) });
}

function drawChoice(chapter) {
  const asked = state.get("comparison");
  const isSkipped = showIf("skipped", skipped.has(asked));
  const title = isSkipped ? asked : chapter.title;
  drawSelect("comparison", [...asChoices(chapters), ...[...skipped.keys()].map((name) => [name, `${name} (not tested)`])], title);
  markRow("comparison-table", "comparison", title);
  for (const suffix of document.querySelectorAll(".of-chapter")) suffix.textContent = `: ${title}`;
  document.body.classList.toggle("skips", isSkipped);
  byId("skipped-reason").textContent = skipped.get(asked) ?? "";
}

view(["comparison"], (chapter) => {
  swapParts(chapter);
  if (data.overview) drawChoice(chapter);
  showIf("compare", otherChapter());
  showIf("one-sided", byId("one-sided-table"));
  showIf("drivers", byId("driver-table"));
  showIf("gene-sets", chapter.sets);
  for (const link of document.querySelectorAll("nav a")) link.hidden = !byId(link.hash.slice(1))?.offsetHeight;
});
