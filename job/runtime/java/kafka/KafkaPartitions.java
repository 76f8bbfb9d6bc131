package oncewatch;

import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.flink.connector.kafka.source.split.KafkaPartitionSplit;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.LogTruncationException;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.OffsetOutOfRangeException;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.IsolationLevel;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.TopicPartition;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.Uuid;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.TimeoutException;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.serialization.ByteBufferDeserializer;

/** A subtask's partitions and their consumer. No offset is skipped or reset without a notice. */
class KafkaPartitions {
    /** What a broker gives until its topics have ids. It says nothing of which topic this is. */
    private static final String NO_ID = Uuid.ZERO_UUID.toString();

    private final Properties properties;
    private final Map cursors = new HashMap();
    private final List notices = new ArrayList();
    private List assigned = Collections.emptyList();
    private KafkaConsumer consumer;

    KafkaPartitions(Properties properties) {
        this.properties = properties;
    }

    void put(KafkaCursor cursor) {
        cursors.put(cursor.getTopicPartition(), cursor);
    }

    List cursors() {
        return new ArrayList(cursors.values());
    }

    /** The partitions that are being read. */
    List assigned() {
        return assigned;
    }

    long position(Object partition) {
        return cursor(partition).getStartingOffset();
    }

    /** Returns each notice's kind, partition and two offsets, and forgets them. */
    List takeNotices() {
        List taken = new ArrayList(notices);
        notices.clear();
        return taken;
    }

    /** Ties the offsets to the topic's id. Returns whether they were another topic's. */
    boolean belongTo(String topicId) {
        if (topicId.equals(NO_ID)) {
            return false;
        }
        boolean remade = false;
        for (Object each : cursors()) {
            KafkaCursor cursor = (KafkaCursor) each;
            long offset = cursor.getStartingOffset();
            boolean isKnown = !cursor.topicId.isEmpty() && !cursor.topicId.equals(NO_ID);
            if (isKnown && !cursor.topicId.equals(topicId)) {
                notice("remade", cursor.getPartition(), offset, 0);
                offset = KafkaPartitionSplit.EARLIEST_OFFSET;
                remade = true;
            }
            put(new KafkaCursor(cursor.getTopicPartition(), offset, topicId));
        }
        if (remade) {
            close();
        }
        return remade;
    }

    /** Starts to read those of its partitions that the topic has. */
    void assign(int total, KafkaBroker broker) throws Exception {
        List wanted = new ArrayList();
        for (Object partition : cursors.keySet()) {
            if (((TopicPartition) partition).partition() < total) {
                wanted.add(partition);
            }
        }
        if (wanted.size() == assigned.size()) {
            return;
        }
        List added = new ArrayList(wanted);
        added.removeAll(assigned);
        for (Object partition : added) {
            long offset = position(partition);
            if (offset < 0) {
                OffsetSpec spec = offset == -1 ? OffsetSpec.latest() : OffsetSpec.earliest();
                put(cursor(partition).at(lookUp(partition, spec, broker)));
            }
        }
        if (consumer == null) {
            ByteBufferDeserializer bytes = new ByteBufferDeserializer();
            consumer = new KafkaConsumer(properties, bytes, bytes);
        }
        consumer.assign(wanted);
        for (Object partition : added) {
            consumer.seek((TopicPartition) partition, position(partition));
        }
        assigned = wanted;
    }

    /** Adds what comes within the time to the block, and returns the number of records. */
    int poll(long timeoutMs, KafkaBlock block, KafkaBroker broker) throws Exception {
        if (assigned.isEmpty()) {
            Thread.sleep(timeoutMs);
            return 0;
        }
        ConsumerRecords records;
        try {
            records = consumer.poll(Duration.ofMillis(timeoutMs));
        } catch (OffsetOutOfRangeException error) {
            for (Object partition : error.partitions()) {
                recover((TopicPartition) partition, error, broker);
            }
            return 0;
        }
        for (Object partition : records.partitions()) {
            long last = 0;
            for (Object record : records.records((TopicPartition) partition)) {
                block.add((ConsumerRecord) record);
                last = ((ConsumerRecord) record).offset();
            }
            put(cursor(partition).at(last + 1));
        }
        return records.count();
    }

    /** Moves past transaction markers and aborted records, which are never delivered. */
    void catchUp() {
        for (Object partition : assigned) {
            try {
                long position = consumer.position((TopicPartition) partition, Duration.ZERO);
                put(cursor(partition).at(position));
            } catch (TimeoutException changeOfLeader) {
                continue;
            }
        }
    }

    @SuppressWarnings("deprecation") // Older connectors, given by --kafka-jar, have no other.
    void close() {
        if (consumer != null) {
            consumer.close(Duration.ofSeconds(1));
        }
        consumer = null;
        assigned = Collections.emptyList();
    }

    private void recover(TopicPartition partition, Exception error, KafkaBroker broker)
            throws Exception {
        long before = position(partition);
        Object divergence =
                error instanceof LogTruncationException
                        ? ((LogTruncationException) error).divergentOffsets().get(partition)
                        : null;
        long next =
                divergence == null
                        ? lookUp(partition, OffsetSpec.earliest(), broker)
                        : ((OffsetAndMetadata) divergence).offset();
        if (next != before) {
            notice(next > before ? "gap" : "cut", partition.partition(), before, next);
        }
        put(cursor(partition).at(next));
        consumer.seek(partition, next);
    }

    private void notice(String kind, int partition, long before, long next) {
        Object[] fields = {
            kind, Integer.valueOf(partition), Long.valueOf(before), Long.valueOf(next)
        };
        notices.add(Arrays.asList(fields));
    }

    private KafkaCursor cursor(Object partition) {
        return (KafkaCursor) cursors.get(partition);
    }

    private static long lookUp(Object partition, OffsetSpec spec, KafkaBroker broker)
            throws Exception {
        Collection one = Collections.singleton(partition);
        Map offsets =
                KafkaBroker.offsets(one, broker.ask(one, spec, IsolationLevel.READ_COMMITTED));
        return ((Long) offsets.get(partition)).longValue();
    }
}
