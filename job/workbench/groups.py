"""`oncewatch explain` for a group: its incidents, and why each paged or did not."""

from collections.abc import Callable, Mapping

from oncewatch.job.plan import Plan
from oncewatch.job.terminal import place_text, say, show_table
from oncewatch.job.workbench.paging import PagingStory
from oncewatch.operators.records import IncidentRecord, milliseconds
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import fold
from oncewatch.rules.network.values import GroupValues

_SHOWN_INCIDENTS = 20
_SHOWN_LOCATIONS = 10


def incidents_at(
    records: list[IncidentRecord], rule: Rule, place: Mapping[str, str], plan: Plan, period: range
) -> list[str]:
    """Return the ids of a rule's incidents in a period, for a group or for one of its locations."""
    values, found = GroupValues(plan.inventory), dict[str, None]()
    for record in (own for own in records if own["rule"] == rule.name):
        group = record["group"].items()
        is_listed = any(place == {fold(c): v for c, v in at.items()} for at in record["locations"])
        time = milliseconds(record["time"])
        if record["status"] == "resolved":
            if time < period.start:
                found.pop(record["id"], None)
        elif time < period.stop and (
            is_listed or all(values.of(place, fold(c)) == v for c, v in group)
        ):
            found[record["id"]] = None
    return list(found)


def explain_incidents(
    plan: Plan,
    records: list[IncidentRecord],
    ids: list[str],
    end_of_input: int,
    clock: Callable[[int], str],
) -> None:
    """Show the incidents with these ids. `records` are those of all rules, in the order of time."""
    opened = {record["id"]: record for record in records if record["status"] == "opened"}
    resolved = {record["id"]: record["time"] for record in records if record["status"] != "opened"}
    if unknown := [own for own in ids if own not in opened]:
        raise UsageError(f"this input and these rules give no incident with the id {unknown[0]!r}")
    story = PagingStory(plan, ids[:_SHOWN_INCIDENTS])
    if plan.has_pages:
        story.play(records, end_of_input)
    for own, steps in story.steps.items():
        record, total = opened[own], opened[own]["total"]
        if not steps:
            steps.append((milliseconds(record["time"]), "opens, and pages"))
            steps += [(milliseconds(resolved[own]), "resolves")] if own in resolved else []
        places = [", ".join(at.values()) for at in record["locations"]]
        more = "; ..." * (len(places) > _SHOWN_LOCATIONS)
        say()
        say(f"Incident {own}: {record['rule']} in {place_text(record['group'])}", "bold")
        say(
            f"{record['value']:,}{f' of {total:,}' if total else ''}, against {record['condition']}"
        )
        if record["locations"] != [record["group"]]:
            say(f"Locations as it opened: {'; '.join(places[:_SHOWN_LOCATIONS])}{more}")
        show_table("", ["time", "it"], [(clock(time), text) for time, text in steps])
    narrow = f"; choose a period to see past the first {_SHOWN_INCIDENTS}"
    say(f"Incidents: {len(ids):,}{narrow * (len(ids) > _SHOWN_INCIDENTS)}.")
