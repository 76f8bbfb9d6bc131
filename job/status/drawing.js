// The live page's drawings, in plain SVG, since they are made again every second.
/* global OTHERS, PALETTE, SEVERITIES, byId, count, duration, element, isNarrow, shortened, stamp */
/* exported drawActivity, drawEvidence, named */

const ROW_PX = 17;
const LETTER_PX = 7;

const clock = (time) => stamp(time).slice(11, 19);
const named = (place) => Object.values(place).join(", ") || "whole stream";

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Draws a time axis under an area, and returns the drawing with the x of a time.
function timeFrame(id, { first, last, left, height, label }) {
  const width = byId(id).clientWidth;
  const x = (time) => left + (time - first) / (last - first) * (width - left - 30);
  const drawing = shape("svg", { width, height: height + 20, role: "img", "aria-label": label });
  for (const share of isNarrow() ? [0, 0.5, 1] : [0, 0.25, 0.5, 0.75, 1]) {
    const time = Math.round(first + share * (last - first));
    const text = last - first > 864e5 ? stamp(time).slice(5, 16) : clock(time);
    drawing.append(
      shape("line", { x1: x(time), x2: x(time), y1: 0, y2: height, class: "grid" }),
      shape("text", { x: x(time), y: height + 15, "text-anchor": "middle" }, text));
  }
  byId(id).replaceChildren(drawing);
  return [drawing, x];
}

function drawActivity(id, activity, started, color) {
  const { start, bin_ms: width, [id]: values } = activity;
  const last = start + values.length * width;
  const first = Math.max(start, Math.min(started - width, last - 60000));
  const [top, height] = [Math.max(1, ...values), 56];
  const [drawing, x] = timeFrame(id, { first, last, left: 44, height, label: `${id} over time` });
  drawing.append(shape("text", { x: 38, y: 11, "text-anchor": "end" }, count(top)),
    shape("text", { x: 38, y: height, "text-anchor": "end" }, "0"));
  byId(id).parentNode.querySelector(".per-bin").textContent = `in each ${duration(width)}`;
  values.forEach((value, bin) => {
    const [time, size] = [start + bin * width, value / top * height];
    if (!value || time < first) return;
    const bar = { x: x(time), y: height - size, width: (x(time + width) - x(time)) * 0.85, height: size, fill: color };
    drawing.append(shape("rect", bar, shape("title", {}, `${count(value)} at ${clock(time)}`)));
  });
}

// One row for each occurrence, with a dot for each step, and a ring for an end that is no step.
function drawEvidence(incident, sequence) {
  const evidence = incident.evidence ?? [];
  const colorOf = (step) => PALETTE[step % PALETTE.length];
  const nameOf = (step) => sequence[step] ?? `Step ${step + 1}`;
  const steps = Array.from({ length: Math.max(0, ...evidence.map(({ times }) => times.length)) }, (_, step) => {
    const dot = element("b", "●");
    dot.style.color = colorOf(step);
    return element("span", dot, nameOf(step));
  });
  byId("steps").replaceChildren(...(evidence.length ? steps : ["None is kept."]));
  if (!evidence.length) return byId("evidence").replaceChildren();
  const moments = evidence.flatMap(({ times, end }) => [...times, end]);
  const margin = (Math.max(...moments) - Math.min(...moments)) / 30 + 500;
  const [first, last] = [Math.min(...moments) - margin, Math.max(...moments) + margin];
  const height = ROW_PX * evidence.length + 4;
  const names = shortened(evidence.map(({ location }) => named(location)), isNarrow() ? 20 : 32);
  const left = Math.max(40, 12 + LETTER_PX * Math.max(...names.map((name) => name.length)));
  const [drawing, x] = timeFrame("evidence", { first, last, left, height, label: "evidence over time" });
  const opened = Date.parse(incident.time);
  if (first <= opened && opened <= last) {
    const line = { x1: x(opened), x2: x(opened), y1: 0, y2: height, stroke: SEVERITIES[incident.severity], "stroke-dasharray": "4 3" };
    drawing.append(shape("line", line, shape("title", {}, "opened")));
    byId("steps").append(element("span", "┆ opened"));
  }
  evidence.forEach(({ location, times, end }, row) => {
    const y = ROW_PX * row + 10;
    const dot = (time, what, paint) => shape("circle", { cx: x(time), cy: y, r: 4.5, ...paint }, shape("title", {}, `${what}, ${stamp(time)}`));
    drawing.append(
      shape("text", { x: left - 8, y: y + 4, "text-anchor": "end" }, names[row], shape("title", {}, named(location))),
      shape("line", { x1: x(Math.min(end, ...times)), x2: x(end), y1: y, y2: y, stroke: OTHERS, "stroke-width": 2 }),
      ...times.map((time, step) => dot(time, nameOf(step), { fill: colorOf(step) })),
      ...(times.includes(end) ? [] : [dot(end, "its end", { fill: "#fff", stroke: "#586675" })]));
  });
}
