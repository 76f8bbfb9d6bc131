package oncewatch;

import org.apache.flink.metrics.Gauge;

/** The milliseconds since a time. It goes on growing when the task that sets it is stuck. */
public class Age implements Gauge {
    private volatile long since = System.currentTimeMillis();

    public void setSince(long time) {
        since = time;
    }

    public Object getValue() {
        return Long.valueOf(System.currentTimeMillis() - since);
    }
}
