// Plots of points: genes, samples, and values by group.

const JITTER = 0.2; // of the distance between two groups, to either side
const GOLDEN_RATIO = 0.618; // its multiples spread evenly between whole numbers, however few there are
const MOST_DONORS_NAMED = 14;
const ruler = Object.assign(element("canvas").getContext("2d"), { font: "11px system-ui, sans-serif" });

// About the pixels that a plot's axes leave to its points.
const areaOf = (id) => [byId(id).clientWidth - 75, byId(id).clientHeight - 80];

// Names beside points {x, y, name}, on a side where each is clearly nearest to its own. A name with no room is left
// out. A click on the name of an `item` is one on its point.
function namesBeside(points, extent, [width, height], radius = 4) {
  const dots = points.map(({ x, y }) => ({ halfWidth: radius, halfHeight: radius,
    x: width * (x - extent.left) / (extent.right - extent.left || 1),
    y: height * (y - extent.bottom) / (extent.top - extent.bottom || 1) }));
  const gap = (a, b) => Math.max(Math.abs(a.x - b.x) - a.halfWidth - b.halfWidth, Math.abs(a.y - b.y) - a.halfHeight - b.halfHeight);
  const taken = [];
  return points.flatMap(({ x, y, name, item }, at) => {
    const halfWidth = ruler.measureText(name.slice(0, 18)).width / 2;
    const [aside, above, along] = [halfWidth + radius + 1, radius + 7, halfWidth - radius];
    const shifts = [[0, above], [0, -above], [aside, 0], [-aside, 0], [along, above], [-along, above], [along, -above], [-along, -above]];
    for (const [xshift, yshift] of shifts) {
      const box = { x: dots[at].x + xshift, y: dots[at].y + yshift, halfWidth, halfHeight: 6.5 };
      const isInside = box.x - halfWidth > -10 && box.x + halfWidth < width + 10;
      const isClear = dots.every((dot, other) => other === at || gap(box, dot) > 4) && taken.every((other) => gap(box, other) > 0);
      if (!isInside || !isClear) continue;
      taken.push(box);
      return [{ x, y, text: short(name, 18), xshift, yshift, showarrow: false, name: String(item), captureevents: item !== undefined,
        font: { size: 11 }, bgcolor: "rgba(255,255,255,0.65)", borderpad: 0 }];
    }
    return [];
  });
}

function padded({ left, right, bottom, top }, share) {
  const [across, up] = [right - left, top - bottom].map((size) => share * (size || 1));
  return { left: left - across, right: right + across, bottom: bottom - up, top: top + up };
}

function extentOf(xs, ys) {
  const least = (values) => values.reduce((best, value) => value < best ? value : best, Infinity);
  const most = (values) => values.reduce((best, value) => value > best ? value : best, -Infinity);
  return { left: least(xs), right: most(xs), bottom: least(ys), top: most(ys) };
}

// Thousands of genes, coloured by the way that they go. The `marked` are ringed, and the `named` get their names.
function scatterGenes(id, { items, x, y, way, label, marked = [], named = [], onclick, names = {}, colours = WAYS },
  xaxis, yaxis, more) {
  const isDrawn = (item) => Number.isFinite(x(item)) && Number.isFinite(y(item));
  const drawn = items.filter(isDrawn);
  const extent = extentOf(drawn.map(x), drawn.map(y));
  const cell = (item) => 1000 * Math.round(220 * (x(item) - extent.left) / (extent.right - extent.left || 1))
    + Math.round(160 * (y(item) - extent.bottom) / (extent.top - extent.bottom || 1));
  const points = (shown) => ({ x: shown.map(x), y: shown.map(y), text: shown.map((item) => plain(label(item))),
    customdata: shown, mode: "markers", hoverinfo: "text" });
  const traces = Object.entries(colours).flatMap(([name, color]) => {
    const members = drawn.filter((item) => way(item) === name);
    // Points that would hide one another are drawn once, which keeps the page quick.
    const shown = [...new Map(members.toReversed().map((item) => [cell(item), item])).values()];
    const legend = `${names[name] ?? name} (${asCount(members.length)})`;
    return members.length ? [{ ...points(shown), name: legend, marker: { color, size: 5 } }] : [];
  });
  const ring = { symbol: "circle-open", color: "#000", size: 8 };
  traces.push({ ...points(marked.filter(isDrawn)), marker: ring, showlegend: false });
  const labelled = named.filter(isDrawn).map((item) => ({ x: x(item), y: y(item), name: label(item), item }));
  plot(id, traces, xaxis, yaxis,
    { annotations: namesBeside(labelled, padded(extent, 0.06), areaOf(id)), onclick: (point) => onclick(point.customdata), ...more });
}

// Samples as points. `colouring` has `levels` and `groups`, or else `values`.
function scatterSamples(id, [xs, ys], axes, names, flags, colouring, file) {
  const all = range(names.length);
  const points = (members) => ({ x: members.map((at) => xs[at]), y: members.map((at) => ys[at]),
    text: members.map((at) => plain(`${names[at]} ${flags?.[at] ?? ""}`.trim())), mode: "markers", hoverinfo: "text" });
  const traces = colouring.levels ? byGroup(colouring, colouring.groups, points) : [{ ...points(all), showlegend: false,
    marker: { color: [...colouring.values], colorscale: "Viridis", size: all.length > 200 ? 4 : 9, colorbar: { thickness: 10 } } }];
  const flagged = all.filter((at) => flags?.[at]);
  if (flagged.length) {
    traces.push({ ...points(flagged), showlegend: false, marker: { symbol: "circle-open", color: "#000", size: 17 } });
  }
  const place = (at) => ({ x: xs[at], y: ys[at], name: names[at] });
  const named = all.length <= MOST_NAMES ? [...new Set([...flagged, ...all])] : flagged;
  const { left, right, bottom, top } = padded(extentOf(xs, ys), 0.14);
  const annotations = namesBeside(named.map(place), { left, right, bottom, top }, areaOf(id));
  const crowded = traces.length > 6 && !isNarrow(id);
  plot(id, traces, { title: axes[0], range: [left, right] }, { title: axes[1], range: [bottom, top] },
    { annotations, file, ...crowded && { legend: { font: { size: 11 }, itemsizing: "constant" } } });
}

// One trace of short lines, from pairs or longer runs of [x, y].
function lineTrace(name, runs, line) {
  const along = (axis) => runs.flatMap((run) => [...run.map((point) => point[axis]), null]);
  return { name, x: along(0), y: along(1), line, mode: "lines", hoverinfo: "skip", showlegend: false };
}

function splitBy(points, keyOf) {
  const byKey = collected(points.map((point) => [keyOf(point), point]));
  return [...byKey.values()];
}

// Each donor's name to the right of its line, moved up where it would cover the one below.
function donorNames(lines, x) {
  const ends = lines.map((own) => own.at(-1)).sort((a, b) => a.y - b.y);
  const { bottom, top } = extentOf([], lines.flat().map(({ y }) => y));
  let lowest = -Infinity;
  return ends.map((end) => {
    const ay = Math.max(end.y, lowest);
    lowest = ay + (top - bottom) / 17;
    return { x: end.x, y: end.y, ax: x, ay, axref: "x", ayref: "y", text: short(end.donor, 12), xanchor: "left", borderpad: 0,
      arrowhead: 0, arrowwidth: 0.5, arrowcolor: "#ccc", standoff: 6, font: { size: 10, color: "#555" } };
  });
}

// Values by group, with a bar at each mean and lines between a donor's samples. A block is a set of `samples` with
// their `groups` and `values`, and their `rows` if those are the samples' own. Several blocks are cell types.
function plotByGroup(id, blocks, title, file) {
  const { factor } = blocks[0].samples;
  const levels = referenceFirst([...new Set(blocks.flatMap(({ samples }) => samples.levels))], currentChapter());
  const stride = levels.length + 1;
  const points = blocks.flatMap(({ samples, groups, values, rows }, block) => values.map((y, at) => {
    const code = rows ? samples.donors?.[rows[at]] : undefined;
    const donor = samples.donorLevels?.[code];
    const level = levels.indexOf(samples.levels[groups[at]]);
    const place = block * stride + level;
    // A donor's samples are moved aside by the same amount, so that the slopes are true.
    const x = place + JITTER * (2 * ((code ?? at) * GOLDEN_RATIO % 1) - 1);
    const names = [rows && samples.names[rows[at]], donor && `${samples.donorName} ${donor}`, levels[level]];
    const text = plain(`${names.filter(Boolean).join(", ")}: ${asNumber(y)}`);
    return { x, y, text, level, place, block, donor };
  })).filter(({ y }) => Number.isFinite(y));

  const byDonor = splitBy(points.filter(({ donor }) => donor !== undefined), ({ block, donor }) => `${block} ${donor}`)
    .map((own) => own.sort((a, b) => a.place - b.place));
  const joined = byDonor.map((own) => own.map(({ x, y }) => [x, y]));
  const means = splitBy(points, ({ place }) => place).map((own) => {
    const mean = own.reduce((sum, { y }) => sum + y, 0) / own.length;
    return [[own[0].place - 0.35, mean], [own[0].place + 0.35, mean]];
  });
  const dots = byGroup({ levels, factor }, points.map(({ level }) => level), (members) =>
    Object.fromEntries(["x", "y", "text"].map((key) => [key, members.map((at) => points[at][key])])));
  const traces = [lineTrace("donors", joined, { color: "#aaa", width: 1 }), ...dots, lineTrace("means", means, { color: "#222", width: 1.5 })];

  const isOfTypes = blocks[0].samples.group !== null;
  const { level: compared, reference } = currentChapter();
  const isNamed = (level) => levels.length <= MOST_NAMES || level === compared || level === reference;
  const ticks = isOfTypes ? blocks.map(({ samples }, block) => [block * stride + (levels.length - 1) / 2, samples.group])
    : levels.map((level, at) => [at, level]).filter(([, level]) => isNamed(level));
  const last = blocks.length * stride - 2;
  const namesDonors = blocks.length === 1 && byDonor.length > 0 && byDonor.length <= MOST_DONORS_NAMED;
  const across = { ...namedAxis(ticks.map(([, name]) => name)), tickvals: ticks.map(([place]) => place),
    title: isOfTypes ? "" : factor, range: [-0.7, last + 0.7 + (namesDonors ? 0.15 * stride : 0)] };
  plot(id, traces, across, { title }, { showlegend: isOfTypes, file, annotations: namesDonors ? donorNames(byDonor, last + 0.5) : [] });
}
