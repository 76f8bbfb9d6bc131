// The plots.
/* global OTHERS, PALETTE, SEVERITIES, asText, count, duration, plot, ranked, stamp */
/* exported plotBars, plotCurve, plotHistory, plotTimeline, plotWorst */

const MAX_LANES = 24;
const WORST = 15;

// Rows are numbered, not named, so that equal or numeric labels stay apart.
function rowsAxis(labels) {
  const range = [labels.length - 0.5, -0.5];
  return { tickvals: [...labels.keys()], ticktext: labels.map(asText), range, fixedrange: true, ticklabelstandoff: 6 };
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
    height: 70 + 22 * lanes.size,
    showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    xaxis: periodAxis(report),
    yaxis: rowsAxis([...lanes.keys()]),
  }, onChoose);
}

function plotCurve(report, incident) {
  const { curveTimes, curveValues } = report.columns;
  const color = SEVERITIES[incident.severity];
  const values = [...curveValues.subarray(...incident.curve)];
  const top = Math.max(incident.needed, ...values);
  const trace = {
    x: [...curveTimes.subarray(...incident.curve)].map(stamp),
    y: values,
    mode: "lines",
    line: { shape: "hv", color: PALETTE[0] },
    hoverinfo: "x+y",
  };
  const open = { x0: stamp(incident.opened), x1: stamp(incident.resolved ?? report.last) };
  const threshold = { y0: incident.needed, y1: incident.needed };
  plot("curve", [trace], {
    height: 190,
    xaxis: { type: "date", range: [trace.x[0], trace.x.at(-1)] },
    yaxis: { range: [0, top * 1.2], dtick: top < 6 ? 1 : null, title: { text: incident.ofLocations ? "locations" : "occurrences" } },
    shapes: [
      ...incident.planned.map(([start, end]) => (
        { type: "rect", x0: stamp(start), x1: stamp(end), yref: "paper", y0: 0.94, y1: 1, fillcolor: OTHERS, line: { width: 0 } })),
      { type: "rect", ...open, yref: "paper", y0: 0, y1: 1, fillcolor: color, opacity: 0.1, line: { width: 0 } },
      { type: "line", ...threshold, xref: "paper", x0: 0, x1: 1, line: { color, dash: "dash", width: 1.5 } },
    ],
    annotations: [{
      text: `opens at ${count(incident.needed)}`, xref: "paper", x: 0, y: incident.needed,
      xanchor: "left", yanchor: "bottom", showarrow: false, font: { color },
    }],
  });
}

function plotHistory(report, { origin, width, size, bins, byRule }) {
  const rules = ranked(byRule);
  const x = Array.from({ length: size }, (_, bin) => stamp(origin + bin * width));
  const bars = (name, y, color) => ({ type: "bar", name, x, y, offset: 0, width: width * 0.9, marker: { color } });
  const traces = rules.slice(0, PALETTE.length).map((rule, rank) =>
    bars(asText(report.rules[rule].name), [...bins[rule]], PALETTE[rank]));
  const others = rules.slice(PALETTE.length);
  if (others.length) {
    const sums = x.map((_, bin) => others.reduce((sum, rule) => sum + bins[rule][bin], 0));
    traces.push(bars(`${others.length} more`, sums, OTHERS));
  }
  plot("history", traces, {
    height: 280,
    barmode: "stack",
    showlegend: true,
    legend: { traceorder: "normal" },
    hoverlabel: { namelength: -1 },
    xaxis: { type: "date" },
    yaxis: { title: { text: `in each ${duration(width)}` } },
  });
}

function plotBars(id, labels, values, color, onClick) {
  const trace = {
    type: "bar", orientation: "h", x: values, y: [...labels.keys()], customdata: [...labels.keys()],
    text: values.map(count), textposition: "auto", textangle: 0, hoverinfo: "none", marker: { color },
  };
  plot(id, labels.length ? [trace] : [], {
    height: 20 + 24 * labels.length,
    margin: { l: 10, r: 10, t: 5, b: 5 },
    xaxis: { visible: false, fixedrange: true },
    yaxis: { ...rowsAxis(labels), showgrid: false },
  }, onClick);
}

function plotWorst(report, { byPlace }, onChoose) {
  const worst = ranked(byPlace).slice(0, WORST);
  const labels = worst.map((place) => report.places[place].map((pair) => pair.join(" ")).join(", ") || "whole stream");
  plotBars("worst", labels, worst.map((place) => byPlace[place]), PALETTE[0], (row) => onChoose(worst[row]));
}
