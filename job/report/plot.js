// What all plots have in common.
/* global isNarrow */
/* exported plot */

function plot(id, traces, layout, onClick) {
  const element = document.getElementById(id);
  element.hidden = !traces.length;
  if (!traces.length) return;
  // A swipe must scroll the page, and not zoom a plot.
  const isFixed = isNarrow() || matchMedia("(pointer: coarse)").matches;
  const axis = { automargin: true, gridcolor: "#edf0f4", zeroline: false, fixedrange: isFixed };
  Plotly.react(element, traces, {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2733" },
    margin: { l: 10, r: 10, t: 10, b: 30 },
    showlegend: false,
    hovermode: "closest",
    dragmode: isFixed ? false : "zoom",
    ...layout,
    xaxis: { ...axis, ...(isNarrow() && { nticks: 4, tickangle: 0 }), ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  }, { displayModeBar: false, responsive: true });
  element.removeAllListeners("plotly_click");
  if (onClick) element.on("plotly_click", ({ points }) => onClick(points[0].customdata));
}
