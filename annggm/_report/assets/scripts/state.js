// The page's one state. It is kept in the address, so that Back works and a view can be sent.
// Controls and clicks only change the state, by go(). Views only draw it. A key that is absent has its default.

const PAUSE = 150; // milliseconds, which plots wait while the reader types
const textViews = [];
const plotViews = [];
let state = new URLSearchParams(location.hash.slice(1));
let typedInto = null;
let isLanding = false; // until the reader scrolls, the page stays on the part that it went to
let timer;

const stateOf = (keys) => JSON.stringify(keys.map((key) => state.get(key)));
const currentChapter = () => chapterNamed(state.get("comparison")) ?? chapters[0];

// `draw` runs at the start, and whenever one of these keys has changed.
function view(keys, draw) {
  textViews.push({ keys, draw, drawnFor: null });
}

// The same for plots, which are slow. They lie in the part of the page that has the id `part`.
function plotView(part, keys, draw) {
  plotViews.push({ part, keys, draw, drawnFor: null });
}

// A function whose result is kept until one of these keys changes.
function derived(keys, compute) {
  let computedFor = null;
  let result;
  return () => {
    if (computedFor !== stateOf(keys)) result = compute();
    computedFor = stateOf(keys);
    return result;
  };
}

const outdated = (views) => views.filter(({ keys, drawnFor }) => drawnFor !== stateOf(keys));

function drawAll(views) {
  for (const each of outdated(views)) {
    each.drawnFor = stateOf(each.keys);
    each.draw(currentChapter());
  }
}

function isInSight({ part }) {
  const { top, bottom } = byId(part).getBoundingClientRect();
  return bottom > 0 && top < innerHeight;
}

// Those in sight at once, and the others one at a time, so that the page answers in between.
function drawPlots() {
  const waiting = outdated(plotViews);
  const inSight = waiting.filter(isInSight);
  drawAll(inSight.length ? inSight : waiting.slice(0, 1));
  if (isLanding) land(); // a plot above may have changed its height
  drawPlotsAfter(0);
}

function drawPlotsAfter(milliseconds) {
  clearTimeout(timer);
  const isBusy = outdated(plotViews).length > 0;
  document.body.ariaBusy = isBusy;
  if (isBusy) timer = setTimeout(drawPlots, milliseconds);
}

// Bring into view the part whose id the key "at" has, or else what the address names. A panel that is in view stays.
function land() {
  const named = ["gene", "search"].some((key) => state.has(key)) ? "gene" : ["set", "module"].find((key) => state.has(key));
  const part = byId(state.get("at") ?? named);
  if (!part) return;
  const { top, height } = part.getBoundingClientRect();
  const isInView = top >= document.querySelector("nav").offsetHeight && top + Math.min(height, 400) <= innerHeight;
  if (!isInView || !part.classList.contains("panel")) part.scrollIntoView();
}

// An entry that has "own" as its state was made by this page. A frame may refuse one, and the page then works without.
function remember(method) {
  try {
    history[method]("own", "", `${location.href.split("#")[0]}#${state}`);
  } catch (error) {
    if (error.name !== "SecurityError") throw error;
  }
}

// Change some keys; null removes one. All that is `typed` into one box in a row is one step back.
function go(changes, typed = null) {
  const before = String(state);
  for (const [key, value] of Object.entries(changes)) {
    if (value === null || value === "") state.delete(key);
    else state.set(key, value);
  }
  if (typed && typed === typedInto) remember("replaceState");
  else if (String(state) !== before) remember("pushState");
  typedInto = typed;
  drawAll(textViews);
  isLanding = Boolean(changes.at);
  if (isLanding) land();
  drawPlotsAfter(typed ? PAUSE : 0);
}

const goToGene = (gene, more = {}) => go({ gene: geneKeys[gene], at: "gene", ...more });

// After Back, a browser may have put other values into the controls, so everything is drawn again. It also puts the
// page where it was. Only an address that is new, as one that was pasted, needs to be landed on.
function followAddress() {
  state = new URLSearchParams(location.hash.slice(1));
  typedInto = null;
  for (const each of textViews) each.drawnFor = null;
  drawAll(textViews);
  if (history.state !== "own") {
    remember("replaceState");
    isLanding = true;
    land();
  }
  drawPlotsAfter(0);
}

// The FDR that the reader has typed, a trifle wider since the page's are rounded; or undefined.
function typedFdr(key) {
  const typed = Number(state.get(key) ?? NaN);
  return typed >= 0 ? typed * (1 + 1e-6) : undefined;
}

// Show a choice of [value, name] pairs. A `value` that is not among them gives the first.
function drawSelect(id, choices, value) {
  const options = choices.map(([own, name = own]) => Object.assign(element("option", name), { value: own }));
  byId(id).replaceChildren(...options);
  byId(id).selectedIndex = Math.max(0, choices.findIndex(([own]) => own === value));
}

function drawInput(id) {
  const input = byId(id);
  const value = state.get(input.dataset.state) ?? "";
  if (input.value !== value) input.value = value; // setting it would move the cursor
}
