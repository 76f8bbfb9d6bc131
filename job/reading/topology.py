"""Reading the topology."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.sidechecks import name_warnings, unused_rows
from oncewatch.job.reading.sidetable import SideTable, read_side_table
from oncewatch.job.reading.usual import words_of
from oncewatch.operators.arrays import Marks
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, quoted
from oncewatch.rules.network.keys import numbered, strings
from oncewatch.rules.network.topology import Topology

MAX_LINKS = 2_000_000

_ONE_WAY = [
    ("upstream", "downstream"), ("parent", "child"), ("上游", "下游"),
]  # fmt: skip
_TWO_WAY = [("a", "b"), ("a", "z"), ("a end", "z end"), ("a end", "b end")]
_FILLERS = {"device", "node", "host", "name", "ne", "side", "termination"}
_LISTED_FAULTS = 10


def load_topology(path: Path | None, cores: Sequence[str], options: ReadOptions) -> Topology | None:
    if path is None:
        if cores:
            raise UsageError("--core names a node of the topology; give that with --topology")
        return None
    known = {"link", *chain(*_ONE_WAY, *_TWO_WAY)}
    # The alarms' --map is not about these columns.
    table = read_side_table(
        path, "topology", replace(options, maps={}), lambda n: _role(n) in known
    )
    return topology_of(table, cores, f"the topology {path}")


def topology_of(table: SideTable, cores: Sequence[str], what: str) -> Topology:
    """Make a table of links into a graph. Errors call the table `what`."""
    ends, is_two_way = _ends(table, what)
    firsts, seconds = (table.values[column] for column in ends)
    lines, has_first, has_second = table.lines, _are_filled(firsts), _are_filled(seconds)
    middles = table.values[table.names.index("link")] if "link" in table.names else None
    has_middle = np.zeros(len(firsts), bool) if middles is None else _are_filled(middles)
    is_whole = has_first & has_second
    faults = [
        f"{lines.prefix}{lines.numbers[row]}: a link needs both ends, and "
        f"{table.columns[ends[int(has_first[row])]]!r} is empty"
        for row in np.flatnonzero(~is_whole & (has_first | has_second | has_middle)).tolist()
    ]
    if faults := faults + [f"{source}: a link needs both ends" for source in table.notes]:
        more = [f"and {len(faults) - _LISTED_FAULTS:,} more"] * (len(faults) > _LISTED_FAULTS)
        raise UsageError("\n".join(faults[:_LISTED_FAULTS] + more))
    if not 0 < (size := int(is_whole.sum())) <= MAX_LINKS:
        raise UsageError(f"{what} has {size:,} links, and must have from 1 to {MAX_LINKS:,}")

    parts = [own.filter(pa.array(is_whole)) for own in (firsts, seconds)]
    parts += [] if middles is None else [middles.filter(pa.array(has_middle))]
    numbers, nodes = numbered(pa.concat_arrays(parts))
    starts, stops, between = numbers[:size], numbers[size : 2 * size].copy(), numbers[2 * size :]
    further = np.column_stack([between, stops[has_middle[is_whole]]])
    stops[has_middle[is_whole]] = between
    links = np.concatenate([np.column_stack([starts, stops]), further])
    topology = Topology(strings(nodes), links[links[:, 0] != links[:, 1]], is_two_way)
    topology.warnings = [*table.warnings, *name_warnings(what, nodes)]
    if unused := unused_rows(table):
        topology.warnings.append(f"{what} has {unused}, and takes them for links that work")
    if cores:
        topology.cores = sorted({_core(topology, name, what) for name in cores})
    elif is_two_way or not topology.cores:
        cause = "its links work both ways" if is_two_way else "every node has something upstream"
        raise UsageError(f"{what} needs --core, the node it is reached from, since {cause}")
    return topology


def _core(topology: Topology, name: str, what: str) -> int:
    if (number := topology.numbers.get(name.strip())) is None:
        hint = did_you_mean(name, topology.names[:20_000])
        raise UsageError(f"{what} has no node {name!r}, which is given as a core{hint}")
    return number


def _role(column: str) -> str:
    """Return a column's name without the words that only say that it names a node."""
    return " ".join(word for word in words_of(column).split() if word not in _FILLERS)


def _ends(table: SideTable, what: str) -> tuple[tuple[int, int], bool]:
    """Return the columns of a link's ends, and whether it works both ways."""

    # NetBox has `Device A` beside `Termination A` and `Side A`, which are its ports.
    def closeness(column: int) -> tuple[bool, bool]:
        words = words_of(table.columns[column]).split()
        return not {"termination", "side"}.isdisjoint(words), len(words) > 1

    by_role = defaultdict[str, list[int]](list)
    for column in sorted(range(len(table.columns)), key=closeness):
        by_role[_role(table.columns[column])].append(column)
    found = [pair for pair in (*_ONE_WAY, *_TWO_WAY) if by_role[pair[0]] and by_role[pair[1]]]
    if len(found) != 1:
        raise UsageError(
            f"{what} needs either the columns 'upstream' and 'downstream', or for links that work "
            f"both ways 'a' and 'b'; it has {quoted(table.columns) or 'none'}"
        )
    first, second = (by_role[role][0] for role in found[0])
    return (first, second), found[0] in _TWO_WAY


def _are_filled(texts: pa.Array) -> Marks:
    return np.asarray(pc.binary_length(texts).to_numpy() > 0)
