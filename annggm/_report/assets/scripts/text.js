"use strict";
// Ways to write numbers and names.
// Names come from the user's files, so they reach the page only as textContent, and Plotly through plain().

const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, at) => at);
const plain = (text) => String(text).replace(/[\0-\x08\v\f\x0e-\x1f]/g, "\ufffd") // a saved SVG cannot hold those
  .replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// The middle goes, since names that begin alike differ at their end.
const short = (text, most = 20) => plain(text.length > most ? `${text.slice(0, most / 2)}…${text.slice(1 - most / 2)}` : text);
const asCount = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${asCount(count)} ${noun}${count === 1 ? "" : "s"}`;
const asPercent = (share) => Number.isFinite(share) ? `${Math.round(100 * share)}%` : "";
const asNumber = (value) => Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "";

// What a plot must say if it shows only some, or "".
const selection = (shown, total, noun) => shown < total ? `It shows ${asCount(shown)} of the ${counted(total, noun)}.` : "";

// A Map from each key to the values that [key, value] pairs give it.
function collected(pairs) {
  const found = new Map();
  for (const [key, value] of pairs) {
    if (!found.has(key)) found.set(key, []);
    found.get(key).push(value);
  }
  return found;
}

function asP(value) {
  if (Number.isNaN(value)) return "";
  return value < 0.001 ? value.toExponential(1) : value.toPrecision(2);
}

// Without its ending. Only characters that every system allows are kept.
function fileName(...parts) {
  const words = parts.filter(Boolean).map((part) => part.slice(0, 70)).join(" ");
  return words.replace(/[^\p{L}\p{N}.+-]+/gu, "_").replace(/^[_.]+|_+$/g, "");
}

function element(tag, text = "", onclick = null) {
  return Object.assign(document.createElement(tag), { textContent: text, onclick });
}

// It returns `isShown`, so that a view can go on only if there is something to draw.
function showIf(id, isShown) {
  if (byId(id)) byId(id).hidden = !isShown;
  return Boolean(isShown && byId(id));
}
