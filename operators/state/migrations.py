"""Reading what earlier state formats stored. Each value is converted when it is first loaded."""

import json
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.operators.batches.events import EVENT, Origin, digest
from oncewatch.operators.batches.progress import Front
from oncewatch.operators.batches.rows import ALARM, INCIDENT, OCCURRENCE, TEXTS, Rows, Source
from oncewatch.operators.episodes.counts import Tally
from oncewatch.operators.episodes.occmap import OccMap
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.state import codec, names
from oncewatch.operators.state.location import ENTRY, LocationStates
from oncewatch.operators.state.occmap_lists import OccMapLists
from oncewatch.operators.state.store import Store
from oncewatch.operators.time.clocks import LocationClock, OtherClock
from oncewatch.operators.time.stamps import Clock
from oncewatch.operators.time.timing import PORTIONS_APART_MS, Timing
from oncewatch.rules.network.keys import strings

_TIMERS = struct.Struct("<2q")
_HEAD_3 = struct.Struct("<hhi4q")
_SHARED_2 = [("arrival", "<i8"), ("skew", "<i8"), ("", "<i8"), ("label", "<i8"), ("clock", "i1")]
_SHARED_3 = [("arrival", "<i8"), ("skew", "<i8"), *((name, "<i4") for name in TEXTS)]
_ALARM_3 = np.dtype([*EVENT.descr, *_SHARED_3, ("clock", "<i4")])
_OCCURRENCE_3 = np.dtype(
    [("time", "<i8"), ("end", "<i8"), *_SHARED_3, ("clock", "<i2"), ("stops", "<i2")]
)
_SHARED_7 = [("arrival", "<i8"), ("sent", "<i8"), *((name, "<i4") for name in TEXTS)]
_ROWS_7 = {
    ALARM: np.dtype([*EVENT.descr, ("shift", "<i8"), *_SHARED_7, ("clock", "<i4")]),
    OCCURRENCE: np.dtype([("time", "<i8"), *_SHARED_7, ("clock", "<i2"), ("stops", "<i2")]),
    INCIDENT: np.dtype([("time", "<i8"), *_SHARED_7, ("clock", "<i4")]),
}
_FAR_MS = 30_000
_LATEST_TIME = 1 << 50
"""A number in an OccMap that is further from zero is no time, but the steps that an event fits."""


def buffered_rows(stored: bytes, dtype: np.dtype[Any]) -> Rows:
    """Return a stored reorder buffer. Up to format 6, a row had its skew in place of `sent`."""
    if stored[0] >= 8:
        return Rows.from_bytes(codec.unstamp(stored), dtype)
    earlier = _ROWS_7[dtype] if stored[0] == 7 else _ALARM_3 if dtype == ALARM else _OCCURRENCE_3
    if stored[0] != 2:
        rows = Rows.from_bytes(codec.unstamp(stored), earlier)
        return Rows(_with_columns(rows.data, dtype), rows.texts)
    head, _, body = stored.partition(b"\n")
    labels = dict(sorted(codec.load_json(head)))
    own = takewhile(lambda field: field[0] != "arrival", earlier.descr)
    old = np.frombuffer(body, [*own, *_SHARED_2])
    return _converted(old, dtype, list(labels.values()), np.searchsorted([*labels], old["label"]))


def _with_columns(old: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    data, columns = np.zeros(len(old), dtype), old.dtype.names or ()
    for column in set(columns) & set(dtype.names or ()):
        data[column] = old[column]
    clocks = old["clock"] if "clock" in columns else np.full(len(old), Clock.HISTORY)
    if "skew" in columns:
        data["sent"], clocks = _stamps(old["end" if "end" in columns else "time"], old)
    if dtype == ALARM:
        data["clock"] = clocks
    elif dtype == OCCURRENCE:
        data["sent"] = np.where(clocks == Clock.HISTORY, data["time"], data["sent"])
    return data


def _stamps(times: NDArray[Any], old: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return `sent` and `clock`. A time that was long past and yet believed is history."""
    is_off = (old["clock"] == Clock.OLD) | (old["clock"] == Clock.WRONG)
    clocks = np.where(~is_off & (times < old["arrival"] - _FAR_MS), Clock.HISTORY, old["clock"])
    return np.where(is_off, times - old["skew"], old["arrival"]), clocks


class _Lane(NamedTuple):
    """Up to format 6, a location had a lane with OccMaps of its own for each of its clocks."""

    done: int
    expiries: dict[str, int]
    slot: int = 0
    skew: int = 0
    used_at: int = 0
    spare: bool = False


@dataclass
class _Location:
    """A location's state on its way from formats 1 to 6. Rules are given by their state ids."""

    clock: LocationClock
    arrival: int
    tallies: dict[str, Tally]
    expiries: dict[str, int] = field(default_factory=dict)


def location_states(
    keys: pa.Array, stored: pa.Array, occmaps: OccMapLists, wall: int, timing: Timing
) -> LocationStates:
    """Convert some locations' states from formats 1 to 6. The caller must store them."""
    pairs = zip(strings(keys), strings(stored), strict=True)
    locations = [_location(key, value, occmaps, wall) for key, value in pairs]
    entries, owners = [], []
    for number, location in enumerate(locations):
        for name, tally in (dict.fromkeys(location.expiries, Tally()) | location.tallies).items():
            expiry = location.expiries.get(name, -FOREVER)
            entries.append((digest(name), 2 * tally.count + (not tally.exact), expiry))
            owners.append(number)
    states = LocationStates.load(pa.repeat(b"", len(keys)))
    states.keep_entries(np.array(entries, ENTRY), np.array(owners, np.int64))
    states.set_clocks([location.clock for location in locations], timing)
    states.heads["time"] = [location.clock.time for location in locations]
    states.heads["arrival"] = [location.arrival for location in locations]
    return states


def front(states: LocationStates) -> Front:
    """Return how far the input of these locations had come, which format 7 did not store."""
    time, shift, arrival = max(
        states.heads[["time", "shift", "arrival"]].tolist(), key=lambda head: head[0] + head[1]
    )
    return Front(time + shift, time + shift, arrival + PORTIONS_APART_MS)


def _location(key: str, stored: bytes, occmaps: OccMapLists, wall: int) -> _Location:
    codec.format_of(stored)
    occmaps.store.select(key)
    tallies, lanes, recent = _lanes(stored, occmaps.state_ids, wall)
    lanes.sort(key=lambda lane: (not lane.spare, lane.used_at, lane.done), reverse=True)
    last = lanes[0]
    clock = LocationClock(last.done, 0, last.used_at, recent=recent)
    if abs(last.skew) > _FAR_MS or last.skew > 0:
        clock.sent, clock.skew = last.done - last.skew, max(0, last.skew)
        clock.clock = Clock.WRONG if last.skew > 0 else Clock.OLD
    state = _Location(clock, last.used_at, tallies)
    for lane in lanes:
        _join_lane(lane, last, state, occmaps)
    return state


def _lanes(
    stored: bytes, state_ids: Mapping[int, str], wall: int
) -> tuple[dict[str, Tally], list[_Lane], bytes]:
    if stored[0] == 3:
        _, recent, entries, done, skew, used_at, _ = _HEAD_3.unpack_from(stored)
        start = _HEAD_3.size + entries * ENTRY.itemsize
        rules = np.frombuffer(stored[_HEAD_3.size : start], ENTRY).tolist()
        known = [(state_ids[r], tally, expiry) for r, tally, expiry in rules if r in state_ids]
        tallies = {name: Tally(tally // 2, tally % 2 == 0) for name, tally, _ in known if tally}
        expiries = {name: expiry for name, _, expiry in known if expiry > -FOREVER}
        _, slot, spare, others = json.loads(stored[start + 8 * recent :] or b"[0, 0, false, []]")
        lanes = [_Lane(done, expiries, slot, skew, used_at, spare)]
        return tallies, lanes + [_Lane(*x) for x in others], stored[start:][: 8 * recent]
    head, _, remembered = stored.partition(b"\n")
    if stored[0] == 1:
        done, counts, expiries = codec.load_json(head)
        others = [(done, expiries, 0, 0, wall)]
    else:
        counts, others = codec.load_json(head)
    tallies = {name: Tally(*own) for name, own in counts.items() if name in state_ids.values()}
    return tallies, [_Lane(*fields) for fields in others], remembered


def _join_lane(lane: _Lane, last: _Lane, state: _Location, occmaps: OccMapLists) -> None:
    """Each rule goes on with the OccMap of the last lane that has one, moved to the `last` lane."""
    store, clock = occmaps.store, state.clock
    shift = max(lane.skew - last.skew, lane.done - last.done)
    if abs(shift) > _FAR_MS:
        clock.others.append(OtherClock(lane.skew, -FOREVER, clock.sent))
    for state_id, expiry in lane.expiries.items():
        is_loaded = state_id in occmaps.state_ids.values()
        is_wanted = is_loaded and state_id not in state.expiries and not lane.spare
        if lane.slot:
            name = f"{lane.slot}/occmap/{json.dumps(state_id)[1:-1]}"
            layers = (
                codec.load_json(stored) if (stored := store.entry(names.OLD_LANES, name)) else []
            )
            store.set_entry(names.OLD_LANES, name, None)
        else:
            layers = occmaps.load(state_id) if is_wanted else []
        if is_wanted and layers:
            moved = [[n - shift * (abs(n) < _LATEST_TIME) for n in layer] for layer in layers]
            occmaps.save(state_id, OccMap(moved))
            state.expiries[state_id] = expiry - shift * (expiry < FOREVER)
            times = {n for layer in moved for n in layer if shift and abs(n) < _LATEST_TIME}
            clock.shifts = sorted(
                clock.shifts + [x for t in times for x in ([t - 1, 0], [t, shift])]
            )
        elif is_loaded and not lane.slot and state_id not in state.expiries:
            occmaps.save(state_id, OccMap())


def deadline(stored: bytes, steps: int, location: pa.Array) -> tuple[Any, ...]:
    """Return the fields of an entry of `deadlines/`, and then its context.

    `location` has its location's stored state. Format 7 had a `Clock` in place of the moment.
    """
    if stored[0] < 7:
        (head,) = LocationStates.load(location).clocks()
        count, exact, arrival, sent, clock, *rest, times, context = _deadline_6(stored, steps, head)
    else:
        count, exact, arrival, sent, clock, *rest = struct.unpack_from("<8q", stored, 1)
        times, context = np.frombuffer(stored, "<i8", steps, 65), stored[65 + 8 * steps :].decode()
    moment = sent if clock == Clock.WRONG else times[-1]
    sent = moment if clock == Clock.HISTORY else sent
    return count, exact, arrival, sent, moment, *rest, times, context


def _deadline_6(stored: bytes, steps: int, head: LocationClock) -> tuple[Any, ...]:
    """Return an entry of formats 4 to 6 with the fields of format 7."""
    numbers = [(name, "<i8") for name in ("count", "exact", "arrival", "skew", "clock")]
    old = np.frombuffer(stored, [*numbers, ("times", "<i8", (steps,))], 1, 1)
    count, exact, arrival, skew, _, times = old.item()
    (sent,), (clock,) = _stamps(times[-1], old)
    ahead = head.time + head.shift - head.sent if head.clock == Clock.OLD else head.skew
    shift = skew - ahead if abs(skew - ahead) > _FAR_MS else 0
    fields = count, exact, arrival, sent, clock, 0, times[0] - shift, times[-1] - shift, times
    return *fields, stored[1 + old.itemsize :].decode()


def standing(key: str, stored: bytes) -> tuple[Any, ...]:
    """Return the fields of an entry of `standing/` from formats 4 to 6, which had no times."""
    return -FOREVER, -FOREVER, 0, stored[9:].decode()


def generations(store: Store, key_groups: Iterable[int]) -> list[Any]:
    """Return the fields of `Generations`. Formats 1 to 6 listed the loaded state ids instead, and
    only format 6 also counted how often each had come back."""
    known, stored = set[str](), None
    for _ in key_groups:
        known.update(codec.load_json(old) if (old := store.value(names.OLD_RULES)) else ())
        stored = stored or store.value(names.GENERATIONS)
    if stored and stored[0] >= 7:
        return list(codec.load_json(stored))
    numbers = codec.load_json(stored) if stored else {name: [0, True] for name in sorted(known)}
    return [numbers, {state_id: names.list_name(state_id) for state_id in sorted(known)}]


def delivery(stored: bytes, wall: int) -> list[Any]:
    """Return the fields of an alert's `Delivery`, which had a timer of its own up to format 6."""
    fields: list[Any] = codec.load_json(stored)
    if stored[0] >= 7:
        return fields
    _, opened, starts_at, _, ends_at, is_resolved, *more = fields
    return [opened, starts_at or wall, ends_at, is_resolved, bool(more[2:] and more[2])]


def file_mark(stored: bytes) -> list[Any]:
    """Return the fields of a followed file's `Mark`. Up to format 4, files were read whole."""
    fields: list[Any] = codec.load_json(stored)
    return fields if stored[0] >= 5 else [*fields, fields[0], 0, True, not fields[1]]


def group_state(stored: bytes, wall: int) -> list[Any]:
    """Return the fields of a `GroupState`.

    Format 7 had each window's lag behind the wall clock in place of its arrival, and its `Clock`.
    """
    fields: list[Any] = codec.load_json(stored)
    if stored[0] >= 8:
        return fields
    reached = fields[2]
    if stored[0] == 1:
        fields[4:] = [{name: (wall - time, Clock.HISTORY) for name, time in reached.items()}]
    elif stored[0] < 7:
        fields[4] = {name: _lag(anchor) for name, anchor in fields[4].items()}
    fields[4] = {
        name: (reached[name] + lag_ms, 0 if clock == Clock.HISTORY else lag_ms)
        for name, (lag_ms, clock) in fields[4].items()
    }
    return fields


def _lag(anchor: Sequence[Any]) -> tuple[int, int]:
    """Formats 2 to 6 had a window's last occurrence in place of its lag and its `Clock`."""
    _, placed, sent, is_doubtful, seen, is_in_step, *_ = anchor
    if is_doubtful or not is_in_step:
        return seen - placed, Clock.OLD
    return seen - placed, Clock.HISTORY if seen - sent >= PORTIONS_APART_MS else Clock.RIGHT


def take_format_1(
    store: Store, dtype: np.dtype[Any], wall: int
) -> Iterator[tuple[list[Rows], int, int]]:
    """Move out the rows of format 1, in which every key had a list and timers of its own.

    Yields each key's rows, event-time timer and wall-clock timer, while that key is selected.
    """
    read = _alarms if dtype == ALARM else _occurrences
    for key in store.keys(names.OLD_SCHEDULE):
        store.select(key)
        parts = [
            rows for payload in store.elements(names.OLD_PENDING) for rows in read(key, payload)
        ]
        for data in (rows.data for rows in parts):
            data["arrival"], data["sent"] = wall, wall if dtype == ALARM else data["time"]
            if dtype == ALARM:
                data["clock"][data["time"] > wall + 60_000] = Clock.WRONG
        timers = codec.unstamp(store.value(names.OLD_SCHEDULE) or b"")
        event_timer, wall_timer = _TIMERS.unpack_from(timers)
        store.set_elements(names.OLD_PENDING, [])
        store.set_value(names.OLD_SCHEDULE, None)
        yield parts, event_timer, wall_timer


def operator_buffer(key: str, waiting: Sequence[tuple[int, bytes]], dtype: np.dtype[Any]) -> Rows:
    """Return what waited under a key of `count_episodes` in format 7, given by its time.

    An alarm was its digest, its context and its `Source`. An occurrence was its rule's state id,
    its location, and its `stops`.
    """
    entries = [(time, entry) for time, stored in waiting for entry in codec.load_json(stored)]
    data, texts = np.zeros(len(entries), dtype), [key]
    data["time"] = data["sent"] = data["arrival"] = [time for time, _ in entries]
    if dtype == ALARM:
        data["moment"] = data["time"]
    for row, (_, (first, context, last)) in enumerate(entries):
        data["context"][row], data["name"][row] = len(texts), len(texts) + 1
        if dtype == ALARM:
            data["alarm"][row], name = first, last
        else:
            data["stops"][row], name = last, json.dumps(first)
        texts += [context, name]
    return Rows(data, pa.array(texts, pa.string()))


def _alarms(key: str, payload: bytes) -> Iterator[Rows]:
    head, _, body = payload.partition(b"\n")
    name, is_topic, context = codec.load_json(head)
    yield _converted(np.frombuffer(body, EVENT), ALARM, [(key, context, name, is_topic)], 0)


def _occurrences(key: str, payload: bytes) -> Iterator[Rows]:
    for state_id, location, ends in codec.load_json(payload):
        old = np.array([(end, end) for end in ends], [("time", "<i8"), ("end", "<i8")])
        yield _converted(old, OCCURRENCE, [(key, location, state_id, False)], 0)


def _converted(
    old: NDArray[Any], dtype: np.dtype[Any], labels: Sequence[Sequence[Any]], indexes: Any
) -> Rows:
    """A label has a key, a context, a name, and whether the name is that of a topic."""
    data, texts = _with_columns(old, dtype), []
    for offset, column in enumerate(TEXTS):
        data[column] = len(TEXTS) * indexes + offset
    for key, context, name, is_topic in labels:
        source = Source(Origin(name, is_topic), tuple(json.loads(key)))
        texts += [key, context, source.dump() if dtype == ALARM else json.dumps(name)]
    return Rows(data, pa.array(texts, pa.string()))
