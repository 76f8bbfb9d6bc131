"""Warnings about rules that are valid but may surprise their author."""

from collections.abc import Iterator

from oncewatch.rules.model import Episode, Rule, Threshold
from oncewatch.rules.overlap import impossible_columns
from oncewatch.rules.selectors import token


def warnings_for(rule: Rule) -> Iterator[str]:
    yield from _about_episode(rule.episode)
    for step in rule.named.values():
        for column in impossible_columns(step):
            yield (
                f"no {column!r} can meet all its conditions, so nothing fits {str(step)!r}; for "
                "either one or the other, bar the values between them with 'not'"
            )
    if rule.incident:
        yield from _about_incident(rule.incident, rule.episode)
        yield from _about_rate(rule, rule.incident)


def _about_episode(episode: Episode) -> Iterator[str]:
    steps, is_ordered = [token(step) for step in episode.sequence], episode.order == "listed"
    if episode.frequency == "distinct":
        if episode.shortfall:
            yield f"{episode.shortfall}, so the distinct count is a lower bound"
        elif is_ordered and len(set(steps)) < len(steps):
            yield (
                "the distinct count becomes a lower bound wherever the repeated alarm "
                "comes twice at one instant"
            )
        if episode.within_ms is None and len(steps) > 1:
            yield "a distinct count within 'unlimited' keeps every alarm until it is matched"
    if episode.ties == "strict" and is_ordered:
        if episode.within_ms is not None and episode.within_ms < len(steps) - 1:
            yield "strictly rising times cannot fit in this window, so nothing will match"
        elif episode.within_ms is not None and 1 <= episode.within_ms // 1000 < len(steps) - 1:
            yield "times in whole seconds cannot rise so often in this window; see 'ties'"
        if set(steps[1:-1]) & {token(step) for step in episode.unless}:
            yield "'unless' names a middle step, which cancels every occurrence"
    if episode.unless and episode.not_followed_by and len(steps) == 1:
        yield "'unless' acts only between steps; to cancel the wait, name it in 'not_followed_by'"


def _about_incident(threshold: Threshold, episode: Episode) -> Iterator[str]:
    if not (threshold.over_ms or threshold.until):
        lead = "'keep_for' changes nothing: " * bool(threshold.keep_for_ms)
        yield f"{lead}without 'over' or 'until' the incident never resolves"
    if token(episode.sequence[-1]) in map(token, threshold.until) and not episode.not_followed_by:
        yield "'until' names the last step, which stops every occurrence as it ends"


def _about_rate(rule: Rule, threshold: Threshold) -> Iterator[str]:
    is_at_one_location = set(rule.key_columns) <= set(threshold.key_columns)
    is_limited = is_at_one_location and rule.episode.frequency == "non-overlapped"
    if is_limited and threshold.over_ms and threshold.needed(None) > -(-threshold.over_ms // 1000):
        yield (
            "a location has at most one non-overlapped occurrence at an instant, so times in whole "
            "seconds cannot reach this threshold; give 'frequency: distinct'"
        )
