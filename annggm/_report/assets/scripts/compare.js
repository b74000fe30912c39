// Two chapters side by side, and the genes and sets that they share or do not share.

const comparable = chapters.filter(({ hasTest }) => hasTest);

// Undefined if there is nothing to compare.
function otherChapter() {
  const others = comparable.filter((chapter) => chapter !== currentChapter());
  if (!currentChapter().hasTest) return undefined;
  return others.find(({ title }) => title === state.get("other")) ?? others[0];
}

// The lists that both have, and the one by which genes pass.
function comparedRules() {
  const rules = currentChapter().lists.filter((list) => otherChapter().lists.includes(list));
  return { rules, rule: rules.includes(state.get("rule")) ? state.get("rule") : rules[0] };
}

// Whether a gene passes in a chapter: by the FDR that the reader typed, or else by the chosen list.
function passingRule() {
  const most = typedFdr("ruleFdr");
  const { rule } = comparedRules();
  if (most !== undefined) return (chapter, gene) => chapter.pvalue("padj", gene) <= most;
  return (chapter, gene) => chapter.lists.includes(rule) && chapter.isOn(rule, gene);
}

// Whether genes that pass have had no room on the page.
const cutsPassing = (chapter) => state.has("ruleFdr") ? chapter.leastFdrLeftOut <= typedFdr("ruleFdr") : chapter.cutsLists;

// Sort genes or sets into lists, by where they passed. Each list's `subject` is the chapter in which its `members` did.
// One that a chapter did not test is no evidence of a difference, so it stands apart.
function splitInTwo(own, other, { itemsOf, passes, isOpposite, isTested, isUnknown }) {
  const passing = (chapter) => itemsOf(chapter).filter((item) => passes(chapter, item));
  const list = (key, name, members, subject = own) => ({ key, name, members, subject, beside: subject === own ? other : own });
  const both = passing(own).filter((item) => passes(other, item));
  const inBoth = `Passed in ${own.title}; also in ${other.title}`;
  const shared = own.signed && other.signed ? [
    list("both", `${inBoth}; the same way`, both.filter((item) => !isOpposite(item))),
    list("opposite", `${inBoth}; in opposite ways`, both.filter(isOpposite)),
  ] : [list("both", inBoth, both)];
  const alone = (key, one, second) => {
    const members = passing(one).filter((item) => !passes(second, item) && !isUnknown(second, item));
    const [tested, untested] = [true, false].map((wanted) => members.filter((item) => isTested(second, item) === wanted));
    return [
      list(key, `Passed in ${one.title}; tested in ${second.title}, but did not pass`, tested, one),
      ...untested.length ? [list(`${key}, untested`, `Passed in ${one.title}; not tested in ${second.title}`, untested, one)] : [],
    ];
  };
  return [...shared, ...alone("this", own, other), ...alone("other", other, own)];
}

const comparedGenes = derived(COMPARED, () => {
  const [own, other] = [currentChapter(), otherChapter()];
  return other ? splitInTwo(own, other, {
    itemsOf: (chapter) => chapter.genes,
    passes: passingRule(),
    isOpposite: (gene) => own.effect(gene) * other.effect(gene) < 0,
    isTested: (chapter, gene) => chapter.tested(gene),
    isUnknown: (chapter, gene) => cutsPassing(chapter) && chapter.leavesOut(gene),
  }) : [];
});

// Every set that passed is on the page, but one that only reaches a typed FDR need not be.
const comparedSets = derived(COMPARED, () => {
  const [own, other] = [currentChapter(), otherChapter()];
  const most = typedFdr("ruleFdr");
  const setIn = (chapter, name) => setsOf(chapter).get(name);
  const mayLack = (chapter) => cutsSets(chapter) && 10 ** -chapter.sets.padj.at(-1) <= most;
  return own.sets && other?.sets ? splitInTwo(own, other, {
    itemsOf: (chapter) => [...setsOf(chapter).keys()],
    passes: (chapter, name) => most === undefined ? setIn(chapter, name)?.passed : setIn(chapter, name)?.fdr <= most,
    isOpposite: (name) => setIn(own, name).way !== setIn(other, name).way,
    isTested: (chapter, name) => setsOf(chapter).has(name) || cutsSets(chapter),
    isUnknown: (chapter, name) => mayLack(chapter) && !setsOf(chapter).has(name),
  }) : [];
});

function drawComparedLists(own) {
  const other = otherChapter();
  if (!other) return;
  const { rules, rule } = comparedRules();
  drawSelect("compare-first", asChoices(comparable), own.title);
  drawSelect("other", asChoices(comparable.filter((chapter) => chapter !== own)), other.title);
  drawSelect("rule", rules.map((name) => [name]), rule);
  drawInput("rule-fdr");
  byId("rule").disabled = state.has("ruleFdr");
  showIf("compare-cut", cutsPassing(own) || cutsPassing(other));
  const columns = (name) => [{ name, value: (list) => list.name }, { name: "Count", value: ({ members }) => members.length, text: asCount }];
  fillTable("compare-table", columns("Genes that"), comparedGenes(), { onChoose: ({ key }) => goToList(key) });
  if (!showIf("compare-sets", comparedSets().length)) return;
  fillTable("compare-sets", columns("Gene sets that"), comparedSets(), { onChoose: ({ key }) => goToSetList(key) });
}

function drawComparedEffects(own) {
  const other = otherChapter();
  if (!other) return;
  const passes = passingRule();
  const colours = { neither: WAYS["did not pass"], "this one": colour(1), "the other": colour(4), both: colour(8) };
  const way = (gene) => {
    if (passes(own, gene)) return passes(other, gene) ? "both" : "this one";
    return passes(other, gene) ? "the other" : "neither";
  };
  const items = own.genes.filter((gene) => own.tested(gene) && other.tested(gene));
  const { left, right } = extentOf(items.map((gene) => own.effect(gene)), []);
  const points = { items, way, colours, label, x: (gene) => own.effect(gene), y: (gene) => other.effect(gene),
    named: items.filter((gene) => way(gene) !== "neither").slice(0, 10), onclick: goToGene };
  scatterGenes("compare-effects", points, { title: own.title, zeroline: true }, { title: other.title, zeroline: true },
    { shapes: items.length ? [dashedLine(left, left, right, right)] : [], file: [`${own.title} against`, other.title] });
}

if (data.overview) {
  view(COMPARED, drawComparedLists);
  plotView("compare", COMPARED, drawComparedEffects);
}
