// Asks the server every second, and fills the page. The address's fragment names an incident.
/* global OTHERS, PALETTE, amount, byId, count, drawActivity, drawEvidence, duration, element,
   fillTable, fillTotals, foldButton, named, plotNetwork, severityOf, stamp */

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

class LivePage {
  constructor() {
    this.limit = PAGE_ROWS;
    this.round = 0;
    this.shown = new Map();
    byId("search").addEventListener("input", () => this.refresh());
    byId("more").addEventListener("click", () => {
      this.limit += 3 * PAGE_ROWS;
      this.refresh();
    });
    for (const event of ["hashchange", "resize"]) {
      addEventListener(event, () => {
        this.shown.clear();
        this.refresh();
      });
    }
    document.addEventListener("visibilitychange", () => this.refresh());
    this.refresh();
  }

  async refresh() {
    clearTimeout(this.timer);
    const round = ++this.round;
    try {
      const query = new URLSearchParams({ search: byId("search").value, limit: this.limit, folded: 1 });
      const [status, lists] = await Promise.all([ask("status"), ask(`incidents?${query}`)]);
      const id = location.hash.slice(1) || (lists.open[0] ?? lists.recent[0])?.id;
      const detail = id ? await ask(`incidents/${encodeURIComponent(id)}`) : {};
      if (this.unfolded) lists.symptoms = await ask(`incidents?${new URLSearchParams({ cause: this.unfolded, limit: this.limit })}`);
      if (detail.incident?.picture) await loadPlotly();
      if (round === this.round) this.show(status, lists, id, detail);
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

  show(status, lists, id, detail) {
    this.updated = status.updated;
    this.showHealth(status);
    const { lag_ms: lag, last_checkpoint: checkpoint } = status;
    fillTotals({
      "Open incidents": count(status.open_incidents),
      "Lag": lag === null ? "unknown" : lag < 60000 ? `${(lag / 1000).toFixed(1)}s` : seconds(lag),
      "Last checkpoint": checkpoint ? `${seconds(checkpoint.age_ms)} ago` : "none",
      "Rules": count(status.rules.length),
      "Rejects": count(Object.values(status.rejects).reduce((sum, own) => sum + own.count, 0)),
      "Skewed clocks": count(status.skewed_clocks),
    });
    this.part("lists", [lists, id], () => this.showLists(lists, id));
    this.part("detail", [detail, id], () => this.showDetail(id, detail, status.rules));
    this.part("rules", [status.rules, status.watch], () => this.showRules(status));
    this.part("faults", [status.rejects, status.skews_ms, status.skewed_clocks], () => this.showFaults(status));
    if (status.activity) {
      drawActivity("records", status.activity, Date.parse(status.started), OTHERS);
      drawActivity("occurrences", status.activity, Date.parse(status.started), PALETTE[0]);
    }
  }

  showHealth({ stale, updated, problems }) {
    document.body.classList.toggle("stale", stale);
    document.body.classList.toggle("ailing", problems.length > 0);
    byId("health").textContent = stale ? "stale" : problems.length ? "not healthy" : "healthy";
    byId("period").textContent = updated ? `As of ${moment(updated)} UTC` : "Nothing yet";
    const lead = stale && updated ? [`This page is stale. It shows how things stood at ${moment(updated)} UTC.`] : [];
    const lines = [...lead, ...problems.map((text) => text[0].toUpperCase() + text.slice(1))];
    byId("problems").hidden = !lines.length;
    this.part("problems", lines, () => byId("problems").replaceChildren(...lines.map((line) => element("p", line))));
  }

  showLists({ matching, open, recent, symptoms }, chosen) {
    const beneath = symptoms?.open ?? [];
    const hasPages = open.some((one) => "paged" in one);
    const toggle = (id) => () => {
      this.unfolded = id === this.unfolded ? null : id;
      this.refresh();
    };
    const paging = (one) => element("span", pagingOf(one), one.symptoms ? foldButton(one.symptoms, one.id === this.unfolded, toggle(one.id)) : "");
    const focused = document.activeElement?.dataset?.id;
    const fill = (id, headers, incidents, time) => {
      const cells = (one) => [moment(time(one)), severityOf(one), one.rule, named(one.group), amount(one), paging(one)].slice(0, headers.length);
      fillTable(id, headers, incidents.map(cells)).forEach((row, index) => {
        const choose = () => (location.hash = incidents[index].id);
        row.dataset.id = incidents[index].id;
        row.tabIndex = 0;
        row.classList.toggle("symptom", beneath.includes(incidents[index]));
        row.ariaSelected = String(row.dataset.id === chosen);
        row.addEventListener("pointerdown", choose);
        row.addEventListener("keydown", ({ key }) => key === "Enter" && choose());
        if (row.dataset.id === focused) row.focus({ preventScroll: true });
      });
    };
    const listed = open.flatMap((one) => [one, ...(one.id === this.unfolded ? beneath : [])]);
    fill("incidents", ["Opened", "Severity", "Rule", "Where", "Value now", ...(hasPages ? ["Page"] : [])], listed, (one) => one.time);
    fill("recent", ["Resolved", "Severity", "Rule", "Where", "At its worst"], recent, (one) => one.resolved);
    const none = byId("search").value.trim() ? "None that fits." : "None.";
    const cut = `The first ${count(open.length)} of ${count(matching)}, by severity. Use Find for the others.`;
    byId("incidents-note").textContent = !matching ? none : matching > open.length ? cut : "";
    byId("recent-note").textContent = recent.length ? "" : none;
    byId("more").hidden = (matching === open.length && beneath.length === (symptoms?.matching ?? 0)) || this.limit >= MAX_ROWS;
  }

  showDetail(id, { incident, causes = [] }, rules) {
    byId("detail-body").hidden = !incident;
    if (!incident) {
      byId("detail-title").textContent = id ? "That incident is not listed" : "No incident";
      byId("detail-note").textContent = id ? "It is neither open nor among the last resolved. The job's output has its records." : "When one opens, its locations and evidence are shown here.";
      return;
    }
    const { resolved, locations, labels = {}, annotations = {} } = incident;
    const standing = resolved ? `resolved ${moment(resolved)}. At its worst` : "still open. Now";
    const rule = rules.find(({ name, version }) => name === incident.rule && version === incident.rule_version);
    byId("detail-title").textContent = `${incident.rule} in ${named(incident.group)}`;
    byId("detail-note").textContent = `Opened ${moment(incident.time)}, ${standing} ${amount(incident)}, against ${incident.condition}.`;
    byId("detail-texts").textContent = Object.entries({ ...labels, ...annotations }).map((pair) => pair.join(": ")).join("\n");
    const roots = [...causes.map((one) => `${one.rule} in ${named(one.group)}`), ...(incident.maintenance ? ["planned work"] : [])].join("; ");
    byId("paging").textContent = "paged" in incident ? `It has ${incident.paged ? "" : "not "}paged.${roots && ` Root causes: ${roots}.`}` : "";
    byId("behind").hidden = !(incident.picture && window.Plotly);
    if (!byId("behind").hidden) plotNetwork("network", incident.picture);
    byId("locations-title").textContent = `Locations ${resolved ? "at its worst" : "now"}${locations.length >= 100 ? ", the first 100" : ""}`;
    byId("detail-locations").replaceChildren(...locations.map((place) => element("span", named(place))));
    drawEvidence(incident, (rule ?? (resolved ? null : rules.find(({ name }) => name === incident.rule)))?.sequence ?? []);
  }

  showRules({ rules, watch }) {
    const reloaded = watch?.last_change ? ` The last change was taken up at ${moment(watch.last_change)}.` : "";
    byId("rules-note").textContent = watch ? `Their files are watched.${reloaded}` : "";
    fillTable("rules", ["Rule", "Version", "Occurrences", "Last match"], rules.filter((rule) => rule.last_match)
      .map((rule) => [rule.name, rule.version, count(rule.occurrences), moment(rule.last_match)]));
    const unmatched = rules.filter((rule) => !rule.last_match).map((rule) => `${rule.name} (${rule.version}, since ${moment(rule.since).slice(0, 16)})`);
    byId("unmatched").textContent = unmatched.join(" · ") || "None.";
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
