package oncewatch;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;

/** The two kinds of pickle that Java writes for Python, both in protocol 3. */
class Pickles {
    private static final byte[] BYTES = latin("\u0080\u0003B");
    private static final byte[] CALL = latin("\u0080\u0003cjson\nloads\nX");
    private static final byte[] END_OF_CALL = latin("\u0085R.");

    /** Returns a pickled bytes object, positioned where its content must be put. */
    static ByteBuffer ofBytes(int length) {
        ByteBuffer pickle = allocate(BYTES.length + 4 + length + 1);
        pickle.put(pickle.capacity() - 1, (byte) '.');
        return pickle.put(BYTES).putInt(length);
    }

    /** Returns a pickle that unpickles as the dict of a JSON object, by calling json.loads. */
    static byte[] ofJson(byte[] json) {
        ByteBuffer pickle = allocate(CALL.length + 4 + json.length + END_OF_CALL.length);
        return pickle.put(CALL).putInt(json.length).put(json).put(END_OF_CALL).array();
    }

    /** Returns what {@link #ofJson} was given. */
    static byte[] jsonIn(byte[] pickle) {
        return Arrays.copyOfRange(pickle, CALL.length + 4, pickle.length - END_OF_CALL.length);
    }

    static ByteBuffer allocate(int length) {
        return ByteBuffer.allocate(length).order(ByteOrder.LITTLE_ENDIAN);
    }

    static byte[] latin(String text) {
        return text.getBytes(StandardCharsets.ISO_8859_1);
    }
}
