// The plots that show whether the samples are sound.

const { samples } = data;

// A strip above a heatmap, in the colours of its columns' groups.
function groupStrip(groups, y, height) {
  return byGroup(samples.levels, groups, (members, group) => ({ type: "bar", x: members, y: members.map(() => -height),
    base: y, width: 1, hoverinfo: "name", marker: { color: colour(group) }, showlegend: members.length > 0 }));
}

function drawMap() {
  const { points, axes } = samples.maps[byId("axes").value];
  const colouring = [samples, ...samples.columns][byId("colour").value];
  const names = samples.areCells ? range(samples.names.length).map((at) => samples.levels[samples.groups[at]]) : samples.names;
  scatterSamples("pca", points, axes, names, samples.flags, colouring);
}

function drawDistances() {
  const { samples: shown, codes, step } = samples.distances;
  const names = shown.map((at) => samples.names[at]);
  const count = shown.length;
  // A sample's distance from itself would take up half of the colours.
  const z = range(count).map((i) => range(count).map((j) => i === j ? null : step * codes[i * count + j]));
  const text = z.map((row, i) => row.map((value, j) => `${plain(names[i])}<br>${plain(names[j])}: ${asNumber(value)}`));
  const squares = { type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false,
    colorscale: [[0, "#08306B"], [0.5, "#6BAED6"], [1, "#EAF2FA"]], colorbar: { thickness: 10, len: 0.7 } };
  const height = count / 25;
  const strip = groupStrip(shown.map((at) => samples.groups[at]), -0.5 - height / 3, height);
  const axis = { ...namedAxis(names, 14), showticklabels: count <= MOST_NAMES };
  plot("distances", [squares, ...strip], { ...axis, range: [-0.5, count - 0.5] },
    { ...axis, range: [count - 0.5, -0.5 - 1.4 * height] }, { barmode: "overlay" });
}

function drawSizes() {
  const { levels, groups, names, sizes } = samples;
  const bars = byGroup(levels, groups, (members) => ({ type: "bar", x: members, y: members.map((at) => sizes[at]),
    text: members.map((at) => `${plain(names[at])}: ${asCount(sizes[at] ?? 0)}`), textposition: "none" }));
  plot("sizes", bars, { ...namedAxis(names, 14), showticklabels: names.length <= MOST_NAMES }, { title: "Counts" },
    { barmode: "overlay" });
}

// One value for each sample, by group. Boxes would overstate what a few points show.
function drawByGroup(id, groups, value, title, names) {
  const line = { width: groups.length > 5 * samples.levels.length ? 1 : 0 };
  const traces = byGroup(samples.levels, groups, (members) => ({ type: "box", y: members.map(value),
    text: members.map((at) => names ? plain(names[at]) : asNumber(value(at))), boxpoints: "all", pointpos: 0,
    jitter: 0.6, hoveron: "points", line, fillcolor: "rgba(0,0,0,0)" }));
  plot(id, traces, { title: samples.factor, type: "category" }, { title }, { showlegend: false });
}

function startSamples() {
  if (samples.maps.length) {
    fillSelect("colour", [samples.factor, ...samples.columns.map(({ name }) => name)], drawMap);
    fillSelect("axes", samples.maps.map(({ name }) => name), drawMap);
    drawMap();
  }
  if (samples.distances) drawDistances();
  if (samples.sizes) drawSizes();
  if (byId("pvalues")) drawPvalues("pvalues", data.genes.tests.histogram);
}
