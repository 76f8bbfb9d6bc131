package oncewatch;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.nio.file.Files;
import java.time.LocalDate;
import java.time.ZoneOffset;
import java.util.regex.Pattern;
import org.apache.flink.core.fs.FileStatus;
import org.apache.flink.core.fs.FileSystem;
import org.apache.flink.core.fs.Path;
import org.apache.flink.core.fs.local.LocalFileSystem;
import org.slf4j.LoggerFactory;

/**
 * Removes old days of output in the background. It takes only files with the names that the sink
 * gives them, and then a day's folder if nothing else is in it.
 */
public class Retention {
    private static final Pattern DAY = Pattern.compile("\\d{4}-(0[1-9]|1[0-2])-[0-3]\\d");
    private static final Pattern PART = Pattern.compile("part-[0-9a-f-]{36}-\\d+\\.jsonl");

    private Thread worker;

    /** Takes the streams' folders, one on each line. A day goes if it had ended by that time. */
    public void start(final String urls, final long before) {
        if (worker != null && worker.isAlive()) {
            return;
        }
        worker =
                new Thread("retention") {
                    public void run() {
                        for (String url : urls.split("\n")) {
                            sweep(new Path(url), before);
                        }
                    }
                };
        worker.setDaemon(true);
        worker.start();
    }

    static void sweep(Path stream, long before) {
        try {
            FileSystem system = stream.getFileSystem();
            for (FileStatus day : children(system, stream)) {
                if (day.isDir() && isOld(day.getPath().getName(), before)) {
                    removeDay(system, day.getPath());
                }
            }
        } catch (Exception error) {
            LoggerFactory.getLogger("oncewatch")
                    .warn("cannot remove old output from " + stream + ": " + error);
        }
    }

    private static boolean isOld(String name, long before) {
        if (!DAY.matcher(name).matches()) {
            return false;
        }
        LocalDate first = LocalDate.parse(name.substring(0, 8) + "01");
        LocalDate next = first.plusDays(Long.parseLong(name.substring(8)));
        return next.atStartOfDay(ZoneOffset.UTC).toInstant().toEpochMilli() <= before;
    }

    private static void removeDay(FileSystem system, Path day) throws IOException {
        if (isLink(system, day)) {
            return;
        }
        boolean isEmpty = true;
        for (FileStatus file : children(system, day)) {
            Path path = file.getPath();
            if (!file.isDir() && PART.matcher(path.getName()).matches() && !isLink(system, path)) {
                isEmpty &= system.delete(path, false);
            } else {
                isEmpty = false;
            }
        }
        if (isEmpty) {
            system.delete(day, false);
        }
    }

    private static boolean isLink(FileSystem system, Path path) {
        return system instanceof LocalFileSystem
                && Files.isSymbolicLink(((LocalFileSystem) system).pathToFile(path).toPath());
    }

    private static FileStatus[] children(FileSystem system, Path folder) throws IOException {
        try {
            FileStatus[] found = system.listStatus(folder);
            return found == null ? new FileStatus[0] : found;
        } catch (FileNotFoundException none) {
            return new FileStatus[0];
        }
    }
}
