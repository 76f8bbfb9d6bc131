package oncewatch;

import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import java.util.stream.Stream;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.runtime.state.KeyedStateBackend;
import org.apache.flink.runtime.state.VoidNamespace;
import org.apache.flink.types.Row;

/**
 * Reads and writes keyed state under many keys in one call from Python.
 *
 * <p>Keys, values and elements come and go as a {@link Column}. States are named by the numbers
 * that {@link #add} gave them. An empty value or list is a cleared state.
 */
public class BulkState {
    private final List states = new ArrayList();
    private KeyedStateBackend backend;

    public void open(Object backend) {
        this.backend = (KeyedStateBackend) backend;
    }

    public int add(Object state) {
        states.add(state);
        return states.size() - 1;
    }

    public void select(String key) {
        Row row = Row.withPositions(1);
        row.setField(0, key);
        backend.setCurrentKey(row);
    }

    /** Returns the keys that have the state of this name. It need not have been registered. */
    public byte[] keys(String name) {
        List keys = new ArrayList();
        Stream stream = backend.getKeys(name, VoidNamespace.INSTANCE);
        try {
            for (Iterator rows = stream.iterator(); rows.hasNext(); ) {
                String key = (String) ((Row) rows.next()).getField(0);
                keys.add(key.getBytes(StandardCharsets.US_ASCII));
            }
        } finally {
            stream.close();
        }
        return Column.packPlain(keys);
    }

    public byte[] values(int number, byte[] packedKeys) throws Exception {
        ValueState state = (ValueState) states.get(number);
        Column keys = new Column(packedKeys);
        List values = new ArrayList(keys.size());
        for (int n = 0; n < keys.size(); n++) {
            select(keys.text(n));
            values.add(state.value());
        }
        return Column.pack(values, 0).array();
    }

    public void setValues(int number, byte[] packedKeys, byte[] packedValues) throws Exception {
        ValueState state = (ValueState) states.get(number);
        Column keys = new Column(packedKeys);
        Column values = new Column(packedValues);
        for (int n = 0; n < keys.size(); n++) {
            select(keys.text(n));
            state.update(values.pickle(n));
        }
    }

    /** Returns the elements of all lists, and after them the size of each. */
    public byte[] lists(byte[] numbers, byte[] packedKeys) throws Exception {
        Column keys = new Column(packedKeys);
        ByteBuffer which = Column.wrap(numbers);
        ByteBuffer sizes = Column.wrap(new byte[numbers.length]);
        List elements = new ArrayList();
        for (int n = 0; n < keys.size(); n++) {
            select(keys.text(n));
            Iterable own = (Iterable) ((ListState) states.get(which.getInt())).get();
            int before = elements.size();
            if (own != null) {
                for (Object element : own) {
                    elements.add(element);
                }
            }
            sizes.putInt(elements.size() - before);
        }
        return Column.pack(elements, numbers.length).put(sizes.array()).array();
    }

    public void setLists(byte[] numbers, byte[] packedKeys, byte[] sizes, byte[] packedElements)
            throws Exception {
        Column keys = new Column(packedKeys);
        Column elements = new Column(packedElements);
        ByteBuffer which = Column.wrap(numbers);
        ByteBuffer lengths = Column.wrap(sizes);
        int next = 0;
        for (int n = 0; n < keys.size(); n++) {
            select(keys.text(n));
            int length = lengths.getInt();
            List own = new ArrayList(length);
            while (own.size() < length) {
                own.add(elements.pickle(next++));
            }
            ((ListState) states.get(which.getInt())).update(own);
        }
    }
}
