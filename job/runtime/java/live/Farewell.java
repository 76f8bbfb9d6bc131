package oncewatch;

import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/** Writes the last text that it was sent into a file when its task ends, for whatever reason. */
public class Farewell extends AbstractStreamOperator implements OneInputStreamOperator {
    private static final long serialVersionUID = 1L;

    private final String url;
    private transient String text;

    public Farewell(String url) {
        this.url = url;
    }

    public void processElement(StreamRecord element) {
        text = (String) element.getValue();
    }

    public void close() throws Exception {
        if (text != null) {
            Publisher publisher = new Publisher();
            publisher.publish(url, text);
            publisher.close();
        }
        super.close();
    }
}
