package oncewatch;

import org.apache.flink.connector.datagen.source.GeneratorFunction;

/** Lets Flink's rate-limited generator be a source of ticks; it accepts no Python function. */
public class Ticks implements GeneratorFunction {
    private static final long serialVersionUID = 1L;

    /** Returns None, pickled. */
    public Object map(Object tick) {
        return new byte[] {'N', '.'};
    }
}
