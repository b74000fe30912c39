// What all plots share: colours, axes and saving; and heat maps.

const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999933", "#882255",
  "#44AA99", "#332288", "#888888", "#AA4499", "#117733", "#DDCC77"];
const SHAPES = ["circle", "diamond", "square"];
const WAYS = { "did not pass": "#C4C4C4", down: "#0072B2", up: "#D55E00", passed: "#E69F00" };
const BLUE_TO_RED = [[0, "#2166AC"], [0.5, "#F7F7F7"], [1, "#B2182B"]];
const MOST_NAMES = 30; // along an axis, or beside points
const MOST_NAMED_COLUMNS = 88; // of a heat map, which then fills a wide page
const NAME_WIDTH = 12; // pixels across a line of text

const colour = (group) => COLOURS[group % COLOURS.length];
const isNarrow = (id) => byId(id).clientWidth < 500;

// On the page a caption says what a plot shows, so a saved one gets a title.
function save(target, format) {
  const { data: traces, layout, clientWidth, clientHeight, dataset } = target;
  const title = { text: plain(dataset.title), font: { size: 13 }, x: 0.01, y: 1, yanchor: "top", pad: { t: 8 } };
  const titled = { ...layout, title, margin: { ...layout.margin, t: layout.margin.t + 44 } };
  Plotly.downloadImage({ data: traces, layout: titled }, { format, filename: dataset.file,
    width: Math.max(clientWidth, 7.5 * dataset.title.length), height: clientHeight + 44, scale: format === "png" ? 3 : 1 });
}

function addSaveButtons(target) {
  const line = Object.assign(element("p", "Save as"), { className: "save" });
  line.append(...["png", "svg"].map((format) => element("button", format.toUpperCase(), () => save(target, format))));
  target.after(line);
}

// A plot whose names need a `minWidth` keeps it on a phone, where it then scrolls sideways.
function resize(id, { height, minWidth = 0 }) {
  const { style, parentElement } = byId(id);
  if (height) style.height = `${height}px`;
  style.minWidth = `${minWidth}px`;
  parentElement.classList.toggle("pans", minWidth > parentElement.clientWidth);
}

// The style sheet can then fit the plot to a sheet of paper.
function makeScalable(target) {
  const layers = target.querySelectorAll(".main-svg");
  const [width, height] = ["width", "height"].map((side) => layers[0].getAttribute(side));
  for (const layer of layers) layer.setAttribute("viewBox", `0 0 ${width} ${height}`);
  target.style.setProperty("--width", `${width}px`);
  target.style.setProperty("--shape", `${width} / ${height}`);
}

// `file` has the words that name it when it is saved. `onclick` gets the point that was clicked.
function plot(id, traces, xaxis, yaxis, { file, onclick, height, minWidth, ...more }) {
  const target = byId(id);
  // A finger that scrolls the page would otherwise zoom the plot under it.
  const fixedrange = matchMedia("(pointer: coarse)").matches;
  const axis = ({ title, ...rest }) =>
    ({ title: { text: plain(title ?? ""), standoff: 6 }, automargin: true, zeroline: false, fixedrange, ...rest });
  const layout = { xaxis: axis(xaxis), yaxis: axis(yaxis), margin: { l: 10, r: 10, t: 28, b: 10 },
    hovermode: "closest", legend: { orientation: "h", y: 1, yanchor: "bottom" },
    font: { family: "system-ui, sans-serif" }, ...more };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["resetScale2d"]] };
  const isNew = !target.dataset.file;
  target.dataset.file = fileName(...file);
  target.dataset.title = file.filter(Boolean).join(", ");
  resize(id, { height, minWidth });
  // react() is quicker, but keeps the size that the plot had.
  const size = `${target.clientWidth} x ${target.clientHeight}`;
  const render = size === target.dataset.size ? Plotly.react : Plotly.newPlot;
  target.dataset.size = size;
  render(target, traces, layout, config);
  if (isNew) addSaveButtons(target);
  makeScalable(target);
  for (const event of ["plotly_click", "plotly_clickannotation", "plotly_afterplot"]) target.removeAllListeners(event);
  target.on("plotly_afterplot", () => makeScalable(target));
  if (onclick) target.on("plotly_click", ({ points }) => onclick(points[0]));
  if (onclick) target.on("plotly_clickannotation", ({ annotation }) => onclick({ customdata: Number(annotation.name) }));
}

const dashedLine = (x0, y0, x1, y1) => ({ type: "line", x0, y0, x1, y1, line: { color: "#666", width: 1, dash: "dash" } });

// Each level's marker. It is the same in every cell type. Of too many levels, only the two that are compared get colours.
function levelMarkers({ levels, factor }) {
  const all = [...new Set([...allSamples.filter((each) => each.factor === factor).flatMap((each) => each.levels), ...levels])];
  if (all.length <= COLOURS.length * SHAPES.length) {
    return levels.map((level) => all.indexOf(level))
      .map((at) => ({ color: colour(at), symbol: SHAPES[Math.floor(at / COLOURS.length)] }));
  }
  const { level: compared, reference } = currentChapter();
  return levels.map((level) => {
    if (level === compared) return { color: WAYS.up };
    return level === reference ? { color: WAYS.down } : { color: WAYS["did not pass"], isOther: true };
  });
}

// The levels, with the chapter's reference before the level that is compared with it. Where factors are crossed, as
// in "female, treated", that holds within each level of the other.
function referenceFirst(levels, { level, reference }) {
  const ordered = [...levels];
  for (const own of levels.filter((each) => level && (each === level || each.endsWith(`, ${level}`)))) {
    const prefix = own.slice(0, own.length - level.length);
    const at = ordered.indexOf(prefix + reference);
    const first = ordered.findIndex((each) => each.startsWith(prefix));
    if (at > ordered.indexOf(own)) ordered.splice(first, 0, ...ordered.splice(at, 1));
  }
  return ordered;
}

// A trace for each group, from a function that gives its members' x, y and so on. The levels without a colour share one.
function byGroup(grouping, groups, trace) {
  const size = groups.length > 200 ? 5 : 9;
  const markers = levelMarkers(grouping);
  const traceOf = (name, { color, symbol }, isMember) => ({ name: plain(name), mode: "markers", hoverinfo: "text",
    marker: { color, symbol, size, opacity: 0.85 }, ...trace(range(groups.length).filter(isMember), color) });
  const own = grouping.levels.flatMap((level, group) =>
    markers[group].isOther ? [] : [traceOf(level, markers[group], (at) => groups[at] === group)]);
  const other = markers.find(({ isOther }) => isOther);
  return other ? [traceOf("others", other, (at) => markers[groups[at]].isOther), ...own] : own;
}

// An axis whose places 0, 1, 2… have these names. Numbers are used, since two rows may share a name.
function namedAxis(names, most = 20) {
  return { tickvals: range(names.length), ticktext: names.map((name) => short(name, most)), showgrid: false,
    ticks: "", ticklabeloverflow: "allow", tickfont: { size: 11 } };
}

// Rows x columns of numbers around zero, with dots on those that `passed`. A square without a number is grey.
function signedHeatmap(id, rows, columns, z, { title, passed, most, onclick, rowLength = 20, cellWidth = 60, above = [], ...more }) {
  const limit = most ?? Math.max(1e-9, ...z.flat().map((value) => Math.abs(value) || 0));
  const text = z.map((row, i) => row.map((value, j) => `${plain(rows[i])}<br>${plain(columns[j])}: ${asNumber(value)}`));
  const colorbar = { thickness: 10, len: 160, lenmode: "pixels", title: { text: title, side: "right" } };
  const squares = { type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false, zmin: -limit, zmax: limit,
    colorscale: BLUE_TO_RED, colorbar };
  const dots = rows.flatMap((_, i) => range(columns.length).filter((j) => passed?.(i, j)).map((j) => [j, i]));
  const marks = { x: dots.map(([j]) => j), y: dots.map(([, i]) => i), mode: "markers", hoverinfo: "skip", showlegend: false,
    marker: { color: "#000", size: 4, line: { color: "#fff", width: 1 } } };
  const grey = { type: "rect", layer: "below", x0: -0.5, x1: columns.length - 0.5, y0: -0.5, y1: rows.length - 0.5,
    fillcolor: WAYS["did not pass"], line: { width: 0 } };

  byId(id).style.maxWidth = `${260 + 6 * rowLength + cellWidth * columns.length}px`;
  const hasNames = columns.length <= MOST_NAMED_COLUMNS;
  const longestRow = Math.min(rowLength, Math.max(...rows.map((name) => name.length)));
  const minWidth = hasNames ? 90 + 6.5 * longestRow + NAME_WIDTH * columns.length : 0;
  const rowHeight = rows.length > MOST_NAMES ? NAME_WIDTH : 17;
  const longest = hasNames ? Math.min(40, Math.max(...columns.map((name) => name.length))) : 0;
  const across = { ...namedAxis(columns, 40), showticklabels: hasNames, tickangle: -90, range: [-0.5, columns.length - 0.5] };
  const down = { ...namedAxis(rows, rowLength), range: [rows.length - 0.5, above.length ? -1.6 : -0.5] };
  plot(id, [squares, marks, ...above], across, down, { height: 90 + 6 * longest + rowHeight * Math.max(rows.length, 6),
    minWidth, shapes: [grey], onclick: onclick && ((point) => onclick(point.y, point.x)), ...more });
}
