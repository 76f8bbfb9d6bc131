package oncewatch;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.common.state.MapState;
import org.apache.flink.api.common.state.MapStateDescriptor;
import org.apache.flink.api.common.state.State;
import org.apache.flink.api.common.state.StateDescriptor;
import org.apache.flink.api.common.typeutils.base.array.BytePrimitiveArraySerializer;
import org.apache.flink.runtime.state.KeyedStateBackend;
import org.apache.flink.runtime.state.VoidNamespace;
import org.apache.flink.runtime.state.VoidNamespaceSerializer;
import org.apache.flink.streaming.api.utils.ByteArrayWrapper;
import org.apache.flink.streaming.api.utils.ByteArrayWrapperSerializer;

/**
 * Takes out the state that a function kept in PyFlink's process mode, under the current key. That
 * mode stores a value as a list, and everything as bytes. Both methods return a {@link Column}.
 */
public class ProcessModeState {
    private KeyedStateBackend backend;

    public void open(Object backend) {
        this.backend = (KeyedStateBackend) backend;
    }

    public byte[] takeList(String name) throws Exception {
        ListState state =
                (ListState)
                        state(new ListStateDescriptor(name, BytePrimitiveArraySerializer.INSTANCE));
        List elements = new ArrayList();
        for (Object element : (Iterable) state.get()) {
            elements.add(element);
        }
        state.clear();
        return Column.packPlain(elements);
    }

    /** Returns each key, followed by its value. */
    public byte[] takeMap(String name) throws Exception {
        MapState state =
                (MapState)
                        state(
                                new MapStateDescriptor(
                                        name,
                                        ByteArrayWrapperSerializer.INSTANCE,
                                        BytePrimitiveArraySerializer.INSTANCE));
        List elements = new ArrayList();
        for (Object each : state.entries()) {
            Map.Entry entry = (Map.Entry) each;
            ByteArrayWrapper key = (ByteArrayWrapper) entry.getKey();
            elements.add(Arrays.copyOfRange(key.getData(), key.getOffset(), key.getLimit()));
            elements.add(entry.getValue());
        }
        state.clear();
        return Column.packPlain(elements);
    }

    State state(StateDescriptor descriptor) throws Exception {
        return backend.getPartitionedState(
                VoidNamespace.INSTANCE, VoidNamespaceSerializer.INSTANCE, descriptor);
    }
}
