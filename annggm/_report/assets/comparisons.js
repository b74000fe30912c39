"use strict";
// Show the parts of the comparison that the address names. Choosing another loads the page again.

function showChosenComparison() {
  const select = document.getElementById("comparison");
  if (!select) return;
  const names = [...select.options].map((option) => option.value);
  const chosen = Math.max(0, names.indexOf(new URLSearchParams(location.search).get("comparison")));
  for (const part of document.querySelectorAll("template[data-comparison]")) {
    if (Number(part.dataset.comparison) === chosen) part.replaceWith(part.content);
    else part.remove();
  }

  const open = (comparison) => location.assign(`?${new URLSearchParams({ comparison })}#summary`);
  select.onchange = () => open(select.value);
  // After Back, the browser may have kept the choice that led away.
  window.onpageshow = () => select.selectedIndex = chosen;
  select.selectedIndex = chosen;
  for (const row of document.getElementById("comparison-table").tBodies[0].rows) {
    const name = row.cells[0].textContent;
    row.classList.toggle("chosen", name === names[chosen]);
    if (names.includes(name)) row.onclick = () => open(name);
  }
}

showChosenComparison();
