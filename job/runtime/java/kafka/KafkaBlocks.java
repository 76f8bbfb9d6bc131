package oncewatch;

import java.lang.reflect.Method;
import java.util.Properties;
import java.util.function.BiConsumer;
import org.apache.flink.api.connector.source.Boundedness;
import org.apache.flink.api.connector.source.Source;
import org.apache.flink.api.connector.source.SourceReader;
import org.apache.flink.api.connector.source.SourceReaderContext;
import org.apache.flink.api.connector.source.SplitEnumerator;
import org.apache.flink.api.connector.source.SplitEnumeratorContext;
import org.apache.flink.core.io.SimpleVersionedSerializer;
import org.slf4j.LoggerFactory;

/**
 * A topic as blocks of records, each with the consumer's positions and a survey of the partitions'
 * ends. Flink's KafkaSource finds and assigns the partitions; {@link KafkaReader} reads them.
 */
public class KafkaBlocks implements Source {
    private static final long serialVersionUID = 1L;

    private final Source kafka;
    private final Properties properties;
    private final String topic;
    private final long delayMs;
    private final KafkaSchemas schemas;

    public KafkaBlocks(
            Source kafka, Properties properties, String topic, long delayMs, KafkaSchemas schemas) {
        this.schemas = schemas;
        this.kafka = kafka;
        this.properties = properties;
        this.topic = topic;
        this.delayMs = delayMs;
    }

    public Boundedness getBoundedness() {
        return Boundedness.CONTINUOUS_UNBOUNDED;
    }

    public SourceReader createReader(SourceReaderContext context) {
        return new KafkaReader(context, properties, topic, delayMs, schemas);
    }

    public SplitEnumerator createEnumerator(SplitEnumeratorContext context) throws Exception {
        return kafka.createEnumerator(patient(context));
    }

    public SplitEnumerator restoreEnumerator(SplitEnumeratorContext context, Object state)
            throws Exception {
        return kafka.restoreEnumerator(patient(context), state);
    }

    public SimpleVersionedSerializer getSplitSerializer() {
        return new KafkaCursor.Serializer();
    }

    public SimpleVersionedSerializer getEnumeratorCheckpointSerializer() {
        return kafka.getEnumeratorCheckpointSerializer();
    }

    private static SplitEnumeratorContext patient(SplitEnumeratorContext context) {
        return (SplitEnumeratorContext)
                new PatientContext(context).as(new Class[] {SplitEnumeratorContext.class});
    }

    /** A search for partitions that fails is repeated anyway, so it need not restart the job. */
    private static class PatientContext extends Wrapper {
        private static final long serialVersionUID = 1L;

        PatientContext(Object context) {
            super(context);
        }

        public Object invoke(Object proxy, Method method, Object[] arguments) throws Throwable {
            if (method.getName().equals("callAsync")) {
                arguments[1] = new PatientHandler((BiConsumer) arguments[1]);
            }
            return super.invoke(proxy, method, arguments);
        }
    }

    private static class PatientHandler implements BiConsumer {
        private final BiConsumer handler;

        PatientHandler(BiConsumer handler) {
            this.handler = handler;
        }

        public void accept(Object result, Object error) {
            if (error == null) {
                handler.accept(result, null);
            } else {
                LoggerFactory.getLogger(SplitEnumerator.class).info("No partitions: " + error);
            }
        }
    }
}
