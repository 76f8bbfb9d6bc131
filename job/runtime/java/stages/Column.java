package oncewatch;

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.util.List;

/**
 * Byte strings as `arrays.packed` writes them: their number, their offsets and their bytes.
 *
 * <p>PyFlink keeps each in state as a pickle, which is a short header, the bytes and an end mark.
 */
class Column {
    private static final byte PROTOCOL = (byte) 0x80;
    private static final byte FRAME = (byte) 0x95;
    private static final byte SHORT_BYTES = (byte) 'C';
    private static final byte BYTES = (byte) 'B';
    private static final byte STOP = (byte) '.';

    private final ByteBuffer buffer;
    private final int size;

    Column(byte[] packed) {
        buffer = wrap(packed);
        size = buffer.getInt(0);
    }

    int size() {
        return size;
    }

    String text(int index) {
        int start = start(index);
        int length = start(index + 1) - start;
        return new String(buffer.array(), start, length, StandardCharsets.US_ASCII);
    }

    /** Returns null for empty bytes. */
    byte[] pickle(int index) {
        int start = start(index);
        int length = start(index + 1) - start;
        if (length == 0) {
            return null;
        }
        ByteBuffer pickle = wrap(new byte[length + 8]);
        pickle.put(PROTOCOL).put((byte) 3).put(BYTES).putInt(length);
        return pickle.put(buffer.array(), start, length).put(STOP).array();
    }

    /** Packs what is in the pickles, and leaves room for so many bytes more. Null is empty. */
    static ByteBuffer pack(List pickles, int room) {
        ByteBuffer offsets = wrap(new byte[4 * pickles.size() + 8]).putInt(pickles.size());
        int total = 0;
        offsets.putInt(total);
        for (Object pickle : pickles) {
            total = Math.addExact(total, pickle == null ? 0 : length((byte[]) pickle));
            offsets.putInt(total);
        }
        ByteBuffer packed = wrap(new byte[offsets.capacity() + total + room]).put(offsets.array());
        for (Object each : pickles) {
            byte[] pickle = (byte[]) each;
            if (pickle != null) {
                int mark = mark(pickle);
                packed.put(pickle, mark + (pickle[mark] == BYTES ? 5 : 2), length(pickle));
            }
        }
        return packed;
    }

    /** Packs byte strings that are not pickled. */
    static byte[] packPlain(List strings) {
        int total = 0;
        for (Object string : strings) {
            total = Math.addExact(total, ((byte[]) string).length);
        }
        ByteBuffer packed = wrap(new byte[4 * strings.size() + 8 + total]);
        int offset = 0;
        packed.putInt(strings.size()).putInt(offset);
        for (Object string : strings) {
            offset += ((byte[]) string).length;
            packed.putInt(offset);
        }
        for (Object string : strings) {
            packed.put((byte[]) string);
        }
        return packed.array();
    }

    static ByteBuffer wrap(byte[] bytes) {
        return ByteBuffer.wrap(bytes).order(ByteOrder.LITTLE_ENDIAN);
    }

    int start(int index) {
        return 4 * size + 8 + buffer.getInt(4 * index + 4);
    }

    private static int mark(byte[] pickle) {
        return pickle[2] == FRAME ? 11 : 2;
    }

    private static int length(byte[] pickle) {
        int mark = mark(pickle);
        if (pickle[mark] == SHORT_BYTES) {
            return pickle[mark + 1] & 0xFF;
        }
        if (pickle[mark] == BYTES) {
            return wrap(pickle).getInt(mark + 1);
        }
        throw new IllegalStateException("the state holds a value that is not pickled bytes");
    }
}
