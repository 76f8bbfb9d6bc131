package oncewatch;

import java.io.ByteArrayInputStream;
import java.io.DataInputStream;
import java.io.InputStream;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.apache.flink.core.fs.Path;
import org.apache.flink.runtime.checkpoint.Checkpoints;
import org.apache.flink.runtime.checkpoint.OperatorState;
import org.apache.flink.runtime.checkpoint.OperatorSubtaskState;
import org.apache.flink.runtime.checkpoint.metadata.CheckpointMetadata;
import org.apache.flink.runtime.state.IncrementalKeyedStateHandle;
import org.apache.flink.runtime.state.IncrementalRemoteKeyedStateHandle;
import org.apache.flink.runtime.state.KeyGroupsStateHandle;
import org.apache.flink.runtime.state.OperatorStateHandle;
import org.apache.flink.runtime.state.filesystem.FileStateHandle;

/** Reads a snapshot's metadata, and lists the files that it needs. */
public class SnapshotFiles {
    private final Map sizes = new TreeMap();
    private final String folder;
    private final byte[] content;
    private long id;

    /** An error here is the file system's, and may pass. */
    public SnapshotFiles(String folder) throws Exception {
        this.folder = folder;
        Path path = new Path(folder, "_metadata");
        InputStream in = path.getFileSystem().open(path);
        try {
            content = in.readAllBytes();
        } finally {
            in.close();
        }
    }

    /** An error here is the snapshot's. */
    public void parse() throws Exception {
        DataInputStream in = new DataInputStream(new ByteArrayInputStream(content));
        CheckpointMetadata metadata =
                Checkpoints.loadCheckpointMetadata(in, getClass().getClassLoader(), folder);
        id = metadata.getCheckpointId();
        for (Object operator : metadata.getOperatorStates()) {
            for (Object subtask : ((OperatorState) operator).getStates()) {
                for (Object handle : ((OperatorSubtaskState) subtask).getDiscardables()) {
                    add(handle);
                }
            }
        }
    }

    public long getId() {
        return id;
    }

    /** Returns each file's size by its path. */
    public Map getSizes() {
        return sizes;
    }

    private void add(Object handle) {
        if (handle instanceof KeyGroupsStateHandle) {
            add(((KeyGroupsStateHandle) handle).getDelegateStateHandle());
        } else if (handle instanceof OperatorStateHandle) {
            add(((OperatorStateHandle) handle).getDelegateStateHandle());
        } else if (handle instanceof IncrementalRemoteKeyedStateHandle) {
            IncrementalRemoteKeyedStateHandle state = (IncrementalRemoteKeyedStateHandle) handle;
            List parts = new ArrayList(state.getSharedState());
            parts.addAll(state.getPrivateState());
            for (Object part : parts) {
                add(((IncrementalKeyedStateHandle.HandleAndLocalPath) part).getHandle());
            }
            add(state.getMetaDataStateHandle());
        } else if (handle instanceof FileStateHandle) {
            FileStateHandle file = (FileStateHandle) handle;
            sizes.put(file.getFilePath().toString(), Long.valueOf(file.getStateSize()));
        }
    }
}
