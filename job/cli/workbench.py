"""The commands for rule authors."""

import json
import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from oncewatch.job.cli import options
from oncewatch.job.cli.options import option
from oncewatch.job.terminal import say, show_table, warn
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.errors import UsageError


def test(
    file: Annotated[list[str], typer.Argument(help="Files of cases, or a pack's name.")],
    junit: Annotated[Path | None, option("FILE", "Also write the results as JUnit XML.")] = None,
) -> None:
    """Run rule tests: short timelines with the counts and incidents expected."""
    from oncewatch.job.results import make_folder
    from oncewatch.job.workbench.cases import load_suite
    from oncewatch.job.workbench.verdicts import likely_typos, run_case, write_junit

    if junit and junit.is_dir():
        raise UsageError(f"{junit} is a folder; --junit names a file")
    results = {}
    for suite in [load_suite(source) for source in file]:
        for warning in likely_typos(suite):
            warn(warning)
        results[suite.path] = [run_case(suite, case) for case in suite.cases]
    if junit:
        make_folder(junit.parent)
        write_junit(junit, results)
    failed = [(path, v) for path, verdicts in results.items() for v in verdicts if v.differences]
    for path, verdict in failed:
        say(f"FAILED {path}:{verdict.case.line}: {verdict.case.name}", "bold red")
        show_table("", ["expected", "actual"], verdict.differences)
    say(f"{sum(map(len, results.values())) - len(failed):,} passed, {len(failed):,} failed")
    raise typer.Exit(1 if failed else 0)


@options.with_reading_options
def inspect(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(help="An export, a log, an archive or kafka://HOST:PORT/TOPIC.")
    ],
    reads_all: Annotated[
        bool, typer.Option("--all", help="Read it all: top talkers, storms and durations.")
    ] = False,
    rules: options.Rules = None,
    inventory: options.Inventory = None,
    config: options.Config = None,
    kafka_jar: options.KafkaJar = None,
    schema_registry: options.SchemaRegistry = None,
    schema_registry_ca: options.SchemaRegistryCa = None,
    **reading: object,
) -> None:
    """Show what a file or a topic holds, and the command that reads it."""
    from oncewatch.job.plan import Plan
    from oncewatch.job.reading.inventory import load_inventory
    from oncewatch.job.settings import flag_of, load_settings
    from oncewatch.job.workbench import inspection
    from oncewatch.rules.parsing.loader import load_rules

    settings, plan = load_settings(context.params | {"input": [file]}), None
    if settings.rules:
        loaded = load_rules(settings.rules)
        plan = Plan(loaded, load_inventory(settings.inventory, loaded, settings.reading, False))
    given = [
        part
        for name, values in context.params.items()
        if values and name not in ("file", "reads_all")
        for value in ([values] if isinstance(values, str) else values)
        for part in (flag_of(name), re.sub("://.*@", "://USER:PASSWORD@", value))
    ]
    inspection.inspect(file, settings, plan, given, reads_all)


@options.with_reading_options
def explain(
    context: typer.Context,
    rules: options.Rules = None,
    input: options.Files = None,
    rule: Annotated[str | None, option("NAME", "Needed if the file has several.")] = None,
    location: Annotated[
        list[str] | None, option("COLUMN=VALUE", "Once for each column in 'by', or in 'per'.")
    ] = None,
    incident: Annotated[str | None, option("ID", "An incident, in place of those two.")] = None,
    since: Annotated[str | None, option("TIME", "The period's start.", name="--from")] = None,
    until: Annotated[str | None, option("TIME", "The period's end.", name="--to")] = None,
    inventory: options.Inventory = None,
    maintenance: options.Maintenance = None,
    topology: options.Topology = None,
    core: options.Core = None,
    config: options.Config = None,
    **reading: object,
) -> None:
    """Show a rule's alarms and near misses at a location, and why its incidents paged or not."""
    from oncewatch.job.settings import load_settings
    from oncewatch.job.workbench.explaining import Question, answer

    settings = load_settings(context.params, required=("rules", "input"))
    answer(settings, Question(rule, location or (), incident, since, until))


@options.with_reading_options
def backtest(
    context: typer.Context,
    rules: options.Rules = None,
    input: options.Files = None,
    against: Annotated[
        str | None, option("FILE", "Earlier rules: list the pages gained, lost and moved.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        option("RULE.KEY=V1,V2", "Try values of 'within' or a key of 'incident'. Repeatable."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    html: Annotated[Path | None, option("FILE", "Also draw it as a page.")] = None,
    inventory: options.Inventory = None,
    maintenance: options.Maintenance = None,
    topology: options.Topology = None,
    core: options.Core = None,
    max_pending: Annotated[str | None, option("N", "As for run.")] = None,
    config: options.Config = None,
    **reading: object,
) -> None:
    """Show how often rules would have paged, and what a change of them does. Starts no Java."""
    from oncewatch.job.reading.intake import show_choices
    from oncewatch.job.settings import load_settings
    from oncewatch.job.workbench.backtest.command import run_backtest
    from oncewatch.job.workbench.backtest.show import show_backtest

    settings = load_settings(context.params, required=("rules", "input"))
    if html:
        from oncewatch.job.report.assembly import check_target

        check_target(html, "--html")
    done, summary = run_backtest(settings, settings.rules, against, vary or ())
    if as_json:
        typer.echo(json.dumps(summary))
    else:
        show_choices(done.reader.choices)
        show_backtest(summary)
    for warning in summary["warnings"]:
        warn(warning)
    if html:
        from oncewatch.job.workbench.backtest.page import write_page

        write_page(summary, done.results[0], html)
        if not as_json:
            say(f"The page is {html}")


@options.with_reading_options
def mine(
    context: typer.Context,
    within: Annotated[str, option("DURATION", "The longest an occurrence may take.")],
    out: Annotated[Path, option("FILE", "The rule file to write.")],
    input: options.Files = None,
    by: Annotated[
        list[str] | None, option("COLUMN", "The location. Repeatable. Default: the whole stream.")
    ] = None,
    predict: Annotated[
        str | None, option("ALARM", "Find what comes before this alarm, as an early warning.")
    ] = None,
    lead: Annotated[
        str | None, option("DURATION", "With --predict: the least warning. Default: 1m.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many rules to write.")] = 20,
    max_length: Annotated[
        int, typer.Option(min=2, max=10, metavar="K", help="The most steps in a rule.")
    ] = 4,
    min_count: Annotated[
        int, typer.Option(min=1, metavar="N", help="The fewest occurrences of a rule.")
    ] = 5,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    inventory: options.Inventory = None,
    config: options.Config = None,
    **reading: object,
) -> None:
    """Discover episodes in an alarm history, and write them as a rule file."""
    from dataclasses import replace

    from oncewatch.job.settings import load_settings
    from oncewatch.job.workbench.mining import command
    from oncewatch.rules.names import fold

    settings = load_settings(context.params | {"out": None}, required=("input",))
    within_ms, lead_ms = _duration(within, "--within"), _duration(lead or "1m", "--lead")
    if within_ms == 0:
        raise UsageError("--within must be longer than zero")
    if lead and not predict:
        raise UsageError("--lead is for --predict")
    if predict and lead_ms >= within_ms:
        raise UsageError(f"--within must be longer than --lead, which is {lead or '1m'}")
    if out.is_dir() or (out.exists() and not overwrite):
        raise UsageError(f"{out} exists; choose another --out, or give --overwrite for a file")
    columns = tuple({fold(column): column for column in by or ()}.values())
    search = command.Search(columns, within_ms, top, max_length, min_count)
    # An input folder may hold the rule file of an earlier search.
    settings = replace(settings, rules=str(out))
    if predict:
        command.predict(settings, search, predict, lead_ms, out)
    else:
        command.mine(settings, search, out)


def _duration(text: str, flag: str) -> int:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from None


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run.")],
    out: Annotated[Path | None, option("FILE", "Default: report.html in that folder.")] = None,
) -> None:
    """Draw the results of a replay, or of a running job, as one HTML page."""
    from oncewatch.job.report.page import write_report

    say(f"The report is {write_report(folder, out)}")


def incidents(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run.")],
    since: Annotated[str | None, option("TIME", "Only those open after it.", name="--from")] = None,
    until: Annotated[str | None, option("TIME", "Only those open before it.", name="--to")] = None,
    rule: Annotated[list[str] | None, option("NAME", "Only this rule's. Repeatable.")] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    timezone: Annotated[str | None, option("ZONE", "For all times. Default: UTC.")] = None,
) -> None:
    """List the incidents of a replay or of a running job, one in each row."""
    from oncewatch.job.settings import load_settings
    from oncewatch.job.workbench.explain import choose_period
    from oncewatch.job.workbench.listing import list_incidents

    settings = load_settings({"timezone": timezone})
    period = choose_period(since, until, settings.reading)
    list_incidents(folder, period, rule or (), settings.reading.timezone, as_csv)


def schema() -> None:
    """Print the JSON Schema of the rule file, for editors."""
    typer.echo((files("oncewatch.rules") / "schema.json").read_text("utf-8"), nl=False)
