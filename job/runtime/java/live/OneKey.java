package oncewatch;

import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.types.Row;

/** Puts every element under one key, without the further Python operator of {@code key_by}. */
public class OneKey implements MapFunction {
    private static final long serialVersionUID = 1L;

    public Object map(Object element) {
        return Row.of(new Object[] {"", element});
    }
}
