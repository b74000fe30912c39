// The plots that show whether the samples are sound.

// A strip above a heatmap, in the colours of its columns' groups.
function groupStrip(samples, groups, y, height) {
  return byGroup(samples, groups, (members, color) => ({ type: "bar", x: members, y: members.map(() => -height),
    base: y, width: 1, hoverinfo: "name", marker: { color }, showlegend: members.length > 0 }));
}

const colourings = (samples) => [{ ...samples, name: samples.factor }, ...samples.columns];
const chosenIn = (choices, key) => choices.find(({ name }) => name === state.get(key)) ?? choices[0];

function drawMapControls({ samples }) {
  byId("samples-of").textContent = samples.group === null ? ""
    : `These are the samples of ${samples.group}. Each is the sum of its cells of that type.`;
  for (const id of ["values", "values-of-gene"]) {
    if (showIf(`${id}-label`, adjustedSamples && samples.group === null)) {
      drawSelect(id, [["", "As tested"], ["adjusted", adjustedSamples.adjustment.replace("a", "A")]], state.get("values"));
    }
  }
  if (!showIf("pca-figure", samples.maps.length)) return;
  drawSelect("colour", colourings(samples).map(({ name }) => [name]), state.get("colour"));
  drawSelect("axes", samples.maps.map(({ name }) => [name]), state.get("axes"));
  byId("pca-note").textContent = [
    `Similar ${samples.areCells ? "cells" : "samples"} lie close together.`,
    samples.nGenes && `The principal components use the ${asCount(samples.nGenes)} most variable genes.`,
    selection(samples.names.length, samples.total, samples.noun),
    samples.flags?.some(Boolean) && "A ring marks a flagged sample.",
  ].filter(Boolean).join(" ");
}

function drawMap({ samples }) {
  if (!samples.maps.length) return;
  const { points, axes, name } = chosenIn(samples.maps, "axes");
  const colouring = chosenIn(colourings(samples), "colour");
  const names = samples.areCells ? samples.groups.map((group) => samples.levels[group]) : samples.names;
  scatterSamples("pca", points, axes, names, samples.flags, colouring, [samples.group, `samples on ${name} by ${colouring.name}`, samples.adjustment]);
}

function drawDistances(samples) {
  const { samples: shown, codes, step } = samples.distances;
  const names = shown.map((at) => samples.names[at]);
  const count = shown.length;
  // A sample's distance from itself would take up half of the colours.
  const z = range(count).map((i) => range(count).map((j) => i === j ? null : step * codes[i * count + j]));
  const squares = { type: "heatmap", z, hoverongaps: false, hovertemplate: "%{text}: %{z:.3g}<extra></extra>",
    text: names.map(plain).map((name, _, all) => all.map((other) => `${name}<br>${other}`)),
    colorscale: [[0, "#08306B"], [0.5, "#6BAED6"], [1, "#EAF2FA"]], colorbar: { thickness: 10, len: 0.7 } };
  const height = count / 25;
  const strip = groupStrip(samples, shown.map((at) => samples.groups[at]), -0.5 - height / 3, height);
  const named = count <= MOST_NAMES ? names : [];
  const axis = namedAxis(named);
  byId("distances-note").textContent = selection(count, samples.total, "sample");
  plot("distances", [squares, ...strip], { ...axis, tickangle: -90, range: [-0.5, count - 0.5] },
    { ...axis, range: [count - 0.5, -0.5 - 1.4 * height] }, { barmode: "overlay", minWidth: 200 + NAME_WIDTH * named.length,
      height: Math.max(420, 200 + NAME_WIDTH * named.length), file: [samples.group, "distances between samples", samples.adjustment] });
}

function drawSizes(samples) {
  const { groups, names, sizes } = samples;
  const bars = byGroup(samples, groups, (members, color) => ({ type: "bar", x: members, y: members.map((at) => sizes[at]),
    text: members.map((at) => `${plain(names[at])}: ${asCount(sizes[at] ?? 0)}`), textposition: "none", marker: { color } }));
  const named = names.length <= MOST_NAMES ? names : [];
  byId("sizes-note").textContent = selection(names.length, samples.total, "sample");
  plot("sizes", bars, { ...namedAxis(named), tickangle: -90, range: [-0.6, names.length - 0.4] }, { title: "Counts" },
    { barmode: "overlay", minWidth: 70 + NAME_WIDTH * named.length, file: [samples.group, "counts in each sample"] });
}

function drawPvalues({ histogram, title }) {
  const bars = { type: "bar", x: histogram.map((_, at) => (at + 0.5) / histogram.length), y: histogram,
    marker: { color: colour(0) }, hoverinfo: "y" };
  plot("pvalues", [bars], { title: "p-value", range: [0, 1] }, { title: "Genes" }, { bargap: 0.05, file: [title, "p-values"] });
}

view(["comparison", "values", "colour", "axes"], drawMapControls);
view(["comparison"], (chapter) => {
  showIf("distances-figure", chapter.samples.distances);
  showIf("sizes-figure", chapter.samples.sizes);
  showIf("pvalues-figure", chapter.columns.pval);
});
plotView("overview", ["comparison", "values", "colour", "axes"], drawMap);
plotView("overview", ["comparison", "values"], (chapter) => {
  if (chapter.samples.distances) drawDistances(chapter.samples);
  if (chapter.samples.sizes) drawSizes(chapter.samples);
  if (chapter.columns.pval) drawPvalues(chapter);
});
