package oncewatch;

import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.types.Row;

/**
 * Lets the Python function before it emit watermarks, which PyFlink has no means for.
 *
 * <p>A row with a key and a value passes through. A row without a value is a watermark, whose time
 * is its key. The watermarks of the input are dropped.
 */
public class Watermarks extends AbstractStreamOperator implements OneInputStreamOperator {
    private static final long serialVersionUID = 1L;

    /** The same as in `operators/limits.py`. */
    private static final long FOREVER = 1L << 62;

    private long emitted = -FOREVER;

    public void processElement(StreamRecord element) throws Exception {
        Row row = (Row) element.getValue();
        if (row.getField(1) != null) {
            output.collect(element);
            return;
        }
        long time = Long.parseLong((String) row.getField(0));
        if (time > emitted) {
            emitted = time;
            output.emitWatermark(time < FOREVER ? new Watermark(time) : Watermark.MAX_WATERMARK);
        }
    }

    public void processWatermark(Watermark mark) {}
}
