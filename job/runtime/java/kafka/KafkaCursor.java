package oncewatch;

import java.io.IOException;
import org.apache.flink.connector.kafka.source.split.KafkaPartitionSplit;
import org.apache.flink.connector.kafka.source.split.KafkaPartitionSplitSerializer;
import org.apache.flink.core.io.SimpleVersionedSerializer;
import org.apache.flink.core.memory.DataInputDeserializer;
import org.apache.flink.core.memory.DataOutputSerializer;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.TopicPartition;

/** A partition's next offset, with the id of the topic in which that offset has its meaning. */
class KafkaCursor extends KafkaPartitionSplit {
    /** Empty until the broker has been asked. */
    final String topicId;

    KafkaCursor(TopicPartition partition, long offset, String topicId) {
        super(partition, offset);
        this.topicId = topicId;
    }

    static KafkaCursor of(Object given) {
        if (given instanceof KafkaCursor) {
            return (KafkaCursor) given;
        }
        KafkaPartitionSplit split = (KafkaPartitionSplit) given;
        return new KafkaCursor(split.getTopicPartition(), split.getStartingOffset(), "");
    }

    KafkaCursor at(long offset) {
        return new KafkaCursor(getTopicPartition(), offset, topicId);
    }

    /** Version 0 is KafkaSource's own, as state format 1 has it. */
    static class Serializer implements SimpleVersionedSerializer {
        public int getVersion() {
            return 100;
        }

        public byte[] serialize(Object split) throws IOException {
            KafkaCursor cursor = KafkaCursor.of(split);
            DataOutputSerializer out = new DataOutputSerializer(128);
            out.writeUTF(cursor.getTopic());
            out.writeInt(cursor.getPartition());
            out.writeLong(cursor.getStartingOffset());
            out.writeUTF(cursor.topicId);
            return out.getCopyOfBuffer();
        }

        public Object deserialize(int version, byte[] stored) throws IOException {
            if (version < getVersion()) {
                return new KafkaPartitionSplitSerializer().deserialize(version, stored);
            }
            DataInputDeserializer in = new DataInputDeserializer(stored);
            TopicPartition partition = new TopicPartition(in.readUTF(), in.readInt());
            return new KafkaCursor(partition, in.readLong(), in.readUTF());
        }
    }
}
