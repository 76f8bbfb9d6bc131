package oncewatch;

import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.connector.kafka.source.reader.deserializer.KafkaRecordDeserializationSchema;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.flink.util.Collector;

/** What KafkaSource's builder insists on. {@link KafkaBlocks} never opens that source's reader. */
public class KafkaRecords implements KafkaRecordDeserializationSchema {
    private static final long serialVersionUID = 1L;

    public void deserialize(ConsumerRecord record, Collector out) {
        out.collect(record.value());
    }

    public TypeInformation getProducedType() {
        return Types.PRIMITIVE_ARRAY(Types.BYTE);
    }
}
