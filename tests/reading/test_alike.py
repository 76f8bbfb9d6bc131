"""The fast ways to read and place many records give what one record at a time gives."""

import json
import random
from decimal import Decimal

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from oncewatch.job.reading.formats.cells import texts
from oncewatch.job.reading.formats.jsonrecords import JsonReader
from oncewatch.job.reading.formats.template import Template
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.model import Episode, Rule, Threshold
from oncewatch.rules.network import index
from oncewatch.rules.network.inventory import Inventory, Lines

SHAPES = [
    '{"time": %d, "alarm": "%s", "cell": "%s"}',
    '{"time":%d,"at":{"alarm":"%s","n":7,"e":{}},"cell":"%s"}',
    ' { "time" : "%d" , "Alarm" : "%s", "alarm": "%s" } ',
    '{"time": %d, "alarm": "%s", "alarm": "%s"}',
    '{"time": %d, "ok": null, "cell": "%s", "cell": "%s"}',
    '{"time": -%d, "alarm": ["%s"], "cell": "%s"}',
    '{"": {"time": %d.5}, "alarm": "%s", "cell": "%s"}',
]
NAMES = ["a", "", "low voltage", "基站", "1", ": {", "}", ", ", "7, 8"]
WANTED = ["time", "alarm", "cell", "at.alarm"]


def read(values, size):
    """Return the rows and the rejects, where so many values are read at a time."""
    reader, rows, rejects = JsonReader(Origin(), WANTED, None), [], []
    reader._read_clean = lambda *_: None
    for start in range(0, len(values), size):
        some = values[start : start + size]
        ends = np.cumsum([len(value) + 1 for value in some]) - 1
        for block in reader.blocks(b"\n".join([*some, b""]), ends, start + np.arange(len(some))):
            columns = (texts(block.columns[name]).to_pylist() for name in WANTED)
            rows += zip(block.positions.tolist(), *columns, strict=True)
            rejects += block.rejects
    return rows, rejects


def test_a_template_reads_what_json_reads_and_refuses_what_it_refuses(monkeypatch):
    fits, plain = [], Template.read
    monkeypatch.setattr(Template, "read", lambda *a: fits.append(plain(*a)) or fits[-1])
    for pick in map(random.Random, range(1500)):
        shape = pick.choice(SHAPES[:3] * 3 + SHAPES)
        fields = ((pick.choice([0, 17, 10**13]), *pick.choices(NAMES, k=2)) for _ in range(34))
        values = [bytearray((shape % each).encode()) for each in fields]
        for _ in range(pick.choice([0, 1, 1, 2])):
            value = pick.choice(values[:2] + values)
            at, new = pick.randrange(len(value) + 1), pick.choice(b'"\\ \n\t0-.e{},:\xff')
            value[at : at + pick.randrange(2)] = [new] * pick.randrange(2)
        values = list(map(bytes, values))
        assert read(values, 34) == read(values, 1), values
    assert 400 < sum(map(bool, fits)) < len(fits) - 200


names = st.text("ab\0é", max_size=19)


@given(st.sets(names, max_size=40), st.lists(names | st.none()), st.booleans())
def test_an_index_finds_what_a_dict_finds_even_where_hashes_collide(listed, others, collide):
    numbers, hashes = {text: n for n, text in enumerate(sorted(listed))}, index.hashes
    wanted = [*others, *numbers]
    try:
        index.hashes = (lambda texts: hashes(texts) >> 62 << 62) if collide else hashes
        found = index.Index(pa.array(numbers, pa.string())).find(pa.array(wanted, pa.string()))
    finally:
        index.hashes = hashes
    assert found.tolist() == [numbers.get(text, -1) for text in wanted]


@given(
    st.lists(
        st.tuples(*[st.sampled_from(["", "1", "2", "9", "x" * 2000])] * 3), min_size=1, max_size=12
    )
)
def test_locations_found_together_are_those_found_singly(combinations):
    columns, count = ["cell", "site", "zone"], Threshold(("zone",), "at_least", Decimal(1))
    rules = [Rule(by, Episode(["a"], 1), (by,), count) for by in ("cell", "site")]
    locator = Locator(
        rules, Inventory(columns, [[*"123"], [*"112"], [*"111"]], Lines("", [1, 2, 3]))
    )

    def placed(some):
        given = dict(zip(columns, map(pa.array, zip(*some, strict=True)), strict=True))
        places = locator.locate(given, len(some))
        found = (column.to_pylist() for column in (*places.slots.columns, *places.unknown))
        return list(zip(*found, places.too_long.tolist(), strict=True))

    assert placed(combinations) == [placed([each])[0] for each in combinations]
    key, context, site = map(json.loads, placed([("2", "", "")])[0][:3])
    assert (key, context, site) == ({"cell": "2"}, {"zone": "1"}, {"site": "1"})
