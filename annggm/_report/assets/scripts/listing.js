// Which genes the table lists, and which one the panel shows. Nothing here draws.

const COMPARED = ["comparison", "other", "rule", "ruleFdr"];
const LISTED = [...COMPARED, "list", "search", "direction", "fold", "fdr", "sort"];
const NO_FILTERS = { list: null, direction: null, fold: null, fdr: null, page: null };
const SET_PREFIX = "Set: ";

const namesOfGene = derived([], () => range(genes.names.length).map((gene) => {
  const names = [genes.symbols?.[gene], genes.names[gene]].filter(Boolean).map((name) => name.toLowerCase());
  // An array's probe may stand for several genes.
  return names.flatMap((name) => name.includes("///") ? [name, ...name.split(/\s*\/\/\/\s*/)] : [name]);
}));

const genesOfName = derived([], () => {
  const pairs = namesOfGene().flatMap((names, gene) => [...new Set(names)].map((name) => [name, gene]));
  return collected(pairs);
});

const untestedNames = derived([], () => data.untested.map(({ names }) => new Set(names.toLowerCase().split("\n"))));

function whyAbsent(word) {
  const group = untestedNames().findIndex((names) => names.has(word.toLowerCase()));
  const reason = group < 0 ? "no gene here has that name" : data.untested[group].reason;
  return `${word} is not among the tested genes: ${reason}.`;
}

// The genes that have one of the typed names, and the names that none has. A lone word also finds names that hold it.
function searchFor(text) {
  const typed = text?.trim() ?? "";
  if (!typed) return null;
  const named = (word) => genesOfName().get(word.toLowerCase()) ?? [];
  const words = named(typed).length ? [typed] : [...new Set(typed.split(/[\s,;]+/).filter(Boolean))];
  const part = words.length === 1 ? words[0].toLowerCase() : null;
  const holdsPart = (gene) => namesOfGene()[gene].some((name) => name.includes(part));
  // Of the fly's dl and Dl, the one that was typed comes first.
  const isAsTyped = (gene) => words.includes(label(gene));
  return {
    exact: [...new Set(words.flatMap(named))].sort((a, b) => isAsTyped(b) - isAsTyped(a)),
    partial: new Set(part ? range(genes.names.length).filter(holdsPart) : []),
    absent: words.filter((word) => !named(word).length),
  };
}

const searched = derived(["search"], () => searchFor(state.get("search")));

// The lists that a reader can choose. Each has a `key` for the address, a `name`, and a function for its `genes`.
// Filters and columns are of its `subject`, the chapter in which those genes passed.
function geneLists(chapter) {
  const list = (name, isOn) => ({ key: name, name, subject: chapter, genes: () => chapter.genes.filter(isOn) });
  const chosen = state.get("list");
  const members = chosen?.startsWith(SET_PREFIX) && setMembers(chapter, chosen.slice(SET_PREFIX.length));
  return [
    { ...list("All genes", () => true), key: "" },
    ...chapter.lists.map((name) => list(name, (gene) => chapter.isOn(name, gene))),
    ...members ? [{ ...list(members.name, (gene) => members.genes.has(gene)), key: chosen }] : [],
    ...comparedGenes().map((each) => ({ ...each, genes: () => each.members })),
    ...(modules?.names ?? []).map((name, code) => list(`Module ${name}`, (gene) => modules.codes[gene] === code)),
  ];
}

// The least size of an effect. Where effects are in log2, the reader types a plain fold change.
function leastEffect(chapter) {
  const typed = Math.abs(Number(state.get("fold"))) || 0;
  return chapter.isLog2 && typed ? Math.abs(Math.log2(typed)) : typed;
}

function filtered(list) {
  const { subject } = list;
  const sign = subject.signed && { up: 1, down: -1 }[state.get("direction")];
  const least = subject.signed && leastEffect(subject);
  const most = subject.hasTest ? typedFdr("fdr") : undefined;
  const goesThatWay = (gene) => !sign || sign * subject.effect(gene) > 0;
  const goesFarEnough = (gene) => !least || Math.abs(subject.effect(gene)) >= least;
  const isSureEnough = (gene) => most === undefined || subject.pvalue("padj", gene) <= most;
  return list.genes().filter((gene) => goesThatWay(gene) && goesFarEnough(gene) && isSureEnough(gene));
}

function intervalColumn(chapter, where) {
  const value = (gene) => [-1, 1].map((side) => chapter.effect(gene) + side * chapter.value("margin", gene));
  const text = ([low, high]) => low === -Infinity ? "no bounds" : asNumber(low) && `${asNumber(low)} to ${asNumber(high)}`;
  return { name: `95% interval${where}`, value, text, parts: [`95% from${where}`, `95% to${where}`] };
}

// Where a second chapter stands `beside` the first, each column of results says whose it is.
function geneColumns(chapter, beside) {
  const where = (of) => beside ? ` in ${of.title}` : "";
  const effects = (of) => of.hasTest && numbers(of.effectName + where(of), (gene) => of.effect(gene));
  const pvalues = (name, of, column) =>
    column in of.columns && { name: name + where(of), value: (gene) => of.pvalue(column, gene), text: asP };
  const ofDrivers = chapter.otherComparison ? ` (${chapter.otherComparison})` : "";
  const driverScore = numbers(`Driver score${ofDrivers}`, (gene) => chapter.value("driverScore", gene));
  const samples = chapter.testedSamples;
  const details = beside ? [effects(beside), pvalues("FDR", beside, "padj")] : [
    pvalues("p", chapter, "pval"),
    chapter.hasTest && samples.values && numbers("Mean", (gene) => samples.mean(gene)),
    chapter.hasDrivers && chapter.hasTest && driverScore,
    chapter.hasDrivers && { name: `Driver${ofDrivers}`, value: (gene) => chapter.isOn(chapter.driverList, gene) ? "yes" : "" },
    data.links.some(({ title }) => title.startsWith("Edges")) && pvalues("DC p", chapter, "dcPval"),
    ...data.links.map(({ title, counts }) => ({ name: title, value: (gene) => counts[gene] })),
  ];
  return [
    { name: "Gene", value: label },
    effects(chapter),
    minor(chapter.columns.margin && intervalColumn(chapter, where(chapter))),
    pvalues("FDR", chapter, "padj"),
    chapter.hasDrivers && !chapter.hasTest && driverScore,
    ...details.map(minor),
    minor(modules && numbers("Module", (gene) => Number(modules.names[modules.codes[gene]]))),
    minor(genes.symbols && { name: "ID", value: (gene) => genes.names[gene] }),
  ].filter(Boolean);
}

const listing = derived(LISTED, () => {
  const chapter = currentChapter();
  const lists = geneLists(chapter);
  const list = lists.find(({ key }) => key === state.get("list")) ?? lists[0];
  const columns = geneColumns(list.subject, list.beside);
  const passing = sorted(filtered(list), columns, state.get("sort"));
  const found = searched();
  if (!found) return { lists, list, columns, listed: passing, hidden: [] };
  const exact = new Set(found.exact);
  const shown = passing.filter((gene) => exact.has(gene));
  const similar = passing.filter((gene) => found.partial.has(gene) && !exact.has(gene));
  return { lists, list, columns, listed: [...shown, ...similar], hidden: found.exact.filter((gene) => !shown.includes(gene)) };
});

// The one that the address has, by any of its names; else the one that was looked for; else the first. A name that only
// holds the typed word is another gene, and never opens by itself.
function currentGene() {
  const chapter = currentChapter();
  if (state.has("gene")) return geneOfKey.get(state.get("gene")) ?? searchFor(state.get("gene"))?.exact[0];
  if (searched()) return searched().exact[0];
  if (chapter.driversLead && !state.get("list")) return strongestDrivers(chapter)[0];
  return listing().listed[0];
}
