// Plots of points: genes, samples, and values by group.

const JITTER = 0.2; // of the distance between two groups, to either side
const GOLDEN_RATIO = 0.618; // its multiples spread evenly between whole numbers, however few there are

// Names beside points {x, y, name}, on whichever side is free. A name with no room is left out.
function namesBeside(id, points, extent, obstacles = points) {
  const width = byId(id).clientWidth - 90;
  const height = byId(id).clientHeight - 90;
  const pixel = ({ x, y }) => [width * (x - extent.left) / (extent.right - extent.left || 1),
    height * (y - extent.bottom) / (extent.top - extent.bottom || 1)];
  const overlaps = (a, b) => Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  const taken = obstacles.map(pixel).map(([x, y]) => ({ x, y, halfWidth: 3, halfHeight: 3 }));
  return points.flatMap((point) => {
    const [x, y] = pixel(point);
    const halfWidth = 3.4 * Math.min(point.name.length, 18);
    for (const [xshift, yshift] of [[0, 12], [0, -12], [halfWidth + 8, 0], [-halfWidth - 8, 0], [0, 25], [0, -25]]) {
      const box = { x: x + xshift, y: y + yshift, halfWidth, halfHeight: 6.5 };
      const isInside = box.x - halfWidth > -20 && box.x + halfWidth < width + 20;
      if (!isInside || taken.some((other) => overlaps(box, other))) continue;
      taken.push(box);
      return [{ x: point.x, y: point.y, text: short(point.name, 18), xshift, yshift, showarrow: false,
        font: { size: 11 }, bgcolor: "rgba(255,255,255,0.65)", borderpad: 0 }];
    }
    return [];
  });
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
  const labelled = named.filter(isDrawn).map((item) => ({ x: x(item), y: y(item), name: label(item) }));
  plot(id, traces, xaxis, yaxis,
    { annotations: namesBeside(id, labelled, extent), onclick: (point) => onclick(point.customdata), ...more });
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
  const extent = extentOf(xs, ys);
  const padded = (low, high) => [low - 0.14 * (high - low), high + 0.14 * (high - low)];
  const [left, right] = padded(extent.left, extent.right);
  const [bottom, top] = padded(extent.bottom, extent.top);
  const annotations = namesBeside(id, named.map(place), { left, right, bottom, top });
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

// Values by group, with a bar at each mean and lines between a donor's samples. A block is a set of `samples` with
// their `groups` and `values`, and `isWhole` if those are the samples' own. Several blocks are cell types.
function plotByGroup(id, blocks, title, file) {
  const { factor } = blocks[0].samples;
  const levels = [...new Set(blocks.flatMap(({ samples }) => samples.levels))];
  const stride = levels.length + 1;
  const points = blocks.flatMap(({ samples, groups, values, isWhole }, block) => values.map((y, at) => {
    const donor = isWhole ? samples.donors?.[at] : undefined;
    const level = levels.indexOf(samples.levels[groups[at]]);
    const place = block * stride + level;
    // A donor's samples are moved aside by the same amount, so that the slopes are true.
    const x = place + JITTER * (2 * ((donor ?? at) * GOLDEN_RATIO % 1) - 1);
    const text = plain(`${isWhole ? `${samples.names[at]}, ` : ""}${levels[level]}: ${asNumber(y)}`);
    return { x, y, text, level, place, block, donor };
  })).filter(({ y }) => Number.isFinite(y));

  const joined = splitBy(points.filter(({ donor }) => donor !== undefined), ({ block, donor }) => `${block} ${donor}`)
    .map((own) => own.sort((a, b) => a.place - b.place).map(({ x, y }) => [x, y]));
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
  const across = { ...namedAxis(ticks.map(([, name]) => name)), tickvals: ticks.map(([place]) => place),
    ticklabeloverflow: "allow", title: isOfTypes ? "" : factor, range: [-0.7, blocks.length * stride - 1.3] };
  plot(id, traces, across, { title }, { showlegend: isOfTypes, file });
}
