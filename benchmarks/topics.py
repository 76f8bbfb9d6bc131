"""A real broker, with a workload's events in a topic as JSON or Avro."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.workload import Workload
from oncewatch.rules.network.keys import strings
from tests.support.avro import ALARM, encoded
from tests.support.kafka import Broker

PARTITIONS = 2


@contextmanager
def running_broker(work: Path) -> Iterator[Broker]:
    shutil.rmtree(work / "kafka", ignore_errors=True)
    (work / "kafka").mkdir(parents=True)
    broker = Broker(work / "kafka")
    try:
        yield broker
    finally:
        broker.stop()
        shutil.rmtree(work / "kafka")


@contextmanager
def filled_topic(workload: Workload) -> Iterator[str]:
    with running_broker(workload.folder.parent) as broker:
        yield fill(broker, workload)


def fill(
    broker: Broker, workload: Workload, as_avro: bool = False, partitions: int = PARTITIONS
) -> str:
    """Return HOST:PORT/TOPIC."""
    topic, schema = broker.topic(partitions), fastavro.parse_schema(ALARM)
    producer = broker.producer(**{"linger.ms": 100, "enable.idempotence": True})
    for batch in pyarrow.csv.open_csv(workload.alarms):
        times, alarms, cells = batch.columns
        texts, numbers = messages(times, alarms, cells, partitions)
        values = (encoded(event, schema) for event in batch.to_pylist()) if as_avro else texts
        for value, partition in zip(values, numbers, strict=True):
            producer.produce(topic, value, partition=partition)
        producer.flush()
    return f"{broker.address}/{topic}"


def messages(
    times: pa.Array, alarms: pa.Array, cells: pa.Array, partitions: int = PARTITIONS
) -> tuple[list[str], list[int]]:
    """Return each event's value, and its partition, which goes by the cell."""
    parts = '{"time": ', times.cast(pa.string()), ', "alarm": "', alarms, '", "cell": "', cells
    numbers = pc.utf8_ltrim(cells, "c").cast(pa.int64()).to_numpy()
    return strings(pc.binary_join_element_wise(*parts, '"}', "")), (numbers % partitions).tolist()
