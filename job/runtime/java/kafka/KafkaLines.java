package oncewatch;

import java.nio.charset.StandardCharsets;
import org.apache.flink.api.common.functions.FlatMapFunction;
import org.apache.flink.api.common.serialization.SerializationSchema;
import org.apache.flink.util.Collector;

/**
 * Makes each output line a message. Its key is the line's text from "rule" up to the field {@code
 * keyEnd}, which keeps the updates of one location, or the incidents of one group, in order.
 */
public class KafkaLines implements FlatMapFunction, SerializationSchema {
    private static final long serialVersionUID = 1L;

    private final String keyEnd;

    public KafkaLines(String keyEnd) {
        this.keyEnd = "}, \"" + keyEnd + "\": ";
    }

    public void flatMap(Object block, Collector out) {
        for (String line : ((String) block).split("\n")) {
            out.collect(line);
        }
    }

    public byte[] serialize(Object element) {
        String line = (String) element;
        int end = line.indexOf(keyEnd);
        if (end < 0) {
            return null;
        }
        String key = "{" + line.substring(line.indexOf("\"rule\": "), end) + "}}";
        return key.getBytes(StandardCharsets.UTF_8);
    }
}
