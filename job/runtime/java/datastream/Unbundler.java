package oncewatch;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.time.Instant;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.JsonFactory;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.JsonParser;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/** Splits blocks of JSON Lines into elements that Python takes for dicts, each at its own time. */
public class Unbundler extends AbstractStreamOperator implements OneInputStreamOperator {
    private static final long serialVersionUID = 1L;
    private static final JsonFactory JSON = new JsonFactory();

    private final String timeField;

    /** Without a time field, the records have no timestamps. */
    public Unbundler(String timeField) {
        this.timeField = timeField;
    }

    public void processElement(StreamRecord block) throws Exception {
        for (String line : ((String) block.getValue()).split("\n")) {
            byte[] json = line.getBytes(StandardCharsets.UTF_8);
            StreamRecord record = new StreamRecord(Pickles.ofJson(json));
            if (timeField != null) {
                record.setTimestamp(timeIn(json));
            }
            output.collect(record);
        }
    }

    long timeIn(byte[] json) throws IOException {
        JsonParser parser = JSON.createParser(json);
        try {
            parser.nextToken();
            while (!parser.nextFieldName().equals(timeField)) {
                parser.nextToken();
                parser.skipChildren();
            }
            return Instant.parse(parser.nextTextValue()).toEpochMilli();
        } finally {
            parser.close();
        }
    }
}
