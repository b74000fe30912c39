// The tests of each cell type. A row is one gene in one type.

class CellTypes {
  constructor({ types, rows, cells, levels, points, sets }) {
    Object.assign(this, { types, rows, cells, levels, points, sets, type: 0 });
    this.all = range(rows.genes.length);
    this.rowsOfGene = rows.names.map(() => []);
    for (const row of this.all) this.rowsOfGene[rows.genes[row]].push(row);
    this.label = (row) => rows.symbols?.[rows.genes[row]] || rows.names[rows.genes[row]];
    this.way = (row) => wayOf(rows.called[row], rows.signed, rows.effect[row]);
    this.table = this.makeTable();

    fillSelect("type-of-samples", types, (type) => this.chooseRow(type));
    fillSelect("type-of-genes", types, (type) => this.chooseRow(type));
    this.chooseRow = onRows("type-table", (type) => this.showType(type));
    this.drawCounts();
    this.drawCells();
    if (sets) this.drawSets();
  }

  makeTable() {
    const { rows, types } = this;
    const name = (row) => rows.names[rows.genes[row]];
    const nPassed = (row) => this.rowsOfGene[rows.genes[row]].filter((other) => rows.called[other]).length;
    const columns = [
      { name: "Gene", value: this.label },
      rows.symbols && { name: "ID", value: name },
      { name: "Cell type", value: (row) => types[rows.types[row]] },
      { name: rows.effectName, value: (row) => rows.effect[row], text: asNumber },
      { name: "Mean", value: (row) => rows.means[row], text: asNumber },
      { name: "p", value: (row) => 10 ** -rows.pval[row], text: asP },
      { name: "FDR", value: (row) => 10 ** -rows.padj[row], text: asP },
      { name: "Types in which it passed", value: nPassed },
    ].filter(Boolean);
    const filters = [
      ["All genes", () => true],
      ...rows.lists.map(([list, marks]) => [list, (row) => marks[row]]),
      ["Passed in this type alone", (row) => rows.called[row] && nPassed(row) === 1],
    ];
    return new GeneTable({ prefix: "type-", rows: this.all, columns, filters,
      names: (row) => [this.label(row), name(row)], effect: (row) => rows.effect[row],
      within: (row) => rows.types[row] === this.type, onChoose: (row) => this.goTo(row), onList: (listed) => this.drawGenes(listed) });
  }

  showType(type) {
    this.type = type;
    byId("type-of-samples").value = byId("type-of-genes").value = type;
    const points = this.points[type];
    byId("type-pca").hidden = !points;
    if (points) {
      const colouring = { levels: this.levels, groups: points.level.map((level) => this.levels.indexOf(level)) };
      const all = { levels: ["samples"], groups: points.level.map(() => 0) };
      scatterSamples("type-pca", [points.pc1, points.pc2], ["PC1", "PC2"], points.sample, points.flag,
        this.levels.length > COLOURS.length ? all : colouring);
    }
    drawPvalues("type-pvalues", this.rows.histograms[type]);
    this.table.list();
    this.showGene(this.table.listed[0] ?? this.rows.types.indexOf(type));
  }

  drawCounts() {
    const bars = Object.entries(WAYS).slice(1).flatMap(([name, color]) => {
      const counts = this.types.map(() => 0);
      for (const row of this.all) counts[this.rows.types[row]] += this.way(row) === name;
      return counts.some(Boolean) ? [{ type: "bar", orientation: "h", name, x: counts, y: range(counts.length), marker: { color }, hoverinfo: "x" }] : [];
    });
    plot("type-counts", bars, { title: "Genes" }, { ...namedAxis(this.types), autorange: "reversed" },
      { barmode: "stack", height: 110 + 26 * this.types.length, onclick: (point) => this.chooseRow(point.y) });
  }

  drawCells() {
    const { types, samples: names, counts } = this.cells;
    const fits = names.length * 30 < byId("type-cells").clientWidth - 110;
    const squares = { type: "heatmap", z: counts.map((row) => row.map(Math.log1p)), showscale: false, hoverinfo: "text",
      colorscale: [[0, "#FFFFFF"], [1, "#2171B5"]], text: counts, texttemplate: fits ? "%{text}" : "", textfont: { size: 11 },
      hovertext: counts.map((row, i) => row.map((count, j) => `${plain(types[i])}<br>${plain(names[j])}: ${count}`)) };
    plot("type-cells", [squares], { ...namedAxis(names), showticklabels: names.length <= 60 },
      { ...namedAxis(types), autorange: "reversed" }, { height: 130 + 20 * types.length });
  }

  drawGenes(listed) {
    const { rows, types, table } = this;
    const effect = (row) => rows.effect[row];
    const shared = { items: this.all.filter(table.within), way: this.way, label: this.label, onclick: (row) => this.goTo(row),
      marked: table.isPicked ? listed : [], named: listed.filter((row) => table.isPicked || rows.called[row]).slice(0, 10) };
    scatterGenes("type-volcano", { ...shared, x: effect, y: (row) => rows.pval[row] }, { title: rows.effectName }, { title: "Evidence (−log10 p)" });
    scatterGenes("type-ma", { ...shared, x: (row) => rows.means[row], y: effect }, { title: "Mean expression (log2 CPM)" }, { title: rows.effectName, zeroline: true });

    const shown = listed.slice(0, MOST_NAMES).sort((a, b) => effect(b) - effect(a));
    const grid = shown.map((row) => types.map((_, type) => this.rowsOfGene[rows.genes[row]].find((other) => rows.types[other] === type)));
    signedHeatmap("type-heatmap", shown.map(this.label), types, grid.map((line) => line.map((row) => effect(row) ?? null)),
      { title: rows.effectName, passed: (i, j) => rows.called[grid[i][j]], onclick: (i) => this.goTo(shown[i]) });
  }

  showGene(row) {
    const { rows } = this;
    const across = this.rowsOfGene[rows.genes[row]];
    this.table.mark(row);
    byId("type-gene-name").textContent = this.label(row);
    const bars = { type: "bar", orientation: "h", x: across.map((each) => rows.effect[each]), y: range(across.length),
      marker: { color: across.map((each) => WAYS[this.way(each)]) }, hoverinfo: "text", textposition: "none",
      text: across.map((each) => `${asNumber(rows.effect[each])}, FDR ${asP(10 ** -rows.padj[each])}`) };
    plot("type-gene-effects", [bars], { title: rows.effectName, zeroline: true },
      { ...namedAxis(across.map((each) => this.types[rows.types[each]])), autorange: "reversed" }, { height: 100 + 28 * across.length });
  }

  goTo(row) {
    this.showGene(row);
    byId("type-gene").scrollIntoView({ block: "nearest" });
  }

  // List these genes in a type. Without one, it is the first type in which the gene passed.
  find(search, type) {
    const row = this.all.find((each) => this.rows.called[each] && this.label(each) === search);
    this.chooseRow(type ?? this.rows.types[row] ?? 0);
    this.table.show({ search });
    if (this.table.listed.length) this.showGene(this.table.listed[0]);
  }

  drawSets() {
    const { names, scores, called, genes: leading } = this.sets;
    const at = (set, type) => set * this.types.length + type;
    const z = names.map((_, set) => this.types.map((_, type) => scores[at(set, type)]));
    signedHeatmap("type-set-scores", names, this.types, z, { title: "Score (t)", rowLength: isNarrow("type-set-scores") ? 24 : 60,
      passed: (set, type) => called[at(set, type)], onclick: (set, type) => this.find(leading[at(set, type)], type) });
  }
}
