// Draws a backtest's summary: the curve of each varied key, the pages over time, and its tables.
/* global OTHERS, PALETTE, asText, byId, count, element, fillTable, fillTotals, plot */

const MAX_ROWS = 2000;
const CHANGES = { lost: "#b3122e", gained: "#007a59", moved: PALETTE[1] };
const LEGEND = { showlegend: true, legend: { orientation: "h", y: 1, yanchor: "bottom", traceorder: "normal" } };

// Adds a section, and returns the id of the element that it has for its content.
function section(title, tag = "div") {
  const content = Object.assign(element(tag), { id: `part-${byId("main").children.length}` });
  const frame = Object.assign(element("div", content), { className: tag === "table" ? "scroll tall" : "" });
  byId("main").append(Object.assign(element("section", element("h2", title), frame), { className: "wide" }));
  return content.id;
}

function plotCurve(rows) {
  const [{ rule, key }] = rows;
  const line = (name, color) => ({
    name, x: [...rows.keys()], y: rows.map((row) => row[name]), line: { color }, cliponaxis: false,
    mode: name === "pages" ? "lines+markers+text" : "lines", text: rows.map((row) => count(row[name])), textposition: "top right",
  });
  const differ = rows.some(({ pages, incidents }) => pages !== incidents);
  plot(section(`Pages of ${rule}, by its ${key}`), [line("pages", PALETTE[0]), ...(differ ? [line("incidents", OTHERS)] : [])], {
    height: 280,
    margin: { l: 10, r: 30, t: 30, b: 30 },
    ...LEGEND,
    xaxis: { tickvals: [...rows.keys()], ticktext: rows.map(({ value }) => asText(value)), title: { text: key } },
    yaxis: { rangemode: "tozero" },
  });
}

function plotPages({ paged, against, first_event: first, last_event: last }) {
  const isLong = Date.parse(last) - Date.parse(first) > 3 * 864e5;
  const size = isLong ? 864e5 : 36e5;
  const xbins = { start: new Date(Math.floor(Date.parse(first) / size) * size).toISOString(), size };
  const bars = (name, x, color) => ({ type: "histogram", name, x, xbins, marker: { color } });
  const rules = [...new Set(paged.map(([rule]) => rule))];
  const traces = against
    ? [bars("pages now", paged.map(([, time]) => time), OTHERS), ...Object.entries(CHANGES).map(([kind, color]) => bars(kind, against[kind].map(({ time }) => time), color))]
    : rules.map((rule, rank) => bars(asText(rule), paged.filter(([own]) => own === rule).map(([, time]) => time), PALETTE[rank] ?? OTHERS));
  plot(section(`Pages in each ${isLong ? "day" : "hour"}`), traces, {
    height: 280, barmode: against ? "group" : "stack", bargap: 0.1, ...LEGEND, xaxis: { type: "date" },
  });
}

function show(summary) {
  const { total, against, vary = [], tables, sentences } = summary;
  byId("period").textContent = sentences.join(" ");
  fillTotals({
    "Pages": count(total.pages),
    "A day": total.pages_a_day === null ? "unknown" : count(total.pages_a_day),
    "In the worst hour": count(total.worst_hour?.pages ?? 0),
    ...(against && { "Gained": count(against.gained.length), "Lost": count(against.lost.length), "Moved": count(against.moved.length) }),
  });
  const nameOf = ({ rule, key }) => `${rule}.${key}`;
  for (const name of new Set(vary.map(nameOf))) plotCurve(vary.filter((row) => nameOf(row) === name));
  plotPages(summary);
  for (const [title, headers, rows] of tables) {
    const cut = rows.length > MAX_ROWS ? `, the first ${count(MAX_ROWS)} of ${count(rows.length)}` : "";
    fillTable(section(title + cut, "table"), headers, rows.slice(0, MAX_ROWS).map((row) => row.map(count)));
  }
  document.body.ariaBusy = "false";
}

show(JSON.parse(byId("data").textContent));
