// The report's data, and the questions that the page asks of it. Nothing here draws.
/* exported evidenceFor, filterIncidents, loadReport, matchPlaces, ranked, rootsFirst, tally */

async function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

async function loadReport() {
  const report = JSON.parse(document.getElementById("data").textContent);
  report.columns = {};
  for (const [packed, Kind] of [[report.integers, Int32Array], [report.floats, Float64Array]]) {
    for (const name in packed) report.columns[name] = new Kind(await unpack(packed[name]));
  }
  report.labels = report.places.map((place) => place.map(([, value]) => value).join(", ") || "whole stream");
  return report;
}

// Marks the places that the text names. A whole name wins, so that C1 does not also mean C17.
function matchPlaces(report, text) {
  const wanted = text.trim().toLowerCase();
  if (!wanted) return null;
  const names = report.places.map((place, number) =>
    [report.labels[number], ...place.map(([, value]) => value)].map((name) => name.toLowerCase()));
  const whole = names.map((own) => own.includes(wanted));
  return Uint8Array.from(whole.includes(true) ? whole : names.map(([label]) => label.includes(wanted)));
}

function filterIncidents(report, { rule, places }) {
  return report.incidents.filter((incident) =>
    (rule < 0 || incident.rule === rule) &&
    (!places || places[incident.group] || incident.locations.some((place) => places[place])));
}

// Those that are not folded beneath one of the others, with the root causes first.
function rootsFirst(report, incidents) {
  const listed = new Set(incidents);
  const isFolded = ({ paged, causes = [] }) => paged === undefined && causes.some((n) => listed.has(report.incidents[n]));
  return incidents.filter((one) => !isFolded(one)).sort((a, b) => Boolean(b.symptoms) - Boolean(a.symptoms));
}

const BIN_WIDTHS = [1, 5, 15, 60, 300, 900, 1800, 3600, 10800, 21600, 43200, 86400].map((s) => s * 1000);
const MAX_BINS = 130;

// One pass over the occurrences: their number by rule and period, by rule, and by location.
function tally(report, { rule, places }) {
  const span = report.last - report.first + 1;
  const day = BIN_WIDTHS.at(-1);
  const width = BIN_WIDTHS.find((each) => span / each <= MAX_BINS) ?? Math.ceil(span / MAX_BINS / day) * day;
  const origin = Math.floor(report.first / width) * width;
  const size = Math.floor((report.last - origin) / width) + 1;
  const bins = report.rules.map(() => new Uint32Array(size));
  const byRule = new Uint32Array(report.rules.length);
  const byPlace = new Uint32Array(report.places.length);
  const { rules, locations, groups, ends } = report.columns;
  for (let row = 0; row < rules.length; row++) {
    if (rule >= 0 && rules[row] !== rule) continue;
    if (places && !places[locations[row]] && !(groups[row] >= 0 && places[groups[row]])) continue;
    bins[rules[row]][Math.floor((ends[row] - origin) / width)]++;
    byRule[rules[row]]++;
    byPlace[locations[row]]++;
  }
  return { origin, width, size, bins, byRule, byPlace };
}

// The numbers whose count is not zero, the largest count first.
function ranked(counts) {
  return [...counts.keys()].filter((key) => counts[key]).sort((a, b) => counts[b] - counts[a]);
}

// The occurrences that counted towards an incident when it opened, oldest first.
function evidenceFor(report, incident) {
  const { rules, locations, groups, ends, stops, times, starts, lengths, planned } = report.columns;
  const covered = new Set(incident.covered);
  const oldest = incident.over ? incident.opened - incident.over : -Infinity;
  const found = [];
  for (let row = 0; row < ends.length && ends[row] <= incident.opened; row++) {
    if (ends[row] > oldest && stops[row] > incident.opened && rules[row] === incident.rule && groups[row] === incident.group) {
      if (covered.has(locations[row]) || (planned[row] && !incident.hasUntil)) continue;
      const steps = times.subarray(starts[row], starts[row] + lengths[row]);
      found.push({ place: locations[row], times: steps, end: ends[row], stop: stops[row] });
    }
  }
  return found;
}
