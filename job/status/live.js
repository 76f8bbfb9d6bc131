// Asks the server every second, and fills the page.
/* global OTHERS, PALETTE, REASONS, amount, byId, count, drawActivity, drawEvidence, duration, element,
   fillTable, fillTotals, foldButton, makeChoices, named, placeText, plotNetwork, readAddress,
   revealDetail, severityOf, stamp, writeAddress */

const EVERY_MS = 1000;
const PATIENCE_MS = 5000;
const PAGE_ROWS = 100;
const MAX_ROWS = 1000;

const seconds = (ms) => duration(Math.max(0, Math.round(ms / 1000) * 1000));
const moment = (time) => stamp(time).slice(0, 19);

async function ask(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 503) throw new Error((await response.json()).problems[0], { cause: "status" });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

// The library is large, and only a root cause needs it.
let plotlyLoaded;
const loadPlotly = () => (plotlyLoaded ??= new Promise((onload) => {
  const onerror = () => onload((plotlyLoaded = undefined));
  document.head.append(Object.assign(element("script"), { src: "plotly.min.js", onload, onerror }));
}));

const pagingOf = ({ paged = true, maintenance, causes }) =>
  (paged ? "paged" : maintenance ? "planned work" : causes.length ? "symptom" : "waiting");

const stepsText = ({ sequence, description }) => description ?? sequence.join(" > ");

class LivePage {
  constructor() {
    this.limit = PAGE_ROWS;
    this.round = 0;
    this.shown = new Map();
    byId("search").addEventListener("input", () => this.go({ id: "", find: byId("search").value }));
    byId("more").addEventListener("click", () => {
      this.limit += 3 * PAGE_ROWS;
      this.refresh();
    });
    addEventListener("hashchange", () => this.followAddress());
    addEventListener("resize", () => {
      this.shown.delete("detail");
      this.refresh();
    });
    // A row that is replaced between press and release gets no click.
    for (const event of ["pointerdown", "pointerup", "pointercancel"]) {
      addEventListener(event, () => (this.pressedAt = event === "pointerdown" ? Date.now() : 0));
    }
    document.addEventListener("visibilitychange", () => this.refresh());
    this.followAddress();
  }

  followAddress() {
    byId("search").value = readAddress().find;
    this.scrolls = true;
    this.refresh();
  }

  go(changes) {
    writeAddress(changes);
    this.scrolls = Boolean(changes.id);
    this.refresh();
  }

  async refresh() {
    clearTimeout(this.timer);
    const round = ++this.round;
    try {
      const { id: asked, find, sort } = readAddress();
      const query = new URLSearchParams({ search: find, sort, limit: this.limit, folded: 1 });
      const [status, lists, planned] = await Promise.all([ask("status"), ask(`incidents?${query}`), ask("maintenance")]);
      const id = asked || (lists.open[0] ?? lists.recent[0])?.id;
      const detail = /^[0-9a-f]{16}$/.test(id) ? await ask(`incidents/${id}`) : {};
      if (this.unfolded) lists.symptoms = await ask(`incidents?${new URLSearchParams({ cause: this.unfolded, limit: this.limit })}`);
      if (detail.incident?.picture) await loadPlotly();
      if (round === this.round) this.show(status, lists, id, detail, planned);
    } catch (error) {
      const cause = error.cause === "status" ? error.message : "the page's server does not answer";
      if (round === this.round) this.showHealth({ stale: true, updated: this.updated, problems: [cause] });
    }
    if (round !== this.round) return;
    document.body.ariaBusy = "false";
    this.timer = setTimeout(() => this.refresh(), EVERY_MS);
  }

  // A part that has not changed is left alone, so that its text can be selected.
  part(name, data, draw) {
    const text = JSON.stringify(data);
    if (this.shown.get(name) !== text) draw();
    this.shown.set(name, text);
  }

  show(status, lists, id, detail, planned) {
    const { id: asked, sort } = readAddress();
    this.updated = status.updated;
    this.showHealth(status);
    const { lag_ms: lag, last_checkpoint: checkpoint } = status;
    fillTotals({
      "Open incidents": status.restoring ? "unknown" : count(status.open_incidents),
      "Lag": lag === null ? "unknown" : lag < 60000 ? `${(lag / 1000).toFixed(1)}s` : seconds(lag),
      "Last checkpoint": checkpoint ? `${seconds(checkpoint.age_ms)} ago` : "none",
      "Rules": count(status.rules.length),
      "Rejects": count(Object.values(status.rejects).reduce((sum, own) => sum + own.count, 0)),
      "Skewed clocks": count(status.skewed_clocks),
    });
    if (!(Date.now() - this.pressedAt < PATIENCE_MS)) this.part("lists", [lists, id, sort], () => this.showLists(lists, id, sort));
    this.part("detail", [detail, id], () => this.showDetail(id, detail));
    this.part("maintenance", planned, () => this.showMaintenance(planned));
    this.part("rules", [status.rules, status.watch], () => this.showRules(status));
    this.part("faults", [status.rejects, status.skews_ms, status.skewed_clocks], () => this.showFaults(status));
    if (status.activity) {
      drawActivity("records", status.activity, Date.parse(status.started), OTHERS);
      drawActivity("occurrences", status.activity, Date.parse(status.started), PALETTE[0]);
    }
    revealDetail(Boolean(asked), this.scrolls);
    this.scrolls = false;
  }

  showHealth({ stale, restoring, updated, problems }) {
    document.body.classList.toggle("stale", Boolean(stale || restoring));
    document.body.classList.toggle("ailing", problems.length > 0);
    byId("health").textContent = stale ? "stale" : restoring ? "starting" : problems.length ? "not healthy" : "healthy";
    byId("period").textContent = updated ? `As of ${moment(updated)} UTC` : "Nothing yet";
    const lead = stale && updated ? [`This page is stale. It shows how things stood at ${moment(updated)} UTC.`] : [];
    const lines = [...lead, ...problems.map((text) => text[0].toUpperCase() + text.slice(1))];
    byId("problems").hidden = !lines.length;
    this.part("problems", lines, () => byId("problems").replaceChildren(...lines.map((line) => element("p", line))));
  }

  showLists({ matching, resolved, open, recent, symptoms }, chosen, order) {
    const beneath = symptoms?.open ?? [];
    const hasPages = open.some((one) => "paged" in one);
    const toggle = (id) => () => {
      this.unfolded = id === this.unfolded ? null : id;
      this.refresh();
    };
    const paging = (one) => element("span", pagingOf(one), one.symptoms ? foldButton(one.symptoms, one.id === this.unfolded, toggle(one.id)) : "");
    const focused = document.activeElement?.dataset?.id;
    const sorting = { names: ["time", "severity", "rule", "where", "value"], order, sort: (sort) => this.go({ sort }) };
    const fill = (id, headers, incidents, last) => {
      const cells = (one) => [moment(one.resolved ?? one.time), severityOf(one), one.rule, named(one.group), amount(one), last(one)].slice(0, headers.length);
      const rows = fillTable(id, headers, incidents.map(cells), sorting);
      makeChoices(rows, incidents.map((one) => one.id), chosen, (own) => this.go({ id: own }));
      rows.forEach((row, index) => row.classList.toggle("symptom", beneath.includes(incidents[index])));
      rows.find((row) => row.dataset.id === focused)?.focus({ preventScroll: true });
    };
    const listed = open.flatMap((one) => [one, ...(one.id === this.unfolded ? beneath : [])]);
    fill("incidents", ["Opened", "Severity", "Rule", "Where", "Value now", ...(hasPages ? ["Page"] : [])], listed, paging);
    fill("recent", ["Resolved", "Severity", "Rule", "Where", "At its worst", "Why"], recent, (one) => one.reason ?? "");
    const none = byId("search").value.trim() ? "None that fits." : "None.";
    const note = (size, all) => (!all ? none : all > size ? `The first ${count(size)} of ${count(all)}. Sort, or use Find, for the others.` : "");
    byId("incidents-note").textContent = note(open.length, matching);
    byId("recent-note").textContent = note(recent.length, resolved);
    const isWhole = matching === open.length && resolved === recent.length && beneath.length === (symptoms?.matching ?? 0);
    byId("more").hidden = isWhole || this.limit >= MAX_ROWS;
  }

  showDetail(id, { incident, causes = [] }) {
    byId("detail-body").hidden = !incident;
    if (!incident) {
      byId("detail-title").textContent = id ? "That incident is not listed" : "No incident";
      byId("detail-note").textContent = id ? "It is neither open nor recently resolved. `oncewatch incidents` lists the job's output." : "When one opens, its locations and evidence are shown here.";
      return;
    }
    const { resolved, reason, peak, peak_time: peakTime, seen_at: seenAt, labels = {}, annotations = {} } = incident;
    const locations = [...incident.locations, ...(incident.further_locations ?? [])];
    const standing = resolved ? `resolved ${moment(resolved)}${reason ? `: ${REASONS[reason] ?? reason}` : ""}. At its worst` : "still open. Now";
    const worst = !peakTime ? "" : resolved ? ` That was at ${moment(peakTime)}.` : peak > incident.value ? ` At its worst ${count(peak)}, at ${moment(peakTime)}.` : "";
    byId("detail-title").textContent = `${incident.rule} in ${named(incident.group)}`;
    byId("detail-note").replaceChildren(severityOf(incident), ` · Opened ${moment(incident.time)}, ${standing} ${amount(incident)}, against ${incident.condition}.${worst}`);
    byId("detail-texts").textContent = Object.entries({ ...labels, ...annotations }).map((pair) => pair.join(": ")).join("\n");
    const roots = [...causes.map((one) => `${one.rule} in ${named(one.group)}`), ...(incident.maintenance ? ["planned work"] : [])].join("; ");
    byId("paging").textContent = "paged" in incident ? `It has ${incident.paged ? "" : "not "}paged.${roots && ` Root causes: ${roots}.`}` : "";
    byId("behind").hidden = !(incident.picture && window.Plotly);
    if (!byId("behind").hidden) plotNetwork("network", incident.picture);
    const when = !resolved ? "now" : seenAt < incident.value ? `when its value was ${count(seenAt)}` : "at its worst";
    byId("locations-title").textContent = locations.length ? `Locations ${when}${locations.length > MAX_ROWS ? `, the first ${count(MAX_ROWS)}` : ""}` : "";
    byId("detail-locations").replaceChildren(...locations.slice(0, MAX_ROWS).map((place) => element("span", named(place))));
    drawEvidence(incident, incident.steps ?? []);
  }

  showRules({ rules, watch }) {
    const reloaded = watch?.last_change ? ` The last change was taken up at ${moment(watch.last_change)}.` : "";
    byId("rules-note").textContent = watch ? `Their files are watched.${reloaded}` : "";
    fillTable("rules", ["Rule", "Steps", "Threshold", "Version", "Occurrences", "Last match"], rules.map((rule) => [
      rule.name,
      stepsText(rule),
      rule.condition ? rule.condition + (rule.per?.length ? `, per ${rule.per.join(", ")}` : "") : "none",
      rule.version,
      count(rule.occurrences),
      rule.last_match ? moment(rule.last_match) : "never",
    ]));
    const unmatched = rules.filter((rule) => !rule.last_match).map((rule) => `${rule.name} (since ${moment(rule.since).slice(0, 16)})`);
    byId("unmatched").textContent = unmatched.join(" · ") || "None.";
  }

  showMaintenance({ in_force: size, windows }) {
    byId("maintenance-note").textContent = !size ? "None." : size > windows.length ? `The first ${count(windows.length)} of ${count(size)} to end.` : "";
    fillTable("maintenance", ["Where", "Rule", "From", "Until", "Note"], windows.map(({ place, rule, start, end, note }) =>
      [placeText(place) || "everywhere", rule || "all", moment(start), moment(end), note]));
  }

  showFaults({ rejects, skews_ms: skews, skewed_clocks: skewed }) {
    const rows = Object.entries(rejects).map(([reason, own]) => [reason, count(own.count), moment(own.last), own.detail]);
    byId("rejects-note").textContent = rows.length ? "" : "None.";
    fillTable("rejects", ["Reason", "Records", "Last at", "Last detail"], rows);
    const devices = Object.entries(skews).map(([device, ms]) => [device, `${seconds(Math.abs(ms))} ${ms > 0 ? "ahead" : "behind"}`]);
    byId("skews-note").textContent = !skewed ? "None." : skewed > devices.length ? `${count(devices.length)} of ${count(skewed)} are listed.` : "";
    fillTable("skews", ["Device", "Clock"], devices);
  }
}

new LivePage();
