// Words and colours, for the report and the live page. Names are only ever set as text.
/* exported OTHERS, PALETTE, REASONS, SEVERITIES, amount, asText, byId, count, duration, element,
   isNarrow, placeText, severityOf, shortened, stamp */
"use strict";

const SEVERITIES = { critical: "#b3122e", major: "#ad4a00", minor: "#756100", warning: "#1c669a" };
const PALETTE = ["#2f6db3", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6a51a3", "#8c6d31", "#b5bd2b"];
const OTHERS = "#a9b3be";
const REASONS = {
  recovered: "its alarms were cleared",
  expired: "its occurrences became too old to count",
  maintenance: "maintenance changed what counts; this is no recovery",
  changed: "its rule or the inventory was changed; this is no recovery",
};

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const stamp = (time) => new Date(time).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");
const isNarrow = () => matchMedia("(max-width: 700px)").matches;
const placeText = (place) => Object.entries(place).map((pair) => pair.join(" ")).join(", ");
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
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// Cuts names to a length. Each keeps its start, and the part where it differs from the most alike.
function shortened(names, size) {
  const all = [...new Set(names)].map((name) => [...name]);
  const head = Math.floor(size / 3);
  return names.map((name) => {
    const own = [...name];
    if (own.length <= size) return name;
    const differs = Math.max(0, ...all.map((other) => own.findIndex((letter, at) => letter !== other[at])));
    const from = Math.min(Math.max(differs - 3, 0), own.length - (size - head - 1));
    const kept = differs < size - 4 ? own.slice(0, size) : [...own.slice(0, head), "…", ...own.slice(from)];
    return kept.length > size || differs < size - 4 ? `${kept.slice(0, size - 1).join("")}…` : kept.join("");
  });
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
