// Words, colours and tables, for the report and the live page. Names are only ever set as text.
/* exported OTHERS, PALETTE, SEVERITIES, amount, asText, byId, count, duration, element,
   fillTable, fillTotals, foldButton, severityOf, stamp */
"use strict";

const SEVERITIES = { critical: "#b3122e", major: "#e4710c", minor: "#c9a400", warning: "#3a8fc2" };
const PALETTE = ["#2f6db3", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6a51a3", "#8c6d31", "#b5bd2b"];
const OTHERS = "#a9b3be";
const MAX_LABEL = 48;

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const stamp = (time) => new Date(time).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");
const amount = ({ value, total }) => count(value) + (total ? ` of ${count(total)}` : "");

function duration(ms) {
  const parts = [];
  for (const [unit, size] of [["d", 864e5], ["h", 36e5], ["m", 6e4], ["s", 1e3], ["ms", 1]]) {
    if (ms >= size) parts.push(Math.floor(ms / size) + unit);
    ms %= size;
  }
  return parts.slice(0, 2).join(" ") || "0s";
}

// Plotly reads its text as a kind of HTML, so every name that it draws goes through this.
function asText(name) {
  const short = name.length > MAX_LABEL ? `${name.slice(0, MAX_LABEL - 1)}…` : name;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function severityOf(incident) {
  const made = element("strong", incident.severity);
  made.style.color = SEVERITIES[incident.severity];
  return made;
}

// Shows or hides the rows of a root cause's symptoms.
function foldButton(symptoms, isOpen, toggle) {
  const made = element("button", `${isOpen ? "▾" : "▸"} ${count(symptoms)} symptom${symptoms === 1 ? "" : "s"}`);
  Object.assign(made, { type: "button", className: "fold", ariaExpanded: String(isOpen) });
  made.addEventListener("click", toggle);
  for (const event of ["pointerdown", "keydown"]) made.addEventListener(event, (own) => own.stopPropagation());
  return made;
}

function fillTable(id, headers, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = rows.map((cells) => row("td", cells));
  byId(id).replaceChildren(element("thead", row("th", headers)), element("tbody", ...body));
  byId(id).hidden = !rows.length;
  return body;
}

function fillTotals(totals) {
  byId("totals").replaceChildren(...Object.entries(totals).map(([name, value]) =>
    element("div", element("dt", name), element("dd", value))));
}
