import numpy as np
import pyarrow as pa
import pytest

from oncewatch.job.reading.events.batches import Batch
from oncewatch.job.replay import spool
from oncewatch.job.replay.runs import Runs
from oncewatch.operators.batches.events import EVENT, Origin
from oncewatch.operators.batches.key_groups import KeyGroups


@pytest.mark.parametrize("context", [None, "zone"])
def test_slices_are_bounded_in_order_and_lose_nothing(tmp_path, monkeypatch, context):
    monkeypatch.setattr(spool, "_PIECE_EVENTS", 100)
    random, runs, written = np.random.default_rng(1), Runs(tmp_path, 500), []
    for block in range(41):
        events = np.zeros(130 * (block < 40), EVENT)
        events["time"] = random.integers(0, 900, len(events))
        keys = [f"{block % 7}-{n}" for n in range(3)]
        places = random.integers(0, 3, len(events)).astype(np.int32)
        contexts = pa.array([context and f"{context}{block}"] * 3, pa.string())
        runs.add(Batch(Origin(), events, places, pa.table([keys, contexts], ["0", "1"])))
        where = [(keys[n], contexts[0].as_py() or "{}") for n in places]
        written += zip(events["time"].tolist(), where, strict=True)

    folder, ends, read, start = spool.Spool(tmp_path), runs.close(), [], -1
    for number, batch in enumerate(runs.slices(ends)):
        list(folder.write_slice(number, batch, {("cell",): set()}))
        pieces = [rows for n in (0, 1) for rows in folder.read_slice(number, KeyGroups(8, 2), n)]
        keys = [key for rows in pieces for key in rows.numbered("key")[1].to_pylist()]
        assert len(keys) == len(set(keys)) and sum(map(len, pieces)) < 600
        for rows in pieces:
            for time, *texts in rows.data[["time", "key", "context"]].tolist():
                assert start < time <= ends[number]
                read.append((time, tuple(map(rows.text, texts))))
        start = ends[number]
    assert sorted(read) == sorted(written)
