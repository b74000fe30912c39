// The table of genes, its controls, and the plots of what it lists.

const MOST_MARKED = 500;
const MOST_NOTICES = 5;
const MOST_HIDDEN_NAMED = 10;
const MEANINGS = {
  FDR: "FDR is the share of false calls to expect in a list that ends with this gene.",
  Mean: "Mean is its average value over all samples.",
  "DC p": "DC p tests whether it moved otherwise than its neighbours predict.",
};

const goToList = (list) => go({ ...NO_FILTERS, list, search: null, gene: null, at: "gene-list" });

function drawGeneControls() {
  const { lists, list, columns } = listing();
  const chapter = list.subject;
  drawSelect("filter", lists.map(({ key, name }) => [key, name]), list.key);
  drawSelect("direction", [["", "Both"], ["up", "Up"], ["down", "Down"]], state.get("direction"));
  drawInput("search");
  drawInput("fold");
  drawInput("fdr");
  showIf("fdr-label", chapter.hasTest);
  byId("list-note").textContent = list.beside ? `${list.name}. The filters apply to ${chapter.title}.` : list.key.startsWith(SET_PREFIX) ? list.name : "";
  byId("meanings").textContent = columns.map(({ name }) => MEANINGS[name]).filter(Boolean).join(" ");
  showIf("direction-label", chapter.signed);
  showIf("fold-label", chapter.signed);
  byId("fold-name").textContent = chapter.isLog2 ? "Fold change, at least" : "Effect, at least";
  byId("fold").placeholder = chapter.isLog2 ? "2 is twofold" : "In its units";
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
function drawNotices() {
  const { hidden, listed, list } = listing();
  const chapter = list.subject;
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
function listName() {
  const { name, subject, beside } = listing().list;
  const { search, direction, fold, fdr } = Object.fromEntries(state);
  const filters = subject.signed ? [direction, fold && (subject.isLog2 ? `${fold}-fold` : `effect ${fold}`)] : [];
  return [...beside ? name.split("; ") : [subject.title, name], ...filters, fdr && `FDR ${fdr}`, search && `search ${search.slice(0, 30)}`];
}

function drawGeneTable() {
  const { columns, listed } = listing();
  const chosen = currentGene();
  fillTable("gene-table", columns, pageOf("", "page", listed, "No gene is listed."), { onChoose: goToGene,
    isChosen: (gene) => gene === chosen, order: state.get("sort"), onSort: (sort) => go({ sort, page: null }) });
  offerDownload("download", columns, listed, listName());
}

// A volcano's height. Where many p-values are at the floor of the permutations, the chapter has scores for it.
function evidenceOf(chapter) {
  if (chapter.columns.score) return { y: (gene) => Math.abs(chapter.value("score", gene)), title: "Evidence (|t|)" };
  return { y: (gene) => chapter.value("pval", gene), title: "Evidence (−log10 p)" };
}

function drawEffects(chapter) {
  if (!showIf("gene-plots", chapter.columns.pval)) return;
  const hasMeans = showIf("ma-figure", chapter.testedSamples.values);
  const { listed, list } = listing();
  const isPicked = Boolean(searched() || list.key) && listed.length <= MOST_MARKED;
  const shared = { items: chapter.genes, way: (gene) => chapter.way(gene), label, onclick: goToGene,
    marked: isPicked ? listed : [], named: listed.filter((gene) => isPicked || chapter.called(gene)).slice(0, 10) };
  const effect = (gene) => chapter.effect(gene);
  const { y, title } = evidenceOf(chapter);
  scatterGenes("volcano", { ...shared, x: effect, y }, { title: chapter.effectName }, { title }, { file: [chapter.title, "volcano"] });
  if (!hasMeans) return;
  scatterGenes("ma", { ...shared, x: (gene) => chapter.testedSamples.mean(gene), y: effect },
    { title: "Mean expression" }, { title: chapter.effectName, zeroline: true }, { file: [chapter.title, "MA plot"] });
}

function standardScores(values) {
  const known = values.filter(Number.isFinite);
  const mean = known.reduce((sum, value) => sum + value, 0) / known.length;
  const sd = Math.sqrt(known.reduce((sum, value) => sum + (value - mean) ** 2, 0) / known.length);
  return values.map((value) => Number.isFinite(value) ? (value - mean) / (sd || 1) : null);
}

function drawHeatmap() {
  const { listed, list: { subject } } = listing();
  const { samples } = subject;
  const isDown = (gene) => Boolean(subject.signed && subject.effect(gene) < 0);
  const shown = listed.filter((gene) => samples.has(gene)).slice(0, MOST_NAMES).sort((a, b) => isDown(a) - isDown(b));
  if (!showIf("heatmap-figure", shown.length && !samples.areCells)) return;
  const { whole, groups } = samples.values;
  byId("heatmap-note").textContent = [
    selection(shown.length, listed.length, "gene"),
    samples.group !== null && `The samples are those of ${samples.group}.`,
    samples.adjustment && `The values are ${samples.adjustment}.`,
    whole ? selection(groups.length, samples.total, "sample") : "Each group's values are sorted, since the page cannot hold every sample.",
  ].filter(Boolean).join(" ");
  const levels = referenceFirst(samples.levels, subject);
  const rank = (at) => levels.indexOf(samples.levels[groups[at]]);
  const order = range(groups.length).sort((a, b) => rank(a) - rank(b));
  const inOrder = (values) => order.map((at) => values[at]);
  const columns = inOrder(whole ? samples.names : groups.map((group) => samples.levels[group]));
  signedHeatmap("heatmap", shown.map(label), columns, shown.map((gene) => inOrder(standardScores(samples.valuesOf(gene)))),
    { title: "SD", most: 2.5, above: groupStrip(samples, inOrder(groups), -0.7, 0.8), barmode: "overlay",
      file: [...listName(), samples.adjustment, "heat map"], onclick: (row) => row in shown && goToGene(shown[row]) });
}

if (genes.names.length) {
  view(LISTED, drawGeneControls);
  view(LISTED, drawNotices);
  view([...LISTED, "page", "gene"], drawGeneTable);
  plotView("gene-plots", LISTED, drawEffects);
  plotView("heatmap", [...LISTED, "values"], drawHeatmap);
}
