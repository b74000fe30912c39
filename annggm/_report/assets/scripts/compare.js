// Two chapters side by side, and the genes that they share or do not share.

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

// As geneLists() has them. A gene that one chapter did not test is no evidence of a difference, so it stands apart.
const comparedLists = derived(COMPARED, () => {
  const [own, other] = [currentChapter(), otherChapter()];
  if (!other) return [];
  const { rule } = comparedRules();
  const passing = (chapter) => chapter.genes.filter((gene) => chapter.lists.includes(rule) && chapter.isOn(rule, gene));
  const list = (key, name, members) => ({ key, name, other, genes: () => members });
  const both = passing(own).filter((gene) => other.isOn(rule, gene));
  const isOpposite = (gene) => own.effect(gene) * other.effect(gene) < 0;
  const inBoth = `Passed in ${own.title} and in ${other.title}`;
  const shared = own.signed && other.signed ? [
    list("both", `${inBoth}, the same way`, both.filter((gene) => !isOpposite(gene))),
    list("opposite", `${inBoth}, in opposite ways`, both.filter(isOpposite)),
  ] : [list("both", inBoth, both)];
  const alone = (key, one, second) => {
    const isUnknown = (gene) => second.cutsLists && second.leavesOut(gene);
    const members = passing(one).filter((gene) => !second.isOn(rule, gene) && !isUnknown(gene));
    return [
      list(key, `Passed in ${one.title}; tested in ${second.title}, but did not pass`, members.filter((gene) => second.tested(gene))),
      list(`${key}, untested`, `Passed in ${one.title}; not tested in ${second.title}`, members.filter((gene) => !second.tested(gene))),
    ];
  };
  return [...shared, ...alone("this", own, other), ...alone("other", other, own)];
});

function drawComparedLists(own) {
  const other = otherChapter();
  if (!other) return;
  const { rules, rule } = comparedRules();
  drawSelect("compare-first", asChoices(comparable), own.title);
  drawSelect("other", asChoices(comparable.filter((chapter) => chapter !== own)), other.title);
  drawSelect("rule", rules.map((name) => [name]), rule);
  showIf("compare-cut", own.cutsLists || other.cutsLists);
  const columns = [{ name: "Genes that", value: ({ name }) => name }, { name: "Count", value: (list) => list.genes().length, text: asCount }];
  const lists = comparedLists().filter((list) => list.genes().length || !list.key.endsWith("untested"));
  fillTable("compare-table", columns, lists, { onChoose: ({ key }) => goToList(key) });
}

function drawComparedEffects(own) {
  const other = otherChapter();
  if (!other) return;
  const { rule } = comparedRules();
  const colours = { neither: WAYS["did not pass"], "this one": colour(1), "the other": colour(4), both: colour(8) };
  const way = (gene) => {
    if (own.isOn(rule, gene)) return other.isOn(rule, gene) ? "both" : "this one";
    return other.isOn(rule, gene) ? "the other" : "neither";
  };
  const items = own.genes.filter((gene) => own.tested(gene) && other.tested(gene));
  const { left, right } = extentOf(items.map((gene) => own.effect(gene)), []);
  const points = { items, way, colours, label, x: (gene) => own.effect(gene), y: (gene) => other.effect(gene),
    named: items.filter((gene) => way(gene) !== "neither").slice(0, 10), onclick: goToGene };
  scatterGenes("compare-effects", points, { title: own.title, zeroline: true }, { title: other.title, zeroline: true },
    { shapes: items.length ? [dashedLine(left, left, right, right)] : [], file: [own.title, "against", other.title] });
}

if (data.overview) {
  view(COMPARED, drawComparedLists);
  plotView("compare", COMPARED, drawComparedEffects);
}
