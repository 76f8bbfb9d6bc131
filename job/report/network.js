// What lies behind a root cause, laid out by Plotly's Sankey diagram. A link is as wide as it has symptoms.
/* global OTHERS, SEVERITIES, asText, byId, count, shortened */
/* exported plotNetwork */

const BOX_COLORS = { "up": "#007a59", "cause": SEVERITIES.critical, "down": "#e69f00", "cut off": OTHERS };

function plotNetwork(id, { boxes, links }) {
  const leaves = boxes.length - new Set(links.map(([from]) => from)).size;
  const labels = shortened(boxes.map(([label]) => label), 48).map(asText);
  const trace = {
    type: "sankey",
    arrangement: "fixed",
    textfont: { color: "#1c2733", size: 12, shadow: "none" },
    node: {
      label: labels.map((label, box) => (boxes[box][1] === "cause" ? `<b>${label}</b>` : label)),
      color: boxes.map(([, state]) => BOX_COLORS[state]),
      customdata: boxes.map(([, state]) => state),
      hovertemplate: "%{label}: %{customdata}<extra></extra>",
      align: "left",
      pad: 14,
      thickness: 12,
      line: { width: 0 },
    },
    link: {
      source: links.map(([from]) => from),
      target: links.map(([, to]) => to),
      value: links.map(([, , size]) => size),
      customdata: links.map(([, , size]) => count(size)),
      hovertemplate: "%{customdata} symptoms<extra></extra>",
      color: links.map(([from]) => (boxes[from][1] === "up" ? "#d5ebe4" : "#f6e3d5")),
    },
  };
  const layout = { height: 70 + 22 * leaves, margin: { l: 4, r: 4, t: 8, b: 12 }, font: { family: "system-ui, sans-serif" } };
  Plotly.react(byId(id), [trace], layout, { displayModeBar: false, responsive: true, staticPlot: matchMedia("(pointer: coarse)").matches });
}
