package oncewatch;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;

/**
 * Gathers records, so that Python is called once for many.
 *
 * <p>A block is one pickled bytes object. It holds, big-endian: the lengths of the head and the
 * index; the head, in JSON; the index, with each record's partition, offset, timestamp and length,
 * which is -1 for a tombstone; and the values, each followed by a line end.
 */
class KafkaBlock {
    private static final int INDEX_ENTRY_BYTES = 24;
    private static final int FRAME_BYTES = 5;
    private static final long MAX_BYTES =
            Math.min(16L << 20, Runtime.getRuntime().maxMemory() / 32);
    private static final ByteBuffer NO_VALUE = ByteBuffer.allocate(0);
    private static final ObjectMapper JSON = new ObjectMapper();

    private final Set schemaIds = new HashSet();
    private int lastId;
    private ByteBuffer values = ByteBuffer.allocate(0);
    private ByteBuffer index = ByteBuffer.allocate(0);

    void add(ConsumerRecord record) {
        ByteBuffer value = record.value() == null ? NO_VALUE : (ByteBuffer) record.value();
        index = withRoom(index, INDEX_ENTRY_BYTES);
        index.putInt(record.partition()).putLong(record.offset());
        index.putLong(record.timestamp()).putInt(record.value() == null ? -1 : value.remaining());
        if (value.remaining() >= FRAME_BYTES && value.get(value.position()) == 0) {
            int id = value.getInt(value.position() + 1);
            if (id != lastId || schemaIds.isEmpty()) {
                schemaIds.add(Integer.valueOf(id));
                lastId = id;
            }
        }
        values = withRoom(values, value.remaining() + 1);
        values.put(value).put((byte) '\n');
    }

    int records() {
        return index.position() / INDEX_ENTRY_BYTES;
    }

    /** The ids in the records that have Confluent's framing: a zero byte, and then four of an id. */
    Set schemaIds() {
        return schemaIds;
    }

    boolean isFull() {
        return values.position() + index.position() >= MAX_BYTES;
    }

    void clear() {
        schemaIds.clear();
        index.clear();
        values.clear();
    }

    byte[] toBytes(Map fields) throws IOException {
        byte[] head = JSON.writeValueAsBytes(fields);
        int length = 8 + head.length + index.position() + values.position();
        ByteBuffer block = ByteBuffer.allocate(length + 8);
        // Pickle's protocol 3, BINBYTES and STOP. PyFlink converts a plain byte[] byte by byte.
        block.put((byte) 0x80).put((byte) 3).put((byte) 'B').putInt(Integer.reverseBytes(length));
        block.putInt(head.length).putInt(index.position());
        block.put(head).put(index.array(), 0, index.position());
        block.put(values.array(), 0, values.position()).put((byte) '.');
        return block.array();
    }

    private static ByteBuffer withRoom(ByteBuffer buffer, int bytes) {
        if (buffer.remaining() >= bytes) {
            return buffer;
        }
        ByteBuffer larger = ByteBuffer.allocate((buffer.position() + bytes) * 3 / 2);
        return larger.put(buffer.array(), 0, buffer.position());
    }
}
