"""A topic as the job's source."""

from typing import Any

from pyflink.common import WatermarkStrategy
from pyflink.datastream import StreamExecutionEnvironment

from oncewatch.job.kafka.client import Kafka
from oncewatch.job.settings import Topic
from oncewatch.operators.flink.outputs import BYTES

_CONSUMER = {
    "isolation.level": "read_committed",
    "partition.discovery.interval.ms": "2000",
    "max.poll.records": "10000",
    "max.partition.fetch.bytes": str(4 << 20),
}


def group_of(kafka: Kafka) -> str:
    return kafka.settings.kafka.get("group.id") or f"oncewatch-{kafka.identity}"


def read_topic(env: StreamExecutionEnvironment, kafka: Kafka, topic: Topic) -> Any:
    """Return a Java stream of blocks; see KafkaBlock.java."""
    kafka.check_exists(topic)
    properties = kafka.properties(
        topic,
        _CONSUMER,
        group_id=group_of(kafka),
        auto_offset_reset="none",
        enable_auto_commit="false",
        allow_auto_create_topics="false",
    )
    partitions = (
        kafka.flink.connector.kafka.source.KafkaSource.builder()
        .setProperties(properties)
        .setTopics([topic.name])
        .setStartingOffsets(_start(kafka))
        .setDeserializer(kafka.glue.KafkaRecords())
        .build()
    )
    source = kafka.glue.KafkaBlocks(
        partitions, properties, topic.name, kafka.settings.max_delay, kafka.schemas()
    )
    strategy = WatermarkStrategy.no_watermarks()._j_watermark_strategy
    blocks = env._j_stream_execution_environment.fromSource(
        source, strategy, topic.name, BYTES.get_java_type_info()
    )
    return blocks.uid(f"kafka-{topic.name}")


def _start(kafka: Kafka) -> Any:
    """Where a topic that is not in the job's state is read from."""
    offsets = kafka.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer
    reset = kafka.settings.kafka.get("auto.offset.reset", "").lower()
    start = kafka.settings.start_from or ("now" if reset == "latest" else "earliest")
    if isinstance(start, str):
        return offsets.latest() if start == "now" else offsets.earliest()
    return offsets.timestamp(int(start.timestamp() * 1000))
