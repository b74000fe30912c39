// The table of genes, its controls, and the plots of what it lists.

const PAGE = 15;
const MOST_MARKED = 500;
const MOST_NOTICES = 5;
const MOST_HIDDEN_NAMED = 10;

const goToList = (list) => go({ ...NO_FILTERS, list, search: null, gene: null, at: "gene-list" });

function drawGeneControls(chapter) {
  const { lists, list } = listing();
  drawSelect("filter", lists.map(({ key, name }) => [key, name]), list.key);
  drawSelect("direction", [["", "Both"], ["up", "Up"], ["down", "Down"]], state.get("direction"));
  drawInput("search");
  drawInput("fold");
  showIf("direction-label", chapter.signed);
  showIf("fold-label", chapter.signed);
  byId("fold-name").textContent = chapter.isLog2 ? "Fold change, at least" : "Effect, at least";
  byId("fold").placeholder = chapter.isLog2 ? "2 is twofold" : "In the data's units";
  byId("left-out").textContent = chapter.leftOut
    ? `To keep the page small, it holds only the ${asCount(chapter.genes.length)} strongest genes here. The tables have all.` : "";
}

// Why a gene has no row in a chapter.
function whyNoResult(chapter, gene) {
  if (chapter.leavesOut(gene)) return `${label(gene)} was tested in ${chapter.title}, but is not among its strongest genes.`;
  const cause = chapter.group === null ? "" : ", where it has too few counts";
  return `${label(gene)} was not tested in ${chapter.title}${cause}. That says nothing of whether it changed.`;
}

// For each name that was typed but is not listed, say why.
function drawNotices(chapter) {
  const { hidden, listed } = listing();
  const { absent = [], partial } = searched() ?? {};
  const withoutResult = hidden.filter((gene) => !chapter.has(gene));
  const reasons = [...absent.map(whyAbsent), ...withoutResult.map((gene) => whyNoResult(chapter, gene))];
  const notices = reasons.slice(0, MOST_NOTICES).map((text) => element("p", text));
  if (reasons.length > MOST_NOTICES) {
    const names = [...absent, ...withoutResult.map(label)];
    notices.push(element("p", `Not listed either: ${names.slice(MOST_NOTICES).join(", ")}.`));
  }
  if (absent.length && listed.length && partial.size) notices[0].append(" The names below only hold that word.");
  // Names that only hold the typed word count as sought if nothing else was found.
  const sought = hidden.length || listed.length ? hidden : [...partial ?? []];
  const filteredOut = sought.filter((gene) => chapter.has(gene));
  if (filteredOut.length) {
    const names = filteredOut.slice(0, MOST_HIDDEN_NAMED).map(label).join(", ");
    const more = filteredOut.length > MOST_HIDDEN_NAMED ? " and more" : "";
    const notice = element("p", `The filters hide ${names}${more}. `);
    notice.append(element("button", "Clear the filters", () => go(NO_FILTERS)));
    notices.push(notice);
  }
  byId("absent").replaceChildren(...notices);
}

// What the list holds, in words.
function listName(chapter) {
  const { list } = listing();
  const { search, direction, fold } = Object.fromEntries(state);
  const filters = chapter.signed ? [direction, fold && (chapter.isLog2 ? `${fold}-fold` : `effect ${fold}`)] : [];
  const name = list.other ? `against ${list.other.title} ${list.key}` : list.name;
  return [chapter.title, name, ...filters, search && `search ${search.slice(0, 30)}`];
}

function drawGeneTable(chapter) {
  const { columns, listed } = listing();
  const lastPage = Math.max(1, Math.ceil(listed.length / PAGE));
  const page = Math.min(lastPage, Math.max(1, Math.floor(Number(state.get("page"))) || 1));
  const first = (page - 1) * PAGE;
  const shown = listed.slice(first, first + PAGE);
  const chosen = currentGene();
  fillTable("gene-table", columns, shown, { onChoose: goToGene, isChosen: (gene) => gene === chosen,
    order: state.get("sort"), onSort: (sort) => go({ sort, page: null }) });
  byId("count").textContent = shown.length ? `${first + 1} to ${first + shown.length} of ${asCount(listed.length)}` : "No gene is listed.";
  Object.assign(byId("previous"), { disabled: page === 1, onclick: () => go({ page: page - 1 }) });
  Object.assign(byId("next"), { disabled: page === lastPage, onclick: () => go({ page: page + 1 }) });
  Object.assign(byId("download"),
    { disabled: !shown.length, onclick: () => downloadTable(columns, listed, fileName(...listName(chapter))) });
}

// A volcano's height. Where many p-values are at the floor of the permutations, the chapter has scores for it.
function evidenceOf(chapter) {
  if (chapter.columns.score) return { y: (gene) => Math.abs(chapter.value("score", gene)), title: "Evidence (|t|)" };
  return { y: (gene) => chapter.value("pval", gene), title: "Evidence (−log10 p)" };
}

function drawEffects(chapter) {
  if (!showIf("gene-plots", chapter.columns.pval)) return;
  const hasMeans = showIf("ma-figure", chapter.samples.values);
  const { listed, list } = listing();
  const isPicked = Boolean(searched() || list.key) && listed.length <= MOST_MARKED;
  const shared = { items: chapter.genes, way: (gene) => chapter.way(gene), label, onclick: goToGene,
    marked: isPicked ? listed : [], named: listed.filter((gene) => isPicked || chapter.called(gene)).slice(0, 10) };
  const effect = (gene) => chapter.effect(gene);
  const { y, title } = evidenceOf(chapter);
  scatterGenes("volcano", { ...shared, x: effect, y }, { title: chapter.effectName }, { title }, { file: [chapter.title, "volcano"] });
  if (!hasMeans) return;
  scatterGenes("ma", { ...shared, x: (gene) => chapter.samples.mean(gene), y: effect },
    { title: "Mean expression" }, { title: chapter.effectName, zeroline: true }, { file: [chapter.title, "MA plot"] });
}

function standardScores(values) {
  const known = values.filter(Number.isFinite);
  const mean = known.reduce((sum, value) => sum + value, 0) / known.length;
  const sd = Math.sqrt(known.reduce((sum, value) => sum + (value - mean) ** 2, 0) / known.length);
  return values.map((value) => Number.isFinite(value) ? (value - mean) / (sd || 1) : null);
}

function drawHeatmap(chapter) {
  const { samples } = chapter;
  const isDown = (gene) => Boolean(chapter.signed && chapter.effect(gene) < 0);
  const shown = listing().listed.filter((gene) => samples.has(gene)).slice(0, MOST_NAMES).sort((a, b) => isDown(a) - isDown(b));
  if (!showIf("heatmap-figure", shown.length && !samples.areCells)) return;
  const { whole, groups } = samples.values;
  byId("heatmap-note").textContent = whole ? "" : "Each group's values are sorted, since the page cannot hold every sample.";
  const columns = whole ? samples.names : groups.map((group) => samples.levels[group]);
  signedHeatmap("heatmap", shown.map(label), columns, shown.map((gene) => standardScores(samples.valuesOf(gene))),
    { title: "SD", most: 2.5, above: groupStrip(samples, groups, -0.7, 0.8), barmode: "overlay",
      file: [...listName(chapter), "heat map"], onclick: (row) => row in shown && goToGene(shown[row]) });
}

if (genes.names.length) {
  view(LISTED, drawGeneControls);
  view(LISTED, drawNotices);
  view([...LISTED, "page", "gene"], drawGeneTable);
  plotView("gene-plots", LISTED, drawEffects);
  plotView("heatmap", LISTED, drawHeatmap);
}
