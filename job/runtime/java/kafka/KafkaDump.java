package oncewatch;

import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.PartitionInfo;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.TopicPartition;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.TimeoutException;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.serialization.ByteBufferDeserializer;

/** Reads a topic up to its present end, outside any job. It joins no group and commits nothing. */
public class KafkaDump {
    private static final long PATIENCE_NS = 30000000000L;

    private final KafkaConsumer consumer;
    private final List unfinished = new ArrayList();
    private final Map ends;
    private final boolean isWhole;

    /** Starts at most {@code newest} offsets before the end, shared between the partitions. */
    public KafkaDump(Properties properties, String topic, long newest) {
        ByteBufferDeserializer bytes = new ByteBufferDeserializer();
        consumer = new KafkaConsumer(properties, bytes, bytes);
        for (Object partition : consumer.partitionsFor(topic)) {
            unfinished.add(new TopicPartition(topic, ((PartitionInfo) partition).partition()));
        }
        consumer.assign(unfinished);
        ends = consumer.endOffsets(unfinished);
        Map starts = consumer.beginningOffsets(unfinished);
        long total = 0;
        for (Object partition : unfinished) {
            total += end(partition) - ((Long) starts.get(partition)).longValue();
        }
        isWhole = total <= newest;
        for (Object partition : unfinished) {
            long size = end(partition) - ((Long) starts.get(partition)).longValue();
            long share = isWhole ? size : (long) ((double) size / total * newest);
            consumer.seek((TopicPartition) partition, end(partition) - share);
        }
    }

    public boolean isWhole() {
        return isWhole;
    }

    /** Writes the next {@link KafkaBlock} to a file. Returns whether another follows. */
    public boolean writeBlock(String path, KafkaSchemas schemas) throws IOException {
        KafkaBlock block = new KafkaBlock();
        long readAt = System.nanoTime();
        while (hasMore() && !block.isFull()) {
            for (Object each : consumer.poll(Duration.ofMillis(200))) {
                ConsumerRecord record = (ConsumerRecord) each;
                readAt = System.nanoTime();
                if (record.offset() < end(new TopicPartition(record.topic(), record.partition()))) {
                    block.add(record);
                }
            }
            if (System.nanoTime() - readAt > PATIENCE_NS) {
                throw new TimeoutException("no record has come from " + unfinished);
            }
        }
        Map head = Collections.singletonMap("schemas", schemas.lookUp(block.schemaIds()));
        Files.write(new File(path).toPath(), block.toBytes(head));
        return hasMore();
    }

    public void close() {
        consumer.close();
    }

    private boolean hasMore() {
        for (Object partition : new ArrayList(unfinished)) {
            if (consumer.position((TopicPartition) partition) >= end(partition)) {
                unfinished.remove(partition);
                consumer.pause(Collections.singleton(partition));
            }
        }
        return !unfinished.isEmpty();
    }

    private long end(Object partition) {
        return ((Long) ends.get(partition)).longValue();
    }
}
