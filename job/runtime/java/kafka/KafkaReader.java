package oncewatch;

import java.util.ArrayList;
import java.util.Collection;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.TreeMap;
import java.util.concurrent.CompletableFuture;
import org.apache.flink.api.connector.source.ReaderOutput;
import org.apache.flink.api.connector.source.SourceReader;
import org.apache.flink.api.connector.source.SourceReaderContext;
import org.apache.flink.core.io.InputStatus;
import org.apache.flink.util.ExceptionUtils;

/** Hands the blocks of a {@link KafkaFetcher} to the task, and keeps their offsets in state. */
@SuppressWarnings("try") // SourceReader declares what close throws.
class KafkaReader implements SourceReader {
    private final SourceReaderContext context;
    private final KafkaFetcher fetcher;
    private final Map emitted = new TreeMap();
    private final TreeMap uncommitted = new TreeMap();

    // What the fetcher has left for the task. Guarded by this.
    private CompletableFuture available = new CompletableFuture();
    private byte[] block;
    private Collection cursors;
    private int records;
    private Throwable failure;

    KafkaReader(
            SourceReaderContext context,
            Properties properties,
            String topic,
            long delayMs,
            KafkaSchemas schemas) {
        this.context = context;
        this.fetcher = new KafkaFetcher(this, properties, topic, delayMs, schemas);
    }

    public void start() {
        context.metricGroup().setPendingRecordsGauge(fetcher);
        fetcher.start();
    }

    /** Called by the fetcher, which waits here until the block before has been taken. */
    synchronized void offer(byte[] block, int records, Collection cursors)
            throws InterruptedException {
        while (this.block != null) {
            wait();
        }
        this.block = block;
        this.records = records;
        this.cursors = cursors;
        available.complete(null);
    }

    synchronized void fail(Throwable error) {
        failure = error;
        available.complete(null);
    }

    public InputStatus pollNext(ReaderOutput output) throws Exception {
        byte[] taken = take();
        if (taken != null) {
            output.collect(taken);
        }
        return InputStatus.NOTHING_AVAILABLE;
    }

    public synchronized CompletableFuture isAvailable() {
        return available;
    }

    public void addSplits(List splits) {
        for (Object split : splits) {
            KafkaCursor cursor = KafkaCursor.of(split);
            emitted.put(Integer.valueOf(cursor.getPartition()), cursor);
            fetcher.add(cursor);
        }
    }

    public void notifyNoMoreSplits() {}

    public List snapshotState(long checkpointId) {
        List state = new ArrayList(emitted.values());
        uncommitted.put(Long.valueOf(checkpointId), state);
        return state;
    }

    public void notifyCheckpointComplete(long checkpointId) {
        Object state = uncommitted.get(Long.valueOf(checkpointId));
        uncommitted.headMap(Long.valueOf(checkpointId), true).clear();
        if (state != null) {
            fetcher.commit((List) state);
        }
    }

    public void close() throws Exception {
        fetcher.close();
    }

    // Janino makes a private method static, which would then lock the class.
    synchronized byte[] take() throws Exception {
        if (failure != null) {
            ExceptionUtils.rethrowException(failure);
        }
        byte[] taken = block;
        if (taken != null) {
            for (Object cursor : cursors) {
                emitted.put(Integer.valueOf(((KafkaCursor) cursor).getPartition()), cursor);
            }
            context.metricGroup().getIOMetricGroup().getNumRecordsInCounter().inc(records);
            block = null;
            available = new CompletableFuture();
            notifyAll();
        }
        return taken;
    }
}
