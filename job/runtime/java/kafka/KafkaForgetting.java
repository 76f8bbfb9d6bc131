package oncewatch;

import java.lang.reflect.Method;
import java.util.ArrayList;
import java.util.Collection;
import java.util.List;
import org.apache.flink.api.connector.sink2.Committer;
import org.apache.flink.connector.kafka.sink.KafkaCommittable;
import org.apache.flink.kafka.shaded.org.apache.kafka.common.errors.InvalidPidMappingException;
import org.apache.flink.util.ExceptionUtils;
import org.slf4j.LoggerFactory;

/**
 * Lets a KafkaSink go on when the broker has forgotten a restored transaction, as it does after a
 * week or when it is rebuilt. The sink's own answer is a restart, which meets the same transaction.
 */
public class KafkaForgetting extends Wrapper {
    private static final long serialVersionUID = 1L;

    private KafkaForgetting(Object target) {
        super(target);
    }

    public static Object around(Object sink) {
        return new KafkaForgetting(sink).as(sink.getClass().getInterfaces());
    }

    public Object invoke(Object proxy, Method method, Object[] arguments) throws Throwable {
        String name = method.getName();
        if (name.equals("createCommitter")) {
            Object committer = super.invoke(proxy, method, arguments);
            return new KafkaForgetting(committer).as(new Class[] {Committer.class});
        }
        if (name.equals("commit")) {
            List requests = new ArrayList();
            for (Object request : (Collection) arguments[0]) {
                Class[] kind = {Committer.CommitRequest.class};
                requests.add(new KafkaForgetting(request).as(kind));
            }
            arguments[0] = requests;
        }
        if (name.equals("signalFailedWithUnknownReason") && giveUp((Throwable) arguments[0])) {
            return null;
        }
        return super.invoke(proxy, method, arguments);
    }

    private boolean giveUp(Throwable error) {
        Committer.CommitRequest request = (Committer.CommitRequest) target;
        KafkaCommittable transaction = (KafkaCommittable) request.getCommittable();
        boolean restored = !transaction.getProducer().isPresent();
        if (!restored
                || !ExceptionUtils.findThrowable(error, InvalidPidMappingException.class)
                        .isPresent()) {
            return false;
        }
        LoggerFactory.getLogger("oncewatch")
                .warn(
                        "the broker has forgotten the transaction "
                                + transaction.getTransactionalId()
                                + "; if the job had crashed before committing it, one"
                                + " checkpoint's output is lost");
        request.signalFailedWithKnownReason(error);
        return true;
    }
}
