package oncewatch;

import java.io.IOException;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.ListOffsetsResult;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.TopicDescription;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.IsolationLevel;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.TopicPartition;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.ApiException;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.RetriableException;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.UnknownTopicOrPartitionException;
import org.apache.flink.metrics.Gauge;
import org.apache.flink.runtime.execution.SuppressRestartsException;
import org.apache.flink.util.ExceptionUtils;

/**
 * Reads for a moment, asks the broker where the partitions end, sends a block, and so on. Blocks go
 * on coming when there is no record or no broker, so the job always knows which of the two it is.
 *
 * <p>As a gauge, it gives the number of records that are still to be read.
 */
class KafkaFetcher extends Thread implements Gauge {
    private static final long IDLE_MS = 250;
    private static final int BACKLOG_RECORDS_PER_POLL = 1000;
    private static final long BACKLOG_PAUSE_MS = 100;
    private static final long BACKLOG_LINGER_MS = 2000;

    /** A broker that is starting may refuse a login that it will soon accept. */
    private static final long REFUSED_FOR_MS = 30000;

    private final KafkaReader reader;
    private final Properties properties;
    private final String topic;
    private final long delayMs;
    private final KafkaSchemas schemas;
    private final KafkaPartitions partitions;
    private final KafkaBlock block = new KafkaBlock();
    private final Queue added = new ConcurrentLinkedQueue();
    private final AtomicReference checkpointed = new AtomicReference();
    private final long clockOffset = System.currentTimeMillis() - System.nanoTime() / 1000000;

    private volatile boolean closed;
    private volatile long unread;
    private KafkaBroker broker;
    private long recordAt;
    private long refusedSince;

    /** Whether the block's records have their schemas, and are not from a topic made anew. */
    private boolean confirmed = true;

    KafkaFetcher(
            KafkaReader reader,
            Properties properties,
            String topic,
            long delayMs,
            KafkaSchemas schemas) {
        super("oncewatch fetcher of " + topic);
        setDaemon(true);
        this.reader = reader;
        this.properties = properties;
        this.topic = topic;
        this.delayMs = delayMs;
        this.schemas = schemas;
        this.partitions = new KafkaPartitions(properties);
    }

    void add(KafkaCursor cursor) {
        added.add(cursor);
    }

    void commit(List cursors) {
        checkpointed.set(cursors);
    }

    void close() throws InterruptedException {
        closed = true;
        interrupt();
        join(5000);
    }

    public Object getValue() {
        return Long.valueOf(unread);
    }

    public void run() {
        try {
            broker = new KafkaBroker(properties, topic);
            while (!closed) {
                cycle();
            }
        } catch (Throwable error) {
            if (!closed) {
                reader.fail(explained(error));
            }
        } finally {
            Thread.interrupted();
            if (broker != null) {
                commitOnce();
                broker.close();
            }
            partitions.close();
        }
    }

    private void cycle() throws Exception {
        Map head = new HashMap();
        try {
            if (confirmed) {
                gather();
            }
            putClocks(head);
            head.put("survey", survey());
            commitOnce();
            refusedSince = 0;
        } catch (ExecutionException error) {
            report(error, error.getCause(), head);
        } catch (ApiException error) {
            report(error, error, head);
        }
        confirmed = confirmed && hasSchemas(head);
        if (!confirmed) {
            reader.offer(new KafkaBlock().toBytes(head), 0, Collections.emptyList());
            return;
        }
        List cursors = partitions.cursors();
        Map positions = new HashMap();
        for (Object each : cursors) {
            KafkaCursor cursor = (KafkaCursor) each;
            positions.put(
                    Integer.valueOf(cursor.getPartition()),
                    Long.valueOf(cursor.getStartingOffset()));
        }
        head.put("positions", positions);
        head.put("notices", partitions.takeNotices());
        reader.offer(block.toBytes(head), block.records(), cursors);
        block.clear();
    }

    /** While the registry is away the block is held back, and checkpoints go on without it. */
    private boolean hasSchemas(Map head) throws InterruptedException {
        try {
            head.put("schemas", schemas.lookUp(block.schemaIds()));
            return true;
        } catch (IOException error) {
            head.remove("survey");
            head.put("registry", Boolean.TRUE);
            head.put("trouble", error.getClass().getSimpleName() + ": " + error.getMessage());
            Thread.sleep(IDLE_MS);
            return false;
        }
    }

    /** Returns soon while alarms wait for their delay to pass, and late in a backlog. */
    private void gather() throws Exception {
        long start = wall();
        long shortest = Math.max(20, Math.min(IDLE_MS, delayMs / 8));
        long busyUntil = 0;
        for (long now = start; !block.isFull() && now - start < BACKLOG_LINGER_MS; ) {
            boolean awaited = now - recordAt <= 2 * delayMs + IDLE_MS;
            long due = Math.max(busyUntil, start + (awaited ? shortest : IDLE_MS));
            if (now >= due) {
                break;
            }
            int records = partitions.poll(due - now, block, broker);
            now = wall();
            if (records > 0) {
                recordAt = now;
                confirmed = false;
            }
            if (records >= BACKLOG_RECORDS_PER_POLL) {
                busyUntil = now + BACKLOG_PAUSE_MS;
            }
        }
        partitions.catchUp();
    }

    private Map survey() throws Exception {
        Map survey = new HashMap();
        survey.put("asked", now());
        TopicDescription description = broker.describe();
        while (!added.isEmpty()) {
            partitions.put((KafkaCursor) added.remove());
        }
        if (partitions.belongTo(description.topicId().toString())) {
            block.clear();
        }
        confirmed = true;
        partitions.assign(description.partitions().size(), broker);

        List own = partitions.assigned();
        List ends = new ArrayList();
        long left = 0;
        if (!own.isEmpty()) {
            ListOffsetsResult stable =
                    broker.ask(own, OffsetSpec.latest(), IsolationLevel.READ_COMMITTED);
            ListOffsetsResult high =
                    broker.ask(own, OffsetSpec.latest(), IsolationLevel.READ_UNCOMMITTED);
            Map stables = KafkaBroker.offsets(own, stable);
            Map highs = KafkaBroker.offsets(own, high);
            for (Object partition : own) {
                long end = ((Long) highs.get(partition)).longValue();
                long stableEnd = ((Long) stables.get(partition)).longValue();
                ends.add(new long[] {((TopicPartition) partition).partition(), stableEnd, end});
                left += Math.max(0, end - partitions.position(partition));
            }
        }
        unread = left;
        survey.put("ends", ends);
        survey.put("total", Integer.valueOf(description.partitions().size()));
        survey.put("answered", now());
        return survey;
    }

    private void report(Exception error, Throwable cause, Map head) throws Exception {
        if (cause instanceof UnknownTopicOrPartitionException) {
            confirmed = true;
        }
        if (cause instanceof RetriableException) {
            refusedSince = 0;
        } else if (refusedSince == 0) {
            refusedSince = wall();
        } else if (wall() - refusedSince > REFUSED_FOR_MS) {
            throw new SuppressRestartsException(cause);
        }
        if (error instanceof KafkaBroker.Unanswered) {
            head.put("silent", ((KafkaBroker.Unanswered) error).partitions);
        }
        head.put("trouble", cause.getClass().getSimpleName() + ": " + cause.getMessage());
        putClocks(head);
        Thread.sleep(IDLE_MS);
    }

    private void commitOnce() {
        Object cursors = checkpointed.getAndSet(null);
        if (cursors != null) {
            broker.commit((List) cursors);
        }
    }

    private Throwable explained(Throwable error) {
        Object missing = ExceptionUtils.findThrowable(error, LinkageError.class).orElse(null);
        if (missing == null) {
            return error;
        }
        String advice = "; run `oncewatch fetch-kafka`, which gets the libraries for every codec";
        return new SuppressRestartsException(
                new IllegalStateException(topic + " cannot be read: " + missing + advice));
    }

    private void putClocks(Map head) {
        head.put("wall", now());
        head.put("machine", Long.valueOf(System.currentTimeMillis()));
    }

    /** Starts at the machine's time, and is monotonic from there. */
    private long wall() {
        return System.nanoTime() / 1000000 + clockOffset;
    }

    private Long now() {
        return Long.valueOf(wall());
    }
}
