"""A rule's episode in words."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from oncewatch.rules.durations import format_duration
from oncewatch.rules.model import Absence, Rule
from oncewatch.rules.selectors import Step


def describe_episode(rule: Rule) -> str:
    episode, is_ordered = rule.episode, rule.episode.order == "listed"
    parts = [(" > " if is_ordered else " + ").join(_steps(episode.sequence))]
    if len(episode.sequence) > 1:
        within_ms = episode.within_ms
        parts.append(f"within {'unlimited' if within_ms is None else format_duration(within_ms)}")
    for key, steps in conditions_of(rule).items():
        absence = getattr(episode, key, None)
        text = absence if isinstance(absence, Absence) else " or ".join(map(str, steps))
        parts += [f"{key.replace('_', ' ')} {text}"] if steps else []
    ties = f"{episode.ties} ties" if is_ordered else "in any order"
    return f"{', '.join(parts)} ({episode.frequency}, {ties})"


def conditions_of(rule: Rule) -> dict[str, Sequence[Step]]:
    """Return all but the steps, by the rule's key."""
    episode = rule.episode
    absences = {
        "not_preceded_by": episode.not_preceded_by,
        "not_followed_by": episode.not_followed_by,
    }
    barred = {key: [absence.step] for key, absence in absences.items() if absence}
    return {"unless": episode.unless, **barred, "until": rule.until}


def _steps(sequence: Sequence[Step]) -> Iterator[str]:
    for step, run in groupby(sequence):
        size = len(list(run))
        yield from [f"{step} {size:,} times"] if size > 5 else [str(step)] * size
