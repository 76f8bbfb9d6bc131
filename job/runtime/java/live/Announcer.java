package oncewatch;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import org.apache.flink.core.fs.FSDataOutputStream;
import org.apache.flink.core.fs.FileSystem;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.util.concurrent.ExecutorThreadFactory;

/**
 * Tells Python, which has no hook for them, about checkpoints. Pickled elements pass through, and
 * each barrier is preceded by its checkpoint's id.
 *
 * <p>The id of the last completed checkpoint goes into a file, if one is given, so that the next
 * start can tell a checkpoint that was lost from one that was never finished.
 */
public class Announcer extends AbstractStreamOperator implements OneInputStreamOperator {
    private static final long serialVersionUID = 1L;

    private final String file;
    private transient ExecutorService writer;

    public Announcer(String file) {
        this.file = file;
    }

    public void open() throws Exception {
        if (file != null && getRuntimeContext().getTaskInfo().getIndexOfThisSubtask() == 0) {
            writer = Executors.newSingleThreadExecutor(new ExecutorThreadFactory("announcer"));
        }
    }

    public void processElement(StreamRecord element) throws Exception {
        output.collect(element);
    }

    public void prepareSnapshotPreBarrier(long checkpointId) throws Exception {
        String pickled = "I" + checkpointId + "\n.";
        output.collect(new StreamRecord(pickled.getBytes(StandardCharsets.US_ASCII)));
    }

    public void notifyCheckpointComplete(final long checkpointId) throws Exception {
        super.notifyCheckpointComplete(checkpointId);
        if (writer != null) {
            writer.execute(
                    new Runnable() {
                        public void run() {
                            record(checkpointId);
                        }
                    });
        }
    }

    public void close() throws Exception {
        if (writer != null) {
            writer.shutdown();
        }
        super.close();
    }

    void record(long checkpointId) {
        Path path = new Path(file);
        try {
            FSDataOutputStream out =
                    path.getFileSystem().create(path, FileSystem.WriteMode.OVERWRITE);
            try {
                out.write((checkpointId + "\n").getBytes(StandardCharsets.US_ASCII));
            } finally {
                out.close();
            }
        } catch (IOException error) {
            LOG.warn("Cannot write " + file + ": " + error);
        }
    }
}
