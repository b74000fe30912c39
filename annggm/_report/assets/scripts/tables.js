// Draw a table from its columns, and let the reader download it. listing.js says what a column is.

function fillTable(id, columns, rows, { onChoose, isChosen = () => false, onSort, order } = {}) {
  const cell = (tag, column, text) => Object.assign(element(tag, text), { className: column.minor ? "minor" : "" });
  const heads = columns.map((column) => {
    if (!onSort) return cell("th", column, column.name);
    const head = cell("th", column, "");
    head.append(element("button", column.name));
    head.onclick = () => onSort((order === `+${column.name}` ? "-" : "+") + column.name);
    if (order?.slice(1) === column.name) head.ariaSort = order.startsWith("+") ? "ascending" : "descending";
    return head;
  });
  const lines = rows.map((row) => {
    const line = Object.assign(element("tr", "", () => onChoose(row)), { tabIndex: 0 });
    line.classList.toggle("chosen", isChosen(row));
    line.append(...columns.map((column) => cell("td", column, (column.text ?? String)(column.value(row)))));
    return line;
  });
  byId(id).tHead.rows[0].replaceChildren(...heads);
  byId(id).tBodies[0].replaceChildren(...lines);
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
  const cells = [columns.map((column) => column.name), ...rows.map((row) => columns.map(({ value }) => value(row)))];
  const lines = cells.map((line) => `${line.map(csvCell).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv;charset=utf-8" }));
  Object.assign(element("a"), { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
