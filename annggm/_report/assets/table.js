// A table of genes that can be searched, filtered, sorted and downloaded.

const PAGE = 15;

// A spreadsheet would run text that starts like a formula, so that gets an apostrophe in front.
function csvCell(value) {
  if (typeof value === "number") return Number.isFinite(value) ? String(Number(value.toPrecision(5))) : "";
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

class GeneTable {
  // `rows` are the numbers from 0, in their first order. A column has a `name`, a `value` for a row, and perhaps its `text`.
  // A filter is a name and a test of a row. `names` gives all that a row is called, and `within` limits every list.
  constructor({ prefix, rows, columns, filters, names, effect, within = () => true, onChoose, onList }) {
    Object.assign(this, { prefix, columns, filters, effect, within, onChoose, onList });
    this.sorted = rows;
    this.names = range(rows.length).map((row) => names(row).filter(Boolean).flatMap((name) => {
      const whole = name.toLowerCase();
      return whole.includes("///") ? [whole, ...whole.split(/\s*\/\/\/\s*/)] : [whole];
    }));
    this.part("gene-table").tHead.rows[0].append(...columns.map((column) => {
      const head = element("th", "", () => this.sortBy(column, head));
      head.append(element("button", column.name));
      return head;
    }));
    fillSelect(`${prefix}filter`, filters.map(([name]) => name), () => this.list());
    for (const control of ["search", "direction", "fold"].map((name) => this.part(name)).filter(Boolean)) {
      control.oninput = () => this.list();
    }
    this.part("search").onkeydown = ({ key }) => {
      if (key === "Enter" && this.listed.length) onChoose(this.listed[0]);
    };
    this.part("previous").onclick = () => this.turnPage(-1);
    this.part("next").onclick = () => this.turnPage(1);
    this.part("download").onclick = () => this.download();
  }

  part(name) {
    return byId(this.prefix + name);
  }

  // One word finds every name that holds it. Several are a list of genes, each of which must match in full.
  search(rows) {
    const typed = this.part("search").value.trim();
    const query = typed.toLowerCase();
    const words = typed.split(/[\s,;]+/).filter(Boolean);
    const isExact = (row) => this.names[row].includes(query);
    this.part("absent").textContent = "";
    if (!words.length) return rows;
    if (/[\s,;]/.test(query) && !this.sorted.some(isExact)) {
      const wanted = new Set(words.map((word) => word.toLowerCase()));
      const known = new Set(this.sorted.filter(this.within).flatMap((row) => this.names[row]));
      const absent = words.filter((word) => !known.has(word.toLowerCase()));
      if (absent.length) this.part("absent").textContent = `Not among the genes analysed: ${absent.join(", ")}.`;
      return rows.filter((row) => this.names[row].some((name) => wanted.has(name)));
    }
    const found = rows.filter((row) => this.names[row].some((name) => name.includes(query)));
    return [...found.filter(isExact), ...found.filter((row) => !isExact(row))];
  }

  list() {
    const [, passes] = this.filters[this.part("filter").value];
    const direction = Number(this.part("direction")?.value ?? 0);
    const least = Math.abs(Number(this.part("fold")?.value ?? 0));
    const goesFarEnough = (row) => !least || Math.abs(this.effect(row)) >= least;
    const goesThatWay = (row) => !direction || direction * this.effect(row) > 0;
    const rows = this.sorted.filter((row) => this.within(row) && passes(row) && goesThatWay(row) && goesFarEnough(row));
    this.listed = this.search(rows);
    this.page = 0;
    this.turnPage(0);
    // Plots are slower than typing, so they wait for a pause.
    clearTimeout(this.pause);
    this.pause = setTimeout(() => this.onList(this.listed), 150);
  }

  // Whether the list is a few genes that the reader picked, which are worth marking in a plot.
  get isPicked() {
    const isNarrowed = this.part("search").value.trim() || this.part("filter").value > 0;
    return Boolean(isNarrowed) && this.listed.length <= 500;
  }

  // List these rows alone: those of the filter with this name, or those that a search finds.
  show({ filter, search = "" }) {
    this.part("filter").value = Math.max(0, this.filters.findIndex(([name]) => name === filter));
    this.part("search").value = search;
    for (const control of [this.part("direction"), this.part("fold")].filter(Boolean)) control.value = 0;
    this.list();
    this.part("search").closest(".columns").scrollIntoView();
  }

  turnPage(step) {
    this.page += step;
    const first = this.page * PAGE;
    const shown = this.listed.slice(first, first + PAGE);
    this.part("gene-table").tBodies[0].replaceChildren(...shown.map((row) => {
      const line = Object.assign(element("tr", "", () => this.onChoose(row)), { tabIndex: 0 });
      line.append(...this.columns.map(({ value, text = String }) => element("td", text(value(row)))));
      line.dataset.row = row;
      return line;
    }));
    this.mark(this.chosen);
    this.part("count").textContent = shown.length
      ? `${first + 1} to ${first + shown.length} of ${asCount(this.listed.length)}` : "No gene matches.";
    this.part("previous").disabled = !first;
    this.part("next").disabled = first + PAGE >= this.listed.length;
    this.part("download").disabled = !shown.length;
  }

  mark(row) {
    this.chosen = row;
    for (const line of this.part("gene-table").tBodies[0].rows) {
      line.classList.toggle("chosen", Number(line.dataset.row) === row);
    }
  }

  sortBy(column, head) {
    const sign = head.ariaSort === "ascending" ? -1 : 1;
    const values = range(this.sorted.length).map(column.value);
    const isBlank = (row) => Number.isNaN(values[row]) || values[row] === "";
    for (const other of head.parentNode.children) other.ariaSort = null;
    head.ariaSort = sign > 0 ? "ascending" : "descending";
    this.sorted = range(values.length).sort((a, b) =>
      isBlank(a) - isBlank(b) || sign * ((values[a] > values[b]) - (values[a] < values[b])));
    this.list();
  }

  download() {
    const lines = this.listed.map((row) => this.columns.map(({ value }) => value(row)));
    const text = [this.columns.map(({ name }) => name), ...lines].map((cells) => `${cells.map(csvCell).join(",")}\r\n`);
    const href = URL.createObjectURL(new Blob(text, { type: "text/csv;charset=utf-8" }));
    Object.assign(document.createElement("a"), { href, download: "genes.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
}
