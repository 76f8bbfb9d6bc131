"""A backtest as one HTML page, in the report's style."""

from pathlib import Path

from oncewatch.job.report.assembly import asset, write_html
from oncewatch.job.workbench.backtest.show import Summary, sentences_of, tables_of
from oncewatch.job.workbench.replaying import Replayed


def write_page(summary: Summary, result: Replayed, out: Path) -> None:
    paged = [(r["rule"], r["time"]) for r in result.pages if r["status"] == "paged"]
    texts = {"tables": list(tables_of(summary)), "sentences": list(sentences_of(summary))}
    template, script = (asset(name, __package__) for name in ("page.html", "page.js"))
    scripts = [asset("text.js"), asset("tables.js"), asset("plot.js"), script]
    write_html(out, template, scripts, {**summary, **texts, "paged": paged})
