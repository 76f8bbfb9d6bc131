import numpy as np
import pyarrow as pa

from oncewatch.job.reading.batches import Batch
from oncewatch.job.replay.spool import Spool, SpoolWriter
from oncewatch.operators.events import EVENT, Origin


def test_slices_are_bounded_in_order_and_lose_nothing(tmp_path):
    random, writer, written = np.random.default_rng(1), SpoolWriter(tmp_path, 500), []
    for block in range(40):
        events = np.zeros(130, EVENT)
        events["time"] = random.integers(0, 900, 130)
        keys = [f"{block}-{n}" for n in range(3)]
        places = random.integers(0, 3, 130).astype(np.int32)
        writer.add(Batch(Origin(), events, places, pa.table({"key": keys})), [])
        written += zip(events["time"].tolist(), [keys[n] for n in places], strict=True)
    writer.finish(899)

    spool, read, start = Spool(tmp_path), [], 0
    for piece in spool.contents.slices:
        batch = spool.batch(piece)
        times = batch.events["time"].tolist()
        assert len(times) < 600 and all(start <= time < piece.end for time in times)
        read += zip(times, batch.keys(0).take(batch.places).to_pylist(), strict=True)
        start = piece.end
    assert sorted(read) == sorted(written)
