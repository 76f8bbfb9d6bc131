// The plots.
/* global OTHERS, PALETTE, SEVERITIES, asText, count, duration, isNarrow, plot, ranked, shortened, stamp */
/* exported plotBars, plotCurve, plotHistory, plotTimeline, plotWorst */

const MAX_LANES = 24;
const WORST = 15;

const rowPx = () => (isNarrow() ? 38 : 23);

// Rows are numbered, not named, so that equal or numeric labels stay apart. On a small screen each
// label has the whole width, above its row.
function rowsLayout(labels, showgrid) {
  const texts = shortened(labels, isNarrow() ? 46 : 56).map(asText);
  const axis = { tickvals: [...labels.keys()], range: [labels.length - 0.5, isNarrow() ? -0.8 : -0.5], fixedrange: true, showgrid };
  if (!isNarrow()) return { yaxis: { ...axis, ticktext: texts, ticklabelstandoff: 6 }, annotations: [] };
  const above = { xref: "paper", x: 0, xanchor: "left", yanchor: "bottom", yshift: 6, showarrow: false };
  return { yaxis: { ...axis, showticklabels: false }, annotations: texts.map((text, y) => ({ text, y, ...above })) };
}

function periodAxis(report) {
  const margin = (report.last - report.first) / 100 + 1000;
  return { type: "date", range: [stamp(report.first - margin), stamp(report.last + margin)] };
}

function plotTimeline(report, incidents, onChoose) {
  const byRule = (incident) => report.rules[incident.rule].name;
  const byGroup = (incident) => `${byRule(incident)} · ${report.labels[incident.group]}`;
  const laneOf = new Set(incidents.map(byGroup)).size <= MAX_LANES ? byGroup : byRule;
  const lanes = new Map([...new Set(incidents.map(laneOf))].map((lane, number) => [lane, number]));
  const traces = Object.entries(SEVERITIES).flatMap(([severity, color]) => {
    const some = incidents.filter((incident) => incident.severity === severity);
    const thrice = (value) => some.flatMap((incident) => [...value(incident), null]);
    const twice = (value) => thrice((incident) => [value(incident), value(incident)]);
    return !some.length ? [] : {
      name: severity,
      mode: "lines+markers",
      x: thrice((incident) => [stamp(incident.opened), stamp(incident.resolved ?? report.last)]),
      y: twice((incident) => lanes.get(laneOf(incident))),
      customdata: twice((incident) => incident.id),
      hovertext: twice((incident) => `${asText(byRule(incident))}<br>${asText(report.labels[incident.group])}` +
        `<br>${stamp(incident.opened)}${incident.resolved === null ? ", still open" : ""}`),
      hoverinfo: "text",
      line: { color, width: 10 },
      marker: { color, size: 10, line: { width: 0 }, symbol: thrice((i) => ["square", i.resolved === null ? "triangle-right" : "square"]) },
    };
  });
  plot("timeline", traces, {
    height: 80 + rowPx() * lanes.size,
    showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    xaxis: periodAxis(report),
    ...rowsLayout([...lanes.keys()], true),
  }, onChoose);
}

function plotCurve(report, incident) {
  const { curveTimes, curveValues, curveNeeded } = report.columns;
  const color = SEVERITIES[incident.severity];
  const values = [...curveValues.subarray(...incident.curve)];
  const needed = [...curveNeeded.subarray(...incident.curve)];
  const top = Math.max(...needed, ...values);
  const trace = {
    x: [...curveTimes.subarray(...incident.curve)].map(stamp),
    y: values,
    mode: "lines",
    line: { shape: "hv", color: PALETTE[0] },
    hoverinfo: "x+y",
  };
  const open = { x0: stamp(incident.opened), x1: stamp(incident.resolved ?? report.last) };
  const threshold = { ...trace, y: needed, line: { shape: "hv", color, dash: "dash", width: 1.5 } };
  plot("curve", [trace, threshold], {
    height: 190,
    xaxis: { type: "date", range: [trace.x[0], trace.x.at(-1)] },
    yaxis: { range: [0, top * 1.2], dtick: top < 6 ? 1 : null, title: { text: incident.ofLocations ? "locations" : "occurrences" } },
    shapes: [
      ...incident.planned.map(([start, end]) => (
        { type: "rect", x0: stamp(start), x1: stamp(end), yref: "paper", y0: 0.94, y1: 1, fillcolor: OTHERS, line: { width: 0 } })),
      { type: "rect", ...open, yref: "paper", y0: 0, y1: 1, fillcolor: color, opacity: 0.1, line: { width: 0 } },
    ],
    annotations: [{
      text: `opens at ${count(incident.needed)}`, x: stamp(incident.opened), y: incident.needed,
      xanchor: "right", yanchor: "bottom", showarrow: false, font: { color },
    }],
  });
}

function plotHistory(report, { origin, width, size, bins, byRule }) {
  const rules = ranked(byRule);
  const x = Array.from({ length: size }, (_, bin) => stamp(origin + bin * width));
  const bars = (name, y, color) => ({ type: "bar", name, x, y, offset: 0, width: width * 0.9, marker: { color } });
  const names = shortened(rules.slice(0, PALETTE.length).map((rule) => report.rules[rule].name), 40);
  const traces = names.map((name, rank) => bars(asText(name), [...bins[rules[rank]]], PALETTE[rank]));
  const others = rules.slice(PALETTE.length);
  if (others.length) {
    const sums = x.map((_, bin) => others.reduce((sum, rule) => sum + bins[rule][bin], 0));
    traces.push(bars(`${others.length} more`, sums, OTHERS));
  }
  plot("history", traces, {
    height: 280 + (isNarrow() ? 20 * traces.length : 0),
    barmode: "stack",
    showlegend: true,
    legend: { traceorder: "normal", ...(isNarrow() && { orientation: "h", x: 0, y: 1, yanchor: "bottom" }) },
    hoverlabel: { namelength: -1 },
    xaxis: { type: "date" },
    yaxis: { title: { text: `in each ${duration(width)}` } },
  });
}

function plotBars(id, labels, values, color, onClick) {
  const trace = {
    type: "bar", orientation: "h", x: values, y: [...labels.keys()], customdata: [...labels.keys()],
    text: values.map(count), textposition: "auto", textangle: 0, hoverinfo: "none", marker: { color },
    width: isNarrow() ? 0.42 : 0.8, constraintext: "none", cliponaxis: false,
  };
  plot(id, labels.length ? [trace] : [], {
    height: 24 + rowPx() * labels.length,
    margin: { l: 10, r: 10, t: 5, b: 5 },
    xaxis: { visible: false, fixedrange: true },
    ...rowsLayout(labels, false),
  }, onClick);
}

function plotWorst(report, { byPlace }, onChoose) {
  const worst = ranked(byPlace).slice(0, WORST);
  const labels = worst.map((place) => report.places[place].map((pair) => pair.join(" ")).join(", ") || "whole stream");
  plotBars("worst", labels, worst.map((place) => byPlace[place]), PALETTE[0], (row) => onChoose(worst[row]));
}
