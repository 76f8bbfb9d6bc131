// The report's data, and the questions that the page asks of it. Nothing here draws.
/* global SEVERITIES, maskOf, plain, termsOf */
/* exported evidenceFor, filterIncidents, filterOf, filterWindows, loadReport, ranked, rootsFirst, tally */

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

// For a text and a rule's number or -1: which of the text's terms each place and rule has, as bits.
// A place has its own names, and those that the inventory gives it.
function filterOf(report, text, rule) {
  if (!plain(text)) return { rule, all: 0 };
  report.plain ??= {
    places: report.places.map((place) => place.map(([, value]) => plain(value))),
    names: report.names.map(plain),
  };
  report.known ??= new Set([...report.plain.places.flat(), ...report.plain.names]);
  const terms = termsOf(text, report.known);
  const ofNames = report.plain.names.map((name) => maskOf(terms, [name]));
  return {
    rule,
    all: 2 ** terms.length - 1,
    of: (...names) => maskOf(terms, names.map(plain)),
    rules: report.rules.map(({ name }) => maskOf(terms, [plain(name)])),
    places: Int32Array.from(report.plain.places, (own, place) => report.wider[place].reduce((mask, name) => mask | ofNames[name], maskOf(terms, own))),
  };
}

function hasOccurrence({ columns: { rules, locations, groups } }, filter, row) {
  if (filter.rule >= 0 && rules[row] !== filter.rule) return false;
  return !filter.all || (filter.rules[rules[row]] | filter.places[locations[row]] | filter.places[groups[row]]) === filter.all;
}

// An incident is found by any location that counted towards it while it was open.
function filterIncidents(report, filter) {
  const incidents = report.incidents.filter((one) => filter.rule < 0 || one.rule === filter.rule);
  if (!filter.all) return incidents;
  const { rules, locations, groups, ends, stops, planned } = report.columns;
  const ofSeverity = Object.fromEntries(Object.keys(SEVERITIES).map((name) => [name, filter.of(name)]));
  const isFoundBy = (one, place) => (filter.rules[one.rule] | ofSeverity[one.severity] | filter.places[one.group] | filter.places[place]) === filter.all;
  const found = new Set(incidents.filter((one) => [one.group, ...one.locations].some((place) => isFoundBy(one, place))));
  const series = new Map();
  for (const one of incidents) {
    const key = one.rule * report.places.length + one.group;
    if (!series.has(key)) series.set(key, { first: 0, listed: [] });
    series.get(key).listed.push(one);
  }
  for (let row = 0; row < ends.length; row++) {
    const own = filter.places[locations[row]] && groups[row] >= 0 && series.get(rules[row] * report.places.length + groups[row]);
    if (!own) continue;
    while ((own.listed[own.first]?.resolved ?? Infinity) <= ends[row]) own.first++;
    for (let next = own.first; next < own.listed.length; next++) {
      const one = own.listed[next];
      const until = Math.min(one.hasUntil ? stops[row] : Infinity, ends[row] + (one.over ?? Infinity));
      if (until <= Math.max(one.opened, ends[row])) break;
      if ((one.hasUntil || !planned[row]) && isFoundBy(one, locations[row])) found.add(one);
    }
  }
  return incidents.filter((one) => found.has(one));
}

// A window is listed if it lies in what the text names, or covers a place that the text names.
function filterWindows(report, filter, incidents) {
  const [ruleName, listed] = [report.rules[filter.rule]?.name, new Set(incidents)];
  const named = new Map();
  for (const [place, pairs] of filter.all ? report.places.entries() : []) {
    if (filter.places[place] !== filter.all) continue;
    const values = new Set([...pairs.map(([, value]) => value), ...report.wider[place].map((name) => report.names[name])]);
    for (const value of values) named.set(value, named.get(value) ?? []).get(value).push(values);
  }
  const covers = ([first, ...others]) => first === undefined || named.get(first)?.some((values) => others.every((value) => values.has(value)));
  return report.maintenance
    .filter(({ rule }) => !rule || !ruleName || plain(rule) === plain(ruleName))
    .map((own) => ({
      ...own,
      inside: own.inside.filter((row) => hasOccurrence(report, filter, row)),
      resolved: own.resolved.filter((number) => listed.has(report.incidents[number])),
    }))
    .filter(({ inside, resolved, names, note, place }) =>
      !filter.all || inside.length || resolved.length || filter.of(...names, note) === filter.all || covers(Object.values(place)));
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
function tally(report, filter) {
  const span = report.last - report.first + 1;
  const day = BIN_WIDTHS.at(-1);
  const width = BIN_WIDTHS.find((each) => span / each <= MAX_BINS) ?? Math.ceil(span / MAX_BINS / day) * day;
  const origin = Math.floor(report.first / width) * width;
  const size = Math.floor((report.last - origin) / width) + 1;
  const bins = report.rules.map(() => new Uint32Array(size));
  const byRule = new Uint32Array(report.rules.length);
  const byPlace = new Uint32Array(report.places.length);
  const { rules, locations, ends } = report.columns;
  for (let row = 0; row < rules.length; row++) {
    if (!hasOccurrence(report, filter, row)) continue;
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
