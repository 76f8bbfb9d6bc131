package oncewatch;

import java.util.Optional;
import java.util.regex.Pattern;
import org.apache.flink.connector.kafka.lineage.DefaultKafkaDatasetIdentifier;
import org.apache.flink.connector.kafka.lineage.KafkaDatasetIdentifierProvider;
import org.apache.flink.connector.kafka.sink.TopicSelector;

/**
 * Selects a topic that may not exist yet. As a sink starts, it looks for open transactions in its
 * topics. It fails on a name that the broker lacks, but not on a pattern that nothing fits.
 */
public class KafkaLaterTopic implements TopicSelector, KafkaDatasetIdentifierProvider {
    private static final long serialVersionUID = 1L;

    private final String topic;

    public KafkaLaterTopic(String topic) {
        this.topic = topic;
    }

    public Object apply(Object element) {
        return topic;
    }

    public Optional getDatasetIdentifier() {
        Pattern pattern = Pattern.compile(Pattern.quote(topic));
        return Optional.of(DefaultKafkaDatasetIdentifier.ofPattern(pattern));
    }
}
