// Which genes the table lists, and which one the panel shows. Nothing here draws.

const COMPARED = ["comparison", "other", "rule"];
const LISTED = [...COMPARED, "list", "search", "direction", "fold", "sort"];
const NO_FILTERS = { list: null, direction: null, fold: null, page: null };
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
const searched = derived(["search"], () => {
  const typed = state.get("search")?.trim() ?? "";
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
});

// The lists that a reader can choose. Each has a `key` for the address, a `name`, and a function for its `genes`.
function geneLists(chapter) {
  const list = (name, isOn) => ({ key: name, name, genes: () => chapter.genes.filter(isOn) });
  const chosen = state.get("list");
  const members = chosen?.startsWith(SET_PREFIX) && setMembers(chapter, chosen.slice(SET_PREFIX.length));
  return [
    { ...list("All genes", () => true), key: "" },
    ...chapter.lists.map((name) => list(name, (gene) => chapter.isOn(name, gene))),
    ...members ? [list(chosen, (gene) => members.has(gene))] : [],
    ...comparedLists(),
    ...(modules?.names ?? []).map((name, code) => list(`Module ${name}`, (gene) => modules.codes[gene] === code)),
  ];
}

// The least size of an effect. Where effects are in log2, the reader types a plain fold change.
function leastEffect(chapter) {
  const typed = Math.abs(Number(state.get("fold"))) || 0;
  return chapter.isLog2 && typed ? Math.abs(Math.log2(typed)) : typed;
}

function filtered(chapter, list) {
  if (!chapter.signed) return list.genes();
  const sign = { up: 1, down: -1 }[state.get("direction")];
  const least = leastEffect(chapter);
  const goesThatWay = (gene) => !sign || sign * chapter.effect(gene) > 0;
  const goesFarEnough = (gene) => !least || Math.abs(chapter.effect(gene)) >= least;
  return list.genes().filter((gene) => goesThatWay(gene) && goesFarEnough(gene));
}

// A column has a `name`, a `value` for a gene, and perhaps its `text`. A phone leaves out the `minor` ones.
function geneColumns(chapter, list) {
  const numbers = (name, value) => ({ name, value, text: asNumber });
  const pvalues = (name, of, column) => column in of.columns && { name, value: (gene) => of.pvalue(column, gene), text: asP };
  const minor = (column) => column && { ...column, minor: true };
  const ofDrivers = chapter.otherComparison ? ` (${chapter.otherComparison})` : "";
  const driverScore = numbers(`Driver score${ofDrivers}`, (gene) => chapter.value("driverScore", gene));
  const { other } = list;
  return [
    { name: "Gene", value: label },
    chapter.hasTest && numbers(chapter.effectName, (gene) => chapter.effect(gene)),
    pvalues("FDR", chapter, "padj"),
    minor(other && numbers(`${other.effectName} in ${other.title}`, (gene) => other.effect(gene))),
    minor(other && pvalues(`FDR in ${other.title}`, other, "padj")),
    minor(pvalues("p", chapter, "pval")),
    minor(chapter.hasTest && chapter.samples.values && numbers("Mean", (gene) => chapter.samples.mean(gene))),
    chapter.hasDrivers && (chapter.hasTest ? minor(driverScore) : driverScore),
    minor(chapter.hasDrivers && { name: `Driver${ofDrivers}`, value: (gene) => chapter.isOn(chapter.driverList, gene) ? "yes" : "" }),
    minor(neighbors && pvalues("DC p", chapter, "dcPval")),
    minor(neighbors && { name: "Edges", value: (gene) => neighbors.counts[gene] }),
    minor(modules && numbers("Module", (gene) => Number(modules.names[modules.codes[gene]]))),
    minor(genes.symbols && { name: "ID", value: (gene) => genes.names[gene] }),
  ].filter(Boolean);
}

// The state's "sort" is a column's name after "+" or "-". Blanks come last either way.
function sorted(listed, columns) {
  const order = state.get("sort");
  const column = columns.find(({ name }) => name === order?.slice(1));
  if (!column) return listed;
  const sign = order.startsWith("-") ? -1 : 1;
  const entries = listed.map((gene) => ({ gene, value: column.value(gene) }));
  const isBlank = ({ value }) => Number.isNaN(value) || value === "";
  entries.sort((a, b) => isBlank(a) - isBlank(b) || sign * ((a.value > b.value) - (a.value < b.value)));
  return entries.map(({ gene }) => gene);
}

const listing = derived(LISTED, () => {
  const chapter = currentChapter();
  const lists = geneLists(chapter);
  const list = lists.find(({ key }) => key === state.get("list")) ?? lists[0];
  const columns = geneColumns(chapter, list);
  const passing = sorted(filtered(chapter, list), columns);
  const found = searched();
  if (!found) return { lists, list, columns, listed: passing, hidden: [] };
  const exact = new Set(found.exact);
  const shown = passing.filter((gene) => exact.has(gene));
  const similar = passing.filter((gene) => found.partial.has(gene) && !exact.has(gene));
  return { lists, list, columns, listed: [...shown, ...similar], hidden: found.exact.filter((gene) => !shown.includes(gene)) };
});

// The one that was chosen; else the one that was looked for; else the first. A name that only holds the typed word
// is another gene, and never opens by itself.
function currentGene() {
  const chapter = currentChapter();
  if (geneOfKey.has(state.get("gene"))) return geneOfKey.get(state.get("gene"));
  if (searched()) return searched().exact[0];
  if (chapter.driversLead && !state.get("list")) return strongestDrivers(chapter)[0];
  return listing().listed[0];
}
