package oncewatch;

import org.slf4j.LoggerFactory;

/** Python's way to the log. Its bridge cannot tell a logger's own overloads apart, and crashes. */
public class Notices {
    public void tell(String text) {
        LoggerFactory.getLogger("oncewatch").warn(text);
    }

    public void note(String text) {
        LoggerFactory.getLogger("oncewatch").info(text);
    }
}
