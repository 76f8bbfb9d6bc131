package oncewatch;

import java.nio.ByteBuffer;
import java.util.Collections;
import org.apache.flink.api.common.operators.ProcessingTimeService;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.common.typeutils.base.array.LongPrimitiveArraySerializer;
import org.apache.flink.runtime.state.StateInitializationContext;
import org.apache.flink.runtime.state.StateSnapshotContext;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.streaming.runtime.watermarkstatus.WatermarkStatus;
import org.apache.flink.util.OutputTag;

/**
 * Gathers a user's alarms into bundles, so that Python is called once for thousands. An alarm that
 * is at or behind the watermark goes to a side output as it came.
 *
 * <p>A bundle is sent when it is full, before a watermark, and before a barrier. Counting costs less
 * for each alarm in a larger batch, so the busier the input is, the longer a watermark is held back.
 *
 * <p>A bundle is one pickled bytes object. It holds, little-endian: the latest timestamp so far if
 * the input has ended, and else the least long; the number of alarms; their timestamps; and then
 * each {@link FieldColumn}.
 */
public class Bundler extends AbstractStreamOperator
        implements OneInputStreamOperator, ProcessingTimeService.ProcessingTimeCallback {
    private static final long serialVersionUID = 1L;

    private static final int MAX_ALARMS = 1 << 16;
    private static final int MAX_BYTES = 3 << 20;
    private static final long MIN_HOLD_MS = 100;
    private static final long MAX_HOLD_MS = 2000;
    private static final long ALARMS_PER_HELD_MS = 10;

    /** The same as in `operators/limits.py`. Python rejects an alarm that is dated later. */
    private static final long LATEST_MS = 253402000000000L;

    private final FieldColumn[] columns;
    private final OutputTag late;

    private long watermark = Long.MIN_VALUE;
    private long sentWatermark = Long.MIN_VALUE;
    private long latest = Long.MIN_VALUE;
    private transient long[] timestamps;
    private transient int size;
    private transient long sentAt;
    private transient long alarmsSinceWatermark;
    private transient ListState stored;

    public Bundler(FieldColumn[] columns, OutputTag late) {
        this.columns = columns;
        this.late = late;
    }

    /** Flink forgets watermarks at a restore. A subtask's own still holds, unless it is rescaled. */
    public void initializeState(StateInitializationContext context) throws Exception {
        stored =
                context.getOperatorStateStore()
                        .getListState(
                                new ListStateDescriptor(
                                        "times", LongPrimitiveArraySerializer.INSTANCE));
        for (Object each : (Iterable) stored.get()) {
            long[] times = (long[]) each;
            latest = Math.max(latest, times[0]);
            if (times[2] == subtask() && times[3] == subtasks()) {
                watermark = times[1];
            }
        }
    }

    public void snapshotState(StateSnapshotContext context) throws Exception {
        // The end of the input is no watermark to go on from.
        long reached = watermark == Long.MAX_VALUE ? latest : watermark;
        stored.update(
                Collections.singletonList(new long[] {latest, reached, subtask(), subtasks()}));
    }

    public void open() throws Exception {
        timestamps = new long[MAX_ALARMS];
        sentAt = now();
        getProcessingTimeService().scheduleWithFixedDelay(this, MIN_HOLD_MS, MIN_HOLD_MS / 2);
    }

    public void processElement(StreamRecord element) throws Exception {
        long timestamp = element.getTimestamp();
        if (timestamp == Long.MIN_VALUE) {
            throw new IllegalArgumentException(
                    "the alarms have no timestamps; call assign_timestamps_and_watermarks");
        }
        if (timestamp <= watermark) {
            output.collect(late, element);
            return;
        }
        int bytes = 0;
        for (FieldColumn column : columns) {
            bytes += column.add(element.getValue());
        }
        if (timestamp <= LATEST_MS) {
            latest = Math.max(latest, timestamp);
        }
        timestamps[size++] = timestamp;
        alarmsSinceWatermark++;
        if (size == MAX_ALARMS || bytes >= MAX_BYTES) {
            sendBundle(false);
        }
    }

    public void processWatermark(Watermark mark) throws Exception {
        watermark = Math.max(watermark, mark.getTimestamp());
        if (watermark == Long.MAX_VALUE) {
            sendBundle(true);
            sendWatermark();
        }
    }

    public void processWatermarkStatus(WatermarkStatus status) throws Exception {
        sendWatermark();
        super.processWatermarkStatus(status);
    }

    public void onProcessingTime(long time) throws Exception {
        long holdMs = MIN_HOLD_MS + alarmsSinceWatermark / ALARMS_PER_HELD_MS;
        if (now() - sentAt >= Math.min(holdMs, MAX_HOLD_MS)) {
            sendWatermark();
        }
    }

    public void prepareSnapshotPreBarrier(long checkpointId) throws Exception {
        sendWatermark();
    }

    public void finish() throws Exception {
        sendWatermark();
    }

    void sendWatermark() throws Exception {
        if (size > 0) {
            sendBundle(false);
        }
        if (watermark > sentWatermark) {
            sentWatermark = watermark;
            output.emitWatermark(new Watermark(watermark));
        }
        sentAt = now();
        alarmsSinceWatermark = 0;
    }

    void sendBundle(boolean isLast) {
        int length = 12 + 8 * size;
        for (FieldColumn column : columns) {
            length += column.length();
        }
        ByteBuffer bundle = Pickles.ofBytes(length);
        bundle.putLong(isLast ? latest : Long.MIN_VALUE).putInt(size);
        for (int n = 0; n < size; n++) {
            bundle.putLong(timestamps[n]);
        }
        for (FieldColumn column : columns) {
            column.moveTo(bundle);
        }
        size = 0;
        output.collect(new StreamRecord(bundle.array()));
    }

    long subtask() {
        return getRuntimeContext().getTaskInfo().getIndexOfThisSubtask();
    }

    long subtasks() {
        return getRuntimeContext().getTaskInfo().getNumberOfParallelSubtasks();
    }

    static long now() {
        return System.nanoTime() / 1000000;
    }
}
