// Which perturbations of a screen act alike. The template writes the table of their targets.

function similarities(row) {
  const { titles, percents } = data.screen;
  return titles.map((_, column) => percents[row * titles.length + column] / 100);
}

const compareTwo = (comparison, other) => go({ ...OUTDATES.comparison, comparison, other, at: "compare" });

function drawMostAlike(chapter) {
  const { titles } = data.screen;
  const own = titles.indexOf(chapter.title);
  if (!showIf("alike", own >= 0)) return;
  const values = similarities(own);
  const others = range(titles.length).filter((at) => at !== own).sort((a, b) => values[b] - values[a]);
  const columns = [{ name: `Most like ${chapter.title}`, value: (at) => titles[at] }, numbers("Similarity", (at) => values[at])];
  fillTable("alike-table", columns, others, { onChoose: (at) => compareTwo(chapter.title, titles[at]) });
}

function drawSimilarity() {
  const { titles } = data.screen;
  const names = titles.map((title) => chapterNamed(title).level ?? title);
  signedHeatmap("similarity", names, names, range(titles.length).map(similarities), { title: "Similarity", most: 1,
    cellWidth: 17, file: ["similarity of the comparisons"], onclick: (row, column) => compareTwo(titles[row], titles[column]) });
}

if (data.screen) {
  view(["comparison"], drawMostAlike);
  plotView("screen", [], drawSimilarity);
}
