package oncewatch;

import java.time.Duration;
import java.util.Collection;
import java.util.Collections;
import java.util.HashMap;
import java.util.Map;
import java.util.Properties;
import java.util.TreeSet;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.Admin;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.AdminClient;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.DescribeTopicsOptions;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.ListOffsetsOptions;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.ListOffsetsResult;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.TopicDescription;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.IsolationLevel;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.KafkaFuture;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.TopicPartition;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.RetriableException;
import org.slf4j.LoggerFactory;

/** The questions that a fetcher asks the broker about one topic. None of them waits for long. */
class KafkaBroker implements KafkaFuture.BiConsumer {
    private static final Integer TIMEOUT_MS = Integer.valueOf(3000);

    private final Admin admin;
    private final String topic;
    private final String group;
    private Future lastCommit;
    private volatile boolean hasWarned;

    KafkaBroker(Properties properties, String topic) {
        this.admin = AdminClient.create(properties);
        this.topic = topic;
        this.group = properties.getProperty("group.id");
    }

    TopicDescription describe() throws ExecutionException, InterruptedException {
        DescribeTopicsOptions options = new DescribeTopicsOptions().timeoutMs(TIMEOUT_MS);
        Future answer =
                admin.describeTopics(Collections.singleton(topic), options).allTopicNames();
        return (TopicDescription) ((Map) answer.get()).get(topic);
    }

    ListOffsetsResult ask(Collection partitions, OffsetSpec spec, IsolationLevel isolation) {
        Map request = new HashMap();
        for (Object partition : partitions) {
            request.put(partition, spec);
        }
        ListOffsetsOptions options = new ListOffsetsOptions(isolation);
        options.timeoutMs(TIMEOUT_MS);
        return admin.listOffsets(request, options);
    }

    /** Returns the offset of each partition, or names those that gave none. */
    static Map offsets(Collection partitions, ListOffsetsResult answer)
            throws ExecutionException, InterruptedException {
        Map offsets = new HashMap();
        Collection silent = new TreeSet();
        Throwable cause = null;
        for (Object each : partitions) {
            TopicPartition partition = (TopicPartition) each;
            try {
                Object info = answer.partitionResult(partition).get();
                long offset = ((ListOffsetsResult.ListOffsetsResultInfo) info).offset();
                offsets.put(partition, Long.valueOf(offset));
            } catch (ExecutionException error) {
                silent.add(Integer.valueOf(partition.partition()));
                cause = error.getCause();
            }
        }
        if (cause != null) {
            throw new Unanswered(silent, cause);
        }
        return offsets;
    }

    /** The job never reads these offsets back. They are for the tools that watch a group's lag. */
    void commit(Collection cursors) {
        Map offsets = new HashMap();
        for (Object each : cursors) {
            KafkaCursor cursor = (KafkaCursor) each;
            if (cursor.getStartingOffset() >= 0) {
                offsets.put(
                        cursor.getTopicPartition(),
                        new OffsetAndMetadata(cursor.getStartingOffset()));
            }
        }
        if (!offsets.isEmpty()) {
            lastCommit = admin.alterConsumerGroupOffsets(group, offsets).all().whenComplete(this);
        }
    }

    /** Hears how a commit went. */
    public void accept(Object nothing, Object error) {
        if (error != null && !(error instanceof RetriableException) && !hasWarned) {
            hasWarned = true;
            LoggerFactory.getLogger("oncewatch")
                    .warn("offsets cannot be committed for the group " + group + ": " + error);
        }
    }

    void close() {
        hasWarned = true;
        try {
            if (lastCommit != null) {
                lastCommit.get(1, TimeUnit.SECONDS);
            }
        } catch (Exception error) {
            LoggerFactory.getLogger(Admin.class).info("Offsets stay uncommitted: " + error);
        } finally {
            admin.close(Duration.ZERO);
        }
    }

    /** Some partitions have no leader, or one that cannot be reached. */
    static class Unanswered extends ExecutionException {
        private static final long serialVersionUID = 1L;

        final transient Collection partitions;

        Unanswered(Collection partitions, Throwable cause) {
            super(cause);
            this.partitions = partitions;
        }
    }
}
