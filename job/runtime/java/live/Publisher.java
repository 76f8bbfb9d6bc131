package oncewatch;

import java.io.OutputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.CopyOption;
import java.nio.file.Files;
import java.nio.file.StandardCopyOption;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;
import org.apache.flink.core.fs.FileSystem;
import org.apache.flink.core.fs.Path;
import org.apache.flink.core.fs.local.LocalFileSystem;
import org.apache.flink.util.concurrent.ExecutorThreadFactory;
import org.slf4j.LoggerFactory;

/**
 * Replaces whole files in the background, so that a slow or full disk never holds up the job. Of
 * the texts that wait for one file, only the latest is written. Its thread ends when it is idle,
 * so only a caller that must wait for the last file has to close it.
 */
public class Publisher {
    private final Map waiting = new ConcurrentHashMap();
    private final ExecutorService writer =
            new ThreadPoolExecutor(
                    0,
                    1,
                    10,
                    TimeUnit.SECONDS,
                    new LinkedBlockingQueue(),
                    new ExecutorThreadFactory("publisher"));
    private volatile boolean isFailing;

    public void publish(final String url, String text) {
        if (waiting.put(url, text) == null) {
            writer.execute(
                    new Runnable() {
                        public void run() {
                            writeLatest(url);
                        }
                    });
        }
    }

    public void close() {
        writer.shutdown();
        try {
            writer.awaitTermination(3, TimeUnit.SECONDS);
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
        }
    }

    void writeLatest(String url) {
        try {
            write(new Path(url), ((String) waiting.remove(url)).getBytes(StandardCharsets.UTF_8));
            isFailing = false;
        } catch (Exception error) {
            if (!isFailing) {
                LoggerFactory.getLogger("oncewatch").warn("cannot write " + url + ": " + error);
            }
            isFailing = true;
        }
    }

    /** An object store replaces a file in one step by itself. */
    private static void write(Path path, byte[] content) throws Exception {
        FileSystem system = path.getFileSystem();
        boolean isLocal = system instanceof LocalFileSystem;
        Path draft = isLocal ? new Path(path.getParent(), "." + path.getName() + ".new") : path;
        OutputStream out = system.create(draft, FileSystem.WriteMode.OVERWRITE);
        try {
            out.write(content);
        } finally {
            out.close();
        }
        if (isLocal) {
            LocalFileSystem local = (LocalFileSystem) system;
            Files.move(
                    local.pathToFile(draft).toPath(),
                    local.pathToFile(path).toPath(),
                    new CopyOption[] {StandardCopyOption.ATOMIC_MOVE});
        }
    }
}
