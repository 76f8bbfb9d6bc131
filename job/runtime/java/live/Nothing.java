package oncewatch;

import org.apache.flink.api.common.functions.FilterFunction;

/** Empties a stream that is not wanted. Its sink stays, since Flink will not drop its state. */
public class Nothing implements FilterFunction {
    private static final long serialVersionUID = 1L;

    public boolean filter(Object element) {
        return false;
    }
}
