// Show the chosen chapter's texts and tables, which the template wrote, and the links to its sections.

const asChoices = (some) => some.map(({ title }) => [title]);

function swapParts(chapter) {
  const numbers = { chapter: chapter.number, samples: chapter.samples.number };
  for (const part of document.querySelectorAll("[data-swapped]")) {
    const template = part.nextElementSibling?.querySelectorAll(":scope > template")[numbers[part.dataset.swapped]];
    if (template) part.replaceChildren(template.content.cloneNode(true));
  }
}

view(["comparison"], (chapter) => {
  swapParts(chapter);
  if (data.overview) {
    drawSelect("comparison", asChoices(chapters), chapter.title);
    markRow("comparison-table", "comparison", chapter.title);
    for (const suffix of document.querySelectorAll(".of-chapter")) suffix.textContent = `: ${chapter.title}`;
  }
  showIf("compare", otherChapter());
  showIf("one-sided", byId("one-sided-table"));
  showIf("drivers", byId("driver-table"));
  showIf("gene-sets", chapter.sets);
  for (const link of document.querySelectorAll("nav a")) link.hidden = byId(link.hash.slice(1))?.hidden ?? true;
});
