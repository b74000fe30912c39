// The page's data. A gene is its place in one list, which all chapters share. A chapter is one comparison in one group.

const ARRAYS = { int8: Int8Array, uint8: Uint8Array, int16: Int16Array, uint16: Uint16Array, int32: Int32Array,
  float32: Float32Array };
const NO_VALUE = 255;

function unpack(_, value) {
  if (!Object.hasOwn(ARRAYS, value?.kind)) return value;
  const letters = atob(value.data);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < letters.length; at++) bytes[at] = letters.charCodeAt(at);
  return new ARRAYS[value.kind](bytes.buffer);
}

const data = JSON.parse(byId("data").textContent, unpack);
const { genes } = data;
const { modules } = genes;
const label = (gene) => genes.symbols?.[gene] || genes.names[gene];

// The address names a gene, so that it still holds when the report is written again. A repeated name gets a number.
const geneOfKey = new Map();
const geneKeys = genes.names.map((name, gene) => {
  const key = geneOfKey.has(name) ? `${name} (${gene})` : name;
  geneOfKey.set(key, gene);
  return key;
});

// For each of the page's genes, its place among `some`, or -1.
function placesOf(some) {
  const places = new Int32Array(genes.names.length).fill(-1);
  some.forEach((gene, at) => places[gene] = at);
  return places;
}

// One row of what packing.packed_rows made.
function unpackRow({ low, step, codes }, row, width) {
  const own = codes.subarray(row * width, (row + 1) * width);
  return Array.from(own, (code) => code === NO_VALUE ? NaN : low[row] + step[row] * code);
}

// The samples of the study, or of one cell type.
class Samples {
  constructor(stored, number) {
    Object.assign(this, stored, { number });
    this.rows = placesOf(this.values?.genes ?? []);
  }

  has(gene) {
    return this.rows[gene] >= 0;
  }

  mean(gene) {
    return this.values?.means[this.rows[gene]] ?? NaN;
  }

  valuesOf(gene) {
    return unpackRow(this.values, this.rows[gene], this.values.groups.length);
  }
}

const allSamples = data.samples.map((stored, number) => new Samples(stored, number));
const [testedSamples, adjustedSamples] = allSamples.filter((samples) => samples.group === null);
const typeSamples = allSamples.filter((samples) => samples.group !== null);

class Chapter {
  constructor(stored, number) {
    Object.assign(this, stored, { number });
    this.hasTest = "effectName" in stored;
    this.hasDrivers = "driverScore" in this.columns;
    // The strongest come first. A report of a network alone has one chapter, without results.
    this.genes = this.hasTest || this.hasDrivers ? [...stored.genes] : range(genes.names.length);
    this.rows = placesOf(this.genes);
    this.testedSamples = allSamples.find((samples) => samples.group === this.group);
  }

  // With the values that the reader has chosen.
  get samples() {
    return (this.group === null && state.get("values") === "adjusted" && adjustedSamples) || this.testedSamples;
  }

  has(gene) {
    return this.rows[gene] >= 0;
  }

  // Whether the gene has a result for which the page had no room.
  leavesOut(gene) {
    return Boolean(this.leftOut && (this.leftOut[gene >> 3] >> (gene & 7)) & 1);
  }

  tested(gene) {
    return this.leavesOut(gene) || !Number.isNaN(this.value("pval", gene));
  }

  value(column, gene) {
    return this.columns[column]?.[this.rows[gene]] ?? NaN;
  }

  // P-values are stored as -log10.
  pvalue(column, gene) {
    return 10 ** -this.value(column, gene);
  }

  effect(gene) {
    return this.value("effect", gene);
  }

  // The first list is the one that was called.
  isOn(list, gene) {
    return this.has(gene) && Boolean((this.marks[this.rows[gene]] >> this.lists.indexOf(list)) & 1);
  }

  called(gene) {
    return this.hasTest && this.isOn(this.lists[0], gene);
  }

  get driverList() {
    return this.hasDrivers ? this.lists.at(-1) : null;
  }

  // A key of WAYS.
  way(gene) {
    if (!this.called(gene)) return "did not pass";
    if (!this.signed) return "passed";
    return this.effect(gene) < 0 ? "down" : "up";
  }
}

const chapters = data.chapters.map((stored, number) => new Chapter(stored, number));
const chapterNamed = (title) => chapters.find((chapter) => chapter.title === title);
