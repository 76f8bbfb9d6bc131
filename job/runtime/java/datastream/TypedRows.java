package oncewatch;

import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.functions.RichMapFunction;
import org.apache.flink.api.common.serialization.DeserializationSchema;

/** Turns the elements of an {@link Unbundler} into a table's rows, with Flink's JSON format. */
public class TypedRows extends RichMapFunction {
    private static final long serialVersionUID = 1L;

    private final DeserializationSchema format;

    public TypedRows(DeserializationSchema format) {
        this.format = format;
    }

    public void open(OpenContext context) throws Exception {
        format.open(null);
    }

    public Object map(Object pickle) throws Exception {
        return format.deserialize(Pickles.jsonIn((byte[]) pickle));
    }
}
