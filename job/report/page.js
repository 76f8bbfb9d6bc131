// The filters and the tables.
/* global OTHERS, amount, byId, count, duration, element, evidenceFor, fillTable, fillTotals,
   filterIncidents, foldButton, loadReport, matchPlaces, plotBars, plotCurve, plotHistory,
   plotNetwork, plotTimeline, plotWorst, rootsFirst, severityOf, stamp, tally */

const PAGE_ROWS = 200;
const MAX_DRAWN = 2000;
const MAX_SUGGESTIONS = 2000;

class Page {
  constructor(report) {
    this.report = report;
    byId("title").textContent = report.title;
    byId("period").textContent = report.last ? `${stamp(report.first)} to ${stamp(report.last)}, UTC` : "Nothing yet";
    byId("rule").append(...report.rules.map(({ name }) => new Option(name, name)));
    const suggestions = [...new Set(report.labels)].slice(0, MAX_SUGGESTIONS).sort();
    byId("places").append(...suggestions.map((label) => new Option(label)));
    this.showRejects();
    this.showMaintenance();

    byId("filters").addEventListener("submit", (event) => event.preventDefault());
    byId("filters").addEventListener("input", () => this.refreshSoon());
    byId("more").addEventListener("click", () => this.showList(this.size + PAGE_ROWS));
    this.refresh();
  }

  refreshSoon() {
    document.body.ariaBusy = "true";
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.refresh(), 120);
  }

  refresh() {
    const { report } = this;
    const filter = { rule: byId("rule").selectedIndex - 1, places: matchPlaces(report, byId("location").value) };
    const counts = tally(report, filter);
    this.incidents = filterIncidents(report, filter);
    this.roots = rootsFirst(report, this.incidents);
    this.showTotals(counts);
    this.showTimeline();
    this.showList(PAGE_ROWS);
    this.choose(this.incidents.includes(this.chosen) ? this.chosen : this.roots[0]);
    plotHistory(report, counts);
    plotWorst(report, counts, (place) => {
      byId("location").value = report.labels[place];
      this.refreshSoon();
    });
    document.body.ariaBusy = "false";
  }

  showTotals({ byRule, byPlace }) {
    const { rules, records } = this.report;
    const bound = rules.some(({ exact }, rule) => !exact && byRule[rule]) ? "≥ " : "";
    const totals = {
      "Incidents": count(this.incidents.length),
      ...(this.report.hasPages && { "Pages": count(this.incidents.filter(({ paged }) => paged !== undefined).length) }),
      "Still open": count(this.incidents.filter((incident) => incident.resolved === null).length),
      "Occurrences": bound + count(byRule.reduce((sum, number) => sum + number, 0)),
      "Locations hit": count(byPlace.filter(Boolean).length),
      ...(records && { "Records read": count(records.read), "Records rejected": count(records.rejected) }),
    };
    fillTotals(totals);
  }

  showTimeline() {
    const { incidents } = this;
    plotTimeline(this.report, incidents.slice(-MAX_DRAWN), (id) => this.choose(incidents.find((i) => i.id === id)));
    const cut = `The latest ${count(MAX_DRAWN)} are drawn. Filter to see earlier ones.`;
    byId("timeline-note").textContent = !incidents.length ? "None." : incidents.length > MAX_DRAWN ? cut : "";
  }

  showList(size) {
    const { rules, labels, incidents, hasPages } = this.report;
    this.size = size;
    const listed = this.roots.slice(0, size).flatMap((root) => [
      [root, false],
      ...(root === this.unfolded ? root.symptoms.slice(0, size).map((n) => [incidents[n], true]) : []),
    ]);
    const toggle = (root) => () => {
      this.unfolded = root === this.unfolded ? null : root;
      this.showList(size);
    };
    const headers = ["Opened", "For", "Severity", "Rule", "Where", hasPages ? "Page" : "Value"];
    const rows = fillTable("incidents", headers, listed.map(([incident, isSymptom]) => {
      const fold = incident.symptoms && !isSymptom ? [foldButton(incident.symptoms.length, incident === this.unfolded, toggle(incident))] : [];
      const paging = incident.paged !== undefined ? "paged" : incident.maintenance ? "planned work" : incident.causes ? "symptom" : "none";
      return [
        stamp(incident.opened).slice(0, 19),
        incident.resolved === null ? "still open" : duration(incident.resolved - incident.opened),
        severityOf(incident),
        rules[incident.rule].name,
        labels[incident.group],
        hasPages ? element("span", paging, ...fold) : amount(incident),
      ];
    }));
    this.rows = listed.map(([incident], index) => [incident, rows[index]]);
    for (const [index, [incident, row]] of this.rows.entries()) {
      row.tabIndex = 0;
      row.ariaSelected = String(incident === this.chosen);
      row.classList.toggle("symptom", listed[index][1]);
      row.addEventListener("click", () => this.choose(incident));
      row.addEventListener("keydown", ({ key }) => key === "Enter" && this.choose(incident));
    }
    byId("more").hidden = size >= Math.max(this.roots.length, this.unfolded?.symptoms.length ?? 0);
  }

  choose(incident) {
    this.chosen = incident;
    byId("list").hidden = byId("detail").hidden = !incident;
    if (!incident) return;
    for (const [own, row] of this.rows) row.ariaSelected = String(own === incident);
    const { rules, labels } = this.report;
    const doubt = incident.faithful ? "" : " The folder lacks some of its occurrences, or their group, so the curve is incomplete.";
    byId("detail-title").textContent = `${rules[incident.rule].name} in ${labels[incident.group]}`;
    byId("detail-note").textContent = `Opened ${stamp(incident.opened)} at ${amount(incident)}: ${incident.condition}.${doubt}` +
      (incident.planned.length ? " Grey bars mark maintenance at its locations." : "");
    byId("detail-locations").textContent = incident.locations.map((place) => labels[place]).join(" · ");
    this.showPaging(incident);
    plotCurve(this.report, incident);
    this.showEvidence(incident);
  }

  showPaging({ paged, causes = [], maintenance, picture }) {
    const { rules, labels, incidents, hasPages } = this.report;
    const names = causes.map((n) => `${rules[incidents[n].rule].name} in ${labels[incidents[n].group]}`);
    const roots = [...names, ...(maintenance ? ["planned work"] : [])].join("; ");
    const own = paged === undefined ? "It did not page." : `It paged at ${stamp(paged)}.`;
    byId("paging").textContent = hasPages ? own + (roots && ` Root causes: ${roots}.`) : "";
    byId("behind").hidden = !picture;
    if (picture) plotNetwork("network", picture);
  }

  showEvidence(incident) {
    const found = evidenceFor(this.report, incident);
    const shown = found.slice(-PAGE_ROWS);
    const { sequence } = this.report.rules[incident.rule];
    const length = shown.at(-1)?.times.length ?? 0;
    const steps = sequence.length === length ? sequence : Array.from({ length }, (_, step) => `Step ${step + 1}`);
    const cut = shown.length < found.length ? `, the last ${PAGE_ROWS} shown` : "";
    byId("evidence-title").textContent = `Evidence: ${count(found.length)} occurrence${found.length === 1 ? "" : "s"}${cut}`;
    const waits = shown.some(({ times, end }) => end > Math.max(...times));
    const stops = incident.hasUntil;
    const headers = ["Location", ...steps, ...(waits ? ["Deadline"] : []), ...(stops ? ["Stopped"] : [])];
    fillTable("evidence", headers, shown.map(({ place, times, end, stop }) => {
      const after = (time) => `${time < times[0] ? "−" : "+"}${duration(Math.abs(time - times[0]))}`;
      return [
        this.report.labels[place],
        ...Array.from(times, (time, step) => (step ? after(time) : stamp(time))),
        ...(waits ? [after(end)] : []),
        ...(stops ? [stop <= Number.MAX_SAFE_INTEGER ? after(stop) : "not yet"] : []),
      ];
    }));
  }

  showMaintenance() {
    const { maintenance, columns } = this.report;
    const inside = columns.planned.reduce((sum, mark) => sum + mark, 0);
    const cut = maintenance.length > MAX_DRAWN ? ` The first ${count(MAX_DRAWN)} windows are listed.` : "";
    byId("planned").hidden = !maintenance.length;
    byId("maintenance-note").textContent = `Windows: ${count(maintenance.length)}. Occurrences that ended inside one: ${count(inside)}.${cut}`;
    fillTable("maintenance", ["Start", "End", "Where", "Rule"], maintenance.slice(0, MAX_DRAWN).map(({ start, end, place, rule }) =>
      [stamp(start), stamp(end), Object.entries(place).map((pair) => pair.join(" ")).join(", ") || "everywhere", rule || "all"]));
  }

  showRejects() {
    const { rejects } = this.report;
    byId("rejects-note").textContent = rejects.length ? "For the whole run: the filters do not apply." : "None.";
    plotBars("reasons", rejects.map(({ reason }) => reason), rejects.map((reject) => reject.count), OTHERS);
    const examples = rejects.flatMap(({ reason, examples }) => examples.map((cells) => [reason, ...cells]));
    fillTable("rejects", ["First of each", "Source", "Detail", "Record"], examples);
  }
}

loadReport().then((report) => new Page(report));
