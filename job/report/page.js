// The filters and the tables.
/* global OTHERS, REASONS, SEVERITIES, amount, byId, count, duration, element, evidenceFor, fillTable,
   fillTotals, filterIncidents, filterOf, filterWindows, foldButton, inOrder, isNarrow, loadReport,
   makeChoices, placeText, plotBars, plotCurve, plotHistory, plotNetwork, plotTimeline, plotWorst,
   readAddress, revealDetail, rootsFirst, severityOf, stamp, tally, writeAddress */

const PAGE_ROWS = 200;
const MAX_DRAWN = 2000;
const MAX_SUGGESTIONS = 2000;

const pagingOf = ({ paged, maintenance, causes }) => (paged !== undefined ? "paged" : maintenance ? "planned work" : causes ? "symptom" : "none");

class Page {
  constructor(report) {
    this.report = report;
    byId("title").textContent = report.title;
    byId("period").textContent = report.last ? `${stamp(report.first)} to ${stamp(report.last)}, UTC` : "Nothing yet";
    byId("rule").append(...report.rules.map(({ name }) => new Option(name, name)));
    const suggestions = [...new Set(report.labels)].slice(0, MAX_SUGGESTIONS).sort();
    byId("places").append(...suggestions.map((label) => new Option(label)));
    this.showRejects();

    byId("filters").addEventListener("submit", (event) => event.preventDefault());
    byId("filters").addEventListener("input", () => this.filterSoon());
    byId("more").addEventListener("click", () => this.showList(this.size + PAGE_ROWS));
    addEventListener("hashchange", () => this.followAddress());
    let wasNarrow = isNarrow();
    addEventListener("resize", () => wasNarrow !== (wasNarrow = isNarrow()) && this.refresh());
    this.followAddress();
  }

  followAddress() {
    const { find, rule } = readAddress();
    byId("location").value = find;
    byId("rule").value = this.report.rules.some(({ name }) => name === rule) ? rule : "";
    this.refresh(true);
  }

  filterSoon() {
    document.body.ariaBusy = "true";
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      writeAddress({ id: "", find: byId("location").value, rule: byId("rule").value });
      this.refresh();
    }, 120);
  }

  refresh(scrolls = false) {
    const { report } = this;
    const filter = filterOf(report, byId("location").value, byId("rule").selectedIndex - 1);
    const counts = tally(report, filter);
    this.incidents = filterIncidents(report, filter);
    this.showTotals(counts);
    this.showTimeline();
    this.showList(PAGE_ROWS);
    plotHistory(report, counts);
    plotWorst(report, counts, (place) => {
      byId("location").value = report.labels[place];
      this.filterSoon();
    });
    this.showMaintenance(filterWindows(report, filter, this.incidents));
    this.showDetail(scrolls);
    document.body.ariaBusy = "false";
  }

  choose(id) {
    writeAddress({ id });
    this.showDetail(true);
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
    plotTimeline(this.report, incidents.slice(-MAX_DRAWN), (id) => this.choose(id));
    const cut = `The latest ${count(MAX_DRAWN)} are drawn. Filter to see earlier ones.`;
    byId("timeline-note").textContent = !incidents.length ? "None." : incidents.length > MAX_DRAWN ? cut : "";
  }

  showList(size) {
    const { rules, labels, incidents, hasPages } = this.report;
    const keyOf = {
      time: (one) => one.opened,
      for: (one) => (one.resolved ?? Infinity) - one.opened,
      severity: (one) => Object.keys(SEVERITIES).indexOf(one.severity),
      rule: (one) => rules[one.rule].name,
      where: (one) => labels[one.group],
      ...(hasPages ? { page: pagingOf } : { value: (one) => one.value }),
      peak: (one) => one.peak ?? -1,
    };
    const { sort: order } = readAddress();
    this.size = size;
    this.roots = inOrder(rootsFirst(this.report, this.incidents), order, keyOf);
    const listed = this.roots.slice(0, size).flatMap((root) => [
      [root, false],
      ...(root === this.unfolded ? root.symptoms.slice(0, size).map((n) => [incidents[n], true]) : []),
    ]);
    const toggle = (root) => () => {
      this.unfolded = root === this.unfolded ? null : root;
      this.showList(size);
    };
    const sort = (next) => {
      writeAddress({ sort: next });
      this.showList(size);
    };
    const headers = ["Opened", "For", "Severity", "Rule", "Where", hasPages ? "Page" : "Value", "Peak"];
    this.rows = fillTable("incidents", headers, listed.map(([incident, isSymptom]) => {
      const fold = incident.symptoms && !isSymptom ? [foldButton(incident.symptoms.length, incident === this.unfolded, toggle(incident))] : [];
      const cause = ["maintenance", "changed"].includes(incident.reason) ? ` (${incident.reason})` : "";
      return [
        stamp(incident.opened).slice(0, 19),
        incident.resolved === null ? "still open" : duration(incident.resolved - incident.opened) + cause,
        severityOf(incident),
        rules[incident.rule].name,
        labels[incident.group],
        hasPages ? element("span", pagingOf(incident), ...fold) : amount(incident),
        incident.peak === null ? "" : count(incident.peak),
      ];
    }), { names: Object.keys(keyOf), order, sort });
    makeChoices(this.rows, listed.map(([{ id }]) => id), this.chosen?.id, (id) => this.choose(id));
    this.rows.forEach((row, index) => row.classList.toggle("symptom", listed[index][1]));
    byId("more").hidden = size >= Math.max(this.roots.length, this.unfolded?.symptoms.length ?? 0);
  }

  showDetail(scrolls) {
    const { id } = readAddress();
    const { rules, labels, incidents } = this.report;
    const incident = (this.chosen = id ? incidents.find((one) => one.id === id) : this.roots[0]);
    byId("list").hidden = !this.roots.length;
    byId("detail").hidden = !(incident || id);
    byId("detail-body").hidden = !incident;
    revealDetail(Boolean(id), false);
    for (const row of this.rows) row.ariaSelected = String(row.dataset.id === incident?.id);
    byId("detail-title").replaceChildren(incident ? `${rules[incident.rule].name} in ${labels[incident.group]}` : "That incident is not in this report");
    if (incident) {
      const doubt = incident.faithful ? "" : " The folder lacks some of its occurrences, or their group, so the curve is incomplete.";
      byId("detail-note").replaceChildren(severityOf(incident), ` · Opened ${stamp(incident.opened)} at ${amount(incident)}: ${incident.condition}.${doubt}` +
        (incident.planned.length ? " Grey bars mark maintenance at its locations." : ""));
      this.showOutcome(incident);
      const found = evidenceFor(this.report, incident);
      const places = new Set([...incident.locations, ...(incident.faithful ? found.map(({ place }) => place) : [])]);
      byId("locations-title").textContent = `Locations when it opened: ${count(places.size)}${incident.faithful || places.size < 100 ? "" : " or more"}`;
      byId("detail-locations").textContent = [...places].map((place) => labels[place]).join(" · ");
      this.showPaging(incident);
      plotCurve(this.report, incident);
      this.showEvidence(incident, found);
    }
    revealDetail(Boolean(id), scrolls);
  }

  showOutcome({ resolved, reason, peak, peak_time: peakTime }) {
    const ending = resolved === null ? "Still open." : `Resolved ${stamp(resolved)}${reason ? `: ${REASONS[reason] ?? reason}` : ""}.`;
    byId("outcome").textContent = (peak === null ? "" : `Its peak was ${count(peak)}, at ${stamp(peakTime)}. `) + ending;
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

  showEvidence(incident, found) {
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

  showMaintenance(windows) {
    const { maintenance, columns, incidents, rules, labels } = this.report;
    const inside = new Set(windows.flatMap((own) => own.inside)).size;
    const cut = windows.length > MAX_DRAWN ? ` The first ${count(MAX_DRAWN)} windows are listed.` : "";
    const few = (names) => names.slice(0, 5).join(" · ") + (names.length > 5 ? ` and ${count(names.length - 5)} more` : "");
    byId("planned").hidden = !maintenance.length;
    byId("maintenance-note").textContent = `Windows: ${count(windows.length)}. Occurrences that ended inside one: ${count(inside)}.${cut}`;
    const headers = ["Start", "End", "Where", "Rule", "Note", "Occurrences inside", "At", "Incidents it resolved"];
    fillTable("maintenance", headers, windows.slice(0, MAX_DRAWN).map((own) => [
      stamp(own.start),
      stamp(own.end),
      placeText(own.place) || "everywhere",
      own.rule || "all",
      own.note,
      count(own.inside.length),
      few([...new Set(own.inside.map((row) => labels[columns.locations[row]]))]),
      few(own.resolved.map((number) => `${rules[incidents[number].rule].name} in ${labels[incidents[number].group]}`)),
    ]));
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
