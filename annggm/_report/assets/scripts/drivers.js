// The drivers' plot. The template writes their table.

function strongestDrivers(chapter) {
  const size = (gene) => Math.abs(chapter.value("driverScore", gene));
  return chapter.genes.filter((gene) => chapter.isOn(chapter.driverList, gene)).sort((a, b) => size(b) - size(a));
}

function drawDrivers(chapter) {
  if (!byId("driver-table")) return;
  const title = chapter.otherComparison ?? chapter.title;
  const score = (gene) => chapter.value("driverScore", gene);
  const way = (gene) => {
    if (!chapter.isOn(chapter.driverList, gene)) return "did not pass";
    return score(gene) < 0 ? "down" : "up";
  };
  const points = { items: chapter.genes, x: (gene) => chapter.value("driverShift", gene), y: score, way, label,
    named: strongestDrivers(chapter).slice(0, 8), names: { up: "above prediction", down: "below prediction" }, onclick: goToGene };
  scatterGenes("driver-shifts", points, { title: "Shift observed" }, { title: "Driver score" },
    { shapes: [{ ...dashedLine(0, 0, 1, 0), xref: "paper" }], file: [title, "drivers"] });
}

if (byId("drivers")) plotView("drivers", ["comparison"], drawDrivers);
