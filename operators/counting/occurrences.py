"""A batch of occurrences, as every way of counting hands them on."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, changes, owners, ranges
from oncewatch.operators.batches.events import concatenate, digests
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.counting.selector_matches import SelectorMatches
from oncewatch.rules.model import Episode, Rule


class Occurrences(NamedTuple):
    """Occurrences with the same number of steps, in columns."""

    rules: Numbers
    """The digest of each one's state id."""
    lasts: NDArray[Any]
    """Its last alarm. It ends at that alarm's time, which a deadline moves on."""
    times: Numbers
    """A row with the time of each step, on its location's line of time."""
    own_times: Numbers
    """The same as the devices wrote them."""
    counts: Numbers
    exact: Marks
    texts: pa.Array
    """The texts that `lasts` refer to."""

    def only(self, marks: Marks) -> "Occurrences":
        return Occurrences._make(
            [*(column.compress(marks, axis=0) for column in self[:-1]), self.texts]
        )

    @staticmethod
    def by_length(parts: Sequence["Occurrences"]) -> Iterator["Occurrences"]:
        """Join those parts that have the same number of steps. All must have the same texts."""
        parts = [part for part in parts if len(part.rules)]
        for length in sorted({part.times.shape[1] for part in parts}):
            alike = (part for part in parts if part.times.shape[1] == length)
            rules, lasts, *others, texts = zip(*alike, strict=True)
            firsts = np.concatenate(rules), concatenate(list(lasts))
            yield Occurrences._make([*firsts, *map(np.concatenate, others), texts[0]])


def last_steps(episode: Episode) -> set[int]:
    """Return the digests of the steps that can come last."""
    return digests(episode.sequence if episode.order == "any" else episode.sequence[-1:])


def endings(rule: Rule) -> set[int]:
    """Return the digests of what ends a rule's occurrences: `not_followed_by` and `until`."""
    return digests(rule.endings)


def last_alarms(
    alarms: Rows,
    matches: SelectorMatches,
    firsts: Numbers,
    stops: Numbers,
    steps: Sequence[set[int]],
    rules: Numbers,
) -> NDArray[Any]:
    """Return each occurrence's last alarm, given the span of the alarms at its last instant.

    `rules` are indexes into `steps`, which has each rule's `last_steps`. Where tied alarms lie in
    different groups, the occurrence lies in the first group by name.
    """
    data = alarms.data
    lasts, tied = data.take(firsts), np.flatnonzero(stops - firsts > 1)
    if not len(tied):
        return lasts
    sizes = (stops - firsts)[tied]
    rows, instants = ranges(firsts[tied], sizes), tied[owners(sizes)]
    is_mixed = np.isin(instants, instants[data["context"][rows] != lasts["context"][instants]])
    if is_mixed.any():
        rows, instants = rows[is_mixed], instants[is_mixed]
        pairs = zip(matches.ids(data.take(rows)).tolist(), rules[instants].tolist(), strict=True)
        is_step = np.array(
            [not matches.fits(match).isdisjoint(steps[rule]) for match, rule in pairs]
        )
        contexts, instants = data["context"][rows[is_step]], instants[is_step]
        ranks = pc.rank(alarms.texts.take(contexts)).to_numpy()
        best = np.lexsort([ranks, instants])[changes(instants)]
        lasts["context"][instants[best]] = contexts[best]
    return lasts
