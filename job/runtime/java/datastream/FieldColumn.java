package oncewatch;

import java.io.IOException;
import java.io.Serializable;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import org.apache.flink.api.python.shaded.net.razorvine.pickle.Pickler;
import org.apache.flink.types.Row;

/**
 * One field of the alarms in a bundle, as `arrays.packed` writes byte strings: their number, their
 * offsets and their bytes. A null is an empty string.
 */
public class FieldColumn implements Serializable {
    private static final long serialVersionUID = 1L;

    private final int[] path;
    private final boolean isText;
    private final boolean isPickled;
    private int[] ends = new int[16];
    private byte[] data = new byte[16];
    private int size;
    private int bytes;

    /**
     * The path has the field's position in each Row around it. The form is "text" for a value that
     * is written as text, "pickled" for one that is a pickle, and "object" for one to be pickled.
     */
    public FieldColumn(int[] path, String form) {
        this.path = path;
        this.isText = form.equals("text");
        this.isPickled = form.equals("pickled");
    }

    /** Adds an alarm's value, and returns how many bytes the column then has. */
    int add(Object alarm) throws IOException {
        Object value = alarm;
        for (int n = 0; n < path.length && value != null; n++) {
            value = ((Row) value).getField(path[n]);
        }
        if (value != null) {
            byte[] encoded = encode(value);
            if (bytes + encoded.length > data.length) {
                data = Arrays.copyOf(data, 2 * (bytes + encoded.length));
            }
            System.arraycopy(encoded, 0, data, bytes, encoded.length);
            bytes += encoded.length;
        }
        if (size == ends.length) {
            ends = Arrays.copyOf(ends, 2 * size);
        }
        ends[size++] = bytes;
        return bytes;
    }

    int length() {
        return 4 * size + 8 + bytes;
    }

    /** Writes the column, and empties it. */
    void moveTo(ByteBuffer bundle) {
        bundle.putInt(size).putInt(0);
        for (int n = 0; n < size; n++) {
            bundle.putInt(ends[n]);
        }
        bundle.put(data, 0, bytes);
        size = 0;
        bytes = 0;
    }

    byte[] encode(Object value) throws IOException {
        if (isText) {
            return value.toString().getBytes(StandardCharsets.UTF_8);
        }
        return isPickled ? (byte[]) value : new Pickler().dumps(value);
    }
}
