package oncewatch;

import java.nio.charset.StandardCharsets;
import org.apache.flink.api.common.operators.ProcessingTimeService;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.python.PythonOptions;
import org.apache.flink.runtime.execution.SuppressRestartsException;
import org.apache.flink.streaming.api.functions.python.DataStreamPythonFunctionInfo;
import org.apache.flink.streaming.api.operators.python.embedded.EmbeddedPythonKeyedProcessOperator;
import org.apache.flink.streaming.api.utils.PythonOperatorUtils;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.streaming.runtime.watermarkstatus.WatermarkStatus;
import org.apache.flink.types.Row;

/**
 * PyFlink's operator for a {@code KeyedProcessFunction} in thread mode, with what a stage needs
 * beside that. It tells the function of two things by sending it a string:
 *
 * <ul>
 *   <li>"checkpoint" comes just before a barrier.
 *   <li>"tick" comes first, and then whenever the watermark has stood still for a while.
 * </ul>
 *
 * <p>With n inputs, the least of their watermarks moves n times as often as each. So that a call
 * into Python is not made for each move, watermarks are handled at least an interval apart.
 */
public class StageOperator extends EmbeddedPythonKeyedProcessOperator {
    private static final long serialVersionUID = 1L;
    private static final long TICK_MS = 300;

    private final long intervalMs;
    private transient Watermark pending;
    private transient long handledAt;
    private transient boolean isStarted;

    public StageOperator(
            Configuration configuration,
            DataStreamPythonFunctionInfo function,
            TypeInformation input,
            TypeInformation output,
            long intervalMs) {
        super(configuration, function, input, output);
        this.intervalMs = intervalMs;
    }

    public void open() throws Exception {
        if (PythonOperatorUtils.inBatchExecutionMode(getKeyedStateBackend())) {
            throw new SuppressRestartsException(
                    new IllegalStateException(
                            "oncewatch needs execution.runtime-mode to be STREAMING"));
        }
        // The job's other Python functions may run in process mode.
        config.set(PythonOptions.PYTHON_EXECUTION_MODE, "thread");
        super.open();
        handledAt = now() - intervalMs;
        getProcessingTimeService().scheduleWithFixedDelay(new WakeUp(), TICK_MS, TICK_MS / 3);
    }

    public void processWatermark(Watermark mark) throws Exception {
        long early = handledAt + intervalMs - now();
        boolean isAwaited = pending != null;
        pending = mark;
        if (early <= 0 || mark.getTimestamp() == Long.MAX_VALUE) {
            handlePending();
        } else if (!isAwaited) {
            long time = getProcessingTimeService().getCurrentProcessingTime() + early;
            getProcessingTimeService().registerTimer(time, new WakeUp());
        }
    }

    public void processWatermarkStatus(WatermarkStatus status) throws Exception {
        handlePending();
        super.processWatermarkStatus(status);
    }

    public void prepareSnapshotPreBarrier(long checkpointId) throws Exception {
        signal("checkpoint");
        super.prepareSnapshotPreBarrier(checkpointId);
    }

    void wakeUp() throws Exception {
        long waited = now() - handledAt;
        if (pending != null && waited >= intervalMs) {
            handlePending();
        } else if (waited >= TICK_MS) {
            signal("tick");
            handledAt = now();
        }
    }

    void handlePending() throws Exception {
        Watermark mark = pending;
        pending = null;
        if (mark != null) {
            if (!isStarted) {
                signal("tick");
            }
            handledAt = now();
            super.processWatermark(mark);
        }
    }

    void signal(String name) throws Exception {
        isStarted = true;
        byte[] pickled = ("V" + name + "\n.").getBytes(StandardCharsets.US_ASCII);
        processElement(new StreamRecord(Row.of(new Object[] {"", pickled})));
    }

    static long now() {
        return System.nanoTime() / 1000000;
    }

    class WakeUp implements ProcessingTimeService.ProcessingTimeCallback {
        public void onProcessingTime(long time) throws Exception {
            wakeUp();
        }
    }
}
