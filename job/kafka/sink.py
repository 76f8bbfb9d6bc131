"""Writing the output streams to topics."""

from collections.abc import Mapping, Sequence
from itertools import chain

from py4j.protocol import Py4JJavaError
from pyflink.common import Types
from pyflink.datastream import DataStream
from pyflink.java_gateway import get_gateway

from oncewatch.job.kafka.client import ADMIN, Kafka
from oncewatch.job.runtime.errors import java_cause
from oncewatch.job.settings import Topic
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError

_PRODUCER = {
    # The sink's own default, an hour, is more than a broker allows unless told otherwise.
    "transaction.timeout.ms": "900000",
    "delivery.timeout.ms": "840000",
    "linger.ms": "5",
    # A broker that is away is waited for. Quick failures would use up the job's restarts.
    "max.block.ms": "600000",
    "default.api.timeout.ms": "600000",
}
_KEY_ENDS = {
    "frequencies": "count",
    "incidents": "status",
    "rejects": "none",
    "stops": "time",
    "pages": "status",
}


def write_topics(
    kafka: Kafka, streams: Mapping[str, DataStream], prefix: Topic, unused: Sequence[str] = ()
) -> None:
    """Add a sink for each stream, and create the topics of all but the `unused`."""
    topics = {name: f"{prefix.name}.{name}" for name in streams}
    _create(kafka, prefix, [topic for name, topic in topics.items() if name not in unused])
    flink, sinks = kafka.flink, kafka.flink.connector.kafka.sink
    guarantee = kafka.settings.delivery.upper().replace("-", "_")
    for name, stream in streams.items():
        lines = kafka.glue.KafkaLines(_KEY_ENDS[name])
        builder = sinks.KafkaRecordSerializationSchema.builder()
        if name in unused:
            builder = builder.setTopicSelector(kafka.glue.KafkaLaterTopic(topics[name]))
        else:
            builder = builder.setTopic(topics[name])
        serializer = (
            builder.setKeySerializationSchema(lines)
            .setValueSerializationSchema(flink.api.common.serialization.SimpleStringSchema())
            .build()
        )
        sink = (
            sinks.KafkaSink.builder()
            .setKafkaProducerConfig(kafka.properties(prefix, _PRODUCER))
            .setRecordSerializer(serializer)
            .setDeliveryGuarantee(flink.connector.base.DeliveryGuarantee.valueOf(guarantee))
            # Each start aborts the transactions that the last left under this prefix.
            .setTransactionalIdPrefix(f"oncewatch-{topics[name]}-{kafka.identity}")
            .setTransactionNamingStrategy(sinks.TransactionNamingStrategy.POOLING)
            .build()
        )
        messages = stream._j_data_stream.flatMap(lines, Types.STRING().get_java_type_info())
        written = messages.uid(f"{name}-lines").sinkTo(kafka.glue.KafkaForgetting.around(sink))
        written.name(name).uid(f"{name}-kafka")


def topic_request(kafka: Kafka, prefix: Topic, stream: str) -> list[str]:
    """Return what KafkaTopicMaker.java needs to create a stream's topic while the job runs."""
    properties = dict(kafka.properties(prefix, ADMIN))
    return [f"{prefix.name}.{stream}", *chain(*properties.items())]


def has_topic(kafka: Kafka, prefix: Topic, stream: str) -> bool:
    with kafka.admin(prefix) as admin:
        return f"{prefix.name}.{stream}" in set(admin.listTopics().names().get())


def _create(kafka: Kafka, server: Topic, topics: Sequence[str]) -> None:
    default = get_gateway().jvm.java.util.Optional.empty()
    with kafka.admin(server) as admin:
        existing = set(admin.listTopics().names().get())
        for topic in (topic for topic in topics if topic not in existing):
            try:
                new_topic = kafka.clients.admin.NewTopic(topic, default, default)
                admin.createTopics([new_topic]).all().get()
            except Py4JJavaError as error:
                raise UsageError(
                    f"the topic {topic!r} does not exist, and cannot be created: "
                    + java_cause(error)
                ) from None
            say(f"Created the topic {topic}, with the broker's defaults")
