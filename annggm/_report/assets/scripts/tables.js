// Draw a table from its columns, sort it, page through it, and let the reader download it.
// A column has a `name`, a `value` for a row, and perhaps a `text` for that value. A phone leaves out the `minor` ones.
// A column that can `open` a row has buttons. One whose value is an array has names for the `parts` of that.

const PAGE = 15;

const numbers = (name, value) => ({ name, value, text: asNumber });
const minor = (column) => column && { ...column, minor: true };
const textOf = ({ value, text = String }, row) => text(value(row));

function headOf(column, order, onSort) {
  const head = element("th", onSort ? "" : column.name);
  if (!onSort) return head;
  head.append(element("button", column.name));
  head.onclick = () => onSort((order === `+${column.name}` ? "-" : "+") + column.name);
  if (order?.slice(1) === column.name) head.ariaSort = order.startsWith("+") ? "ascending" : "descending";
  return head;
}

function cellOf(column, row) {
  const cell = element("td", column.open ? "" : textOf(column, row));
  if (column.open) cell.append(element("button", textOf(column, row), () => column.open(row)));
  return cell;
}

function fillTable(id, columns, rows, { onChoose, isChosen = () => false, onSort, order } = {}) {
  const table = byId(id);
  const marked = (cells) => cells.map((cell, at) => Object.assign(cell, { className: columns[at].minor ? "minor" : "" }));
  const lines = rows.map((row) => {
    const line = element("tr");
    if (onChoose) Object.assign(line, { tabIndex: 0, onclick: () => onChoose(row) });
    line.classList.toggle("chosen", isChosen(row));
    line.append(...marked(columns.map((column) => cellOf(column, row))));
    return line;
  });
  // The keyboard's focus would be lost with the old rows, so it goes to the same place among the new ones.
  const stops = () => [...table.querySelectorAll("button, [tabindex]")];
  const focused = stops().indexOf(document.activeElement);
  table.tHead.rows[0].replaceChildren(...marked(columns.map((column) => headOf(column, order, onSort))));
  table.tBodies[0].replaceChildren(...lines);
  if (focused >= 0) (stops()[focused] ?? stops().at(-1))?.focus({ preventScroll: true });
}

// `order` is a column's name after "+" or "-". Blanks come last either way.
function sorted(rows, columns, order) {
  const column = columns.find(({ name }) => name === order?.slice(1));
  if (!column) return rows;
  const sign = order.startsWith("-") ? -1 : 1;
  const entries = rows.map((row) => ({ row, value: column.parts ? column.value(row)[0] : column.value(row) }));
  const isBlank = ({ value }) => Number.isNaN(value) || value === "";
  entries.sort((a, b) => isBlank(a) - isBlank(b) || sign * ((a.value > b.value) - (a.value < b.value)));
  return entries.map(({ row }) => row);
}

// Set the buttons whose ids start with `prefix`, and return the rows of the page that the state has under `key`.
function pageOf(prefix, key, rows, ifEmpty) {
  const lastPage = Math.max(1, Math.ceil(rows.length / PAGE));
  const page = Math.min(lastPage, Math.max(1, Math.floor(Number(state.get(key))) || 1));
  const first = (page - 1) * PAGE;
  const shown = rows.slice(first, first + PAGE);
  byId(`${prefix}count`).textContent = shown.length ? `${first + 1} to ${first + shown.length} of ${asCount(rows.length)}` : ifEmpty;
  for (const [name, goal] of [["previous", page - 1], ["next", page + 1]]) {
    // A button that is truly disabled would lose the focus.
    const isPossible = goal >= 1 && goal <= lastPage;
    Object.assign(byId(prefix + name), { ariaDisabled: !isPossible, onclick: () => isPossible && go({ [key]: goal }) });
  }
  return shown;
}

// In a table that the template wrote, mark the row whose click gives `key` this value.
function markRow(id, key, value) {
  for (const line of byId(id).tBodies[0].rows) line.classList.toggle("chosen", line.dataset[key] === value);
}

// A spreadsheet would run text that starts like a formula, so that gets an apostrophe in front.
function csvCell(value) {
  if (typeof value === "number") return Number.isFinite(value) ? String(Number(value.toPrecision(5))) : "";
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function downloadTable(columns, rows, name) {
  const heads = columns.flatMap((column) => column.parts ?? column.name);
  const cells = [heads, ...rows.map((row) => columns.flatMap(({ value }) => value(row)))];
  const lines = cells.map((line) => `${line.map(csvCell).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv;charset=utf-8" }));
  Object.assign(element("a"), { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// `words` name the file.
function offerDownload(id, columns, rows, words) {
  Object.assign(byId(id), { disabled: !rows.length, onclick: () => downloadTable(columns, rows, fileName(...words)) });
}
