// Which gene sets the table lists, and which one the panel shows. Nothing here draws.

const SET_LISTED = [...COMPARED, "setSearch", "setList", "setFdr"];
const setsByChapter = new Map();

// A Map from names to a chapter's sets. Those that passed, or else the closest, are `isFirst` and have details.
function setsOf(chapter) {
  if (setsByChapter.has(chapter)) return setsByChapter.get(chapter);
  const { sets } = chapter;
  const { names, words } = data.sets;
  const width = sets && sets.leading.length / sets.similar.length;
  const found = Array.from(sets?.sets ?? [], (set, row) => ({
    name: names[set],
    way: { "-1": "down", 0: "", 1: "up" }[sets.signs[row]],
    size: sets.sizes[row],
    fdr: 10 ** -sets.padj[row],
    isFirst: row < sets.similar.length,
    passed: row < sets.similar.length && sets.passed,
    similar: words[sets.similar[row] ?? 0],
    leading: Array.from(sets.leading.subarray(row * width, (row + 1) * width), (word) => words[word]).filter(Boolean),
  }));
  setsByChapter.set(chapter, new Map(found.map((set) => [set.name, set])));
  return setsByChapter.get(chapter);
}

const cutsSets = ({ sets }) => Boolean(sets && sets.sets.length < sets.total);

// A set's `genes`, and a `name` that says if they are only its leading ones. Undefined if the page has none of them.
function setMembers(chapter, name) {
  const all = data.sets.members[data.sets.names.indexOf(name)];
  if (all && chapter.group === null) return { name: SET_PREFIX + name, genes: new Set(all), isWhole: true };
  const { leading, size } = setsOf(chapter).get(name) ?? {};
  if (!leading?.length) return undefined;
  const known = leading.flatMap((gene) => genesOfName().get(gene.toLowerCase()) ?? []);
  return { name: `${leading.length} leading of the ${size} genes of ${name}`, genes: new Set(known) };
}

// The lists that a reader can choose. Each has a `key` for the address, a `name`, and its `sets` in its `subject`.
function setLists(chapter) {
  const all = [...setsOf(chapter).values()];
  const typed = typedFdr("setFdr");
  const isSought = state.has("setSearch") || typed !== undefined;
  const usual = isSought ? all : all.filter(({ isFirst }) => isFirst);
  const list = (key, name, sets) => ({ key, name, sets, subject: chapter });
  const ways = all.some(({ way }) => way) ? [["up", "Up"], ["down", "Down"]] : [];
  const usualName = chapter.sets?.passed ? "Passed" : "Closest";
  return [
    list("", isSought ? "All tested" : usualName, usual),
    ...isSought ? [] : [list("all", "All tested", all)],
    list("distinct", "Without repeats", usual.filter(({ isFirst, similar }) => isFirst && !similar)),
    ...ways.map(([key, name]) => list(key, name, usual.filter(({ way }) => way === key))),
    ...comparedSets().map((each) => ({ ...each, sets: each.members.map((name) => setsOf(each.subject).get(name)) })),
  ];
}

const setListing = derived(SET_LISTED, () => {
  const lists = setLists(currentChapter());
  const list = lists.find(({ key }) => key === state.get("setList")) ?? lists[0];
  const part = state.get("setSearch")?.trim().toLowerCase() ?? "";
  const most = typedFdr("setFdr") ?? Infinity;
  return { lists, list, listed: list.sets.filter(({ name, fdr }) => fdr <= most && name.toLowerCase().includes(part)) };
});

// The one that was chosen, or else the first. This chapter need not have tested it.
const currentSetName = () => state.get("set") ?? setListing().listed[0]?.name;
