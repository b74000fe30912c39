"use strict";
// Ways to write numbers and names.
// Names come from the user's files, so they reach the page only as textContent, and Plotly through plain().

const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, at) => at);
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const short = (text, most = 20) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);
const asCount = (count) => count.toLocaleString("en");
const asNumber = (value) => Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "";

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
