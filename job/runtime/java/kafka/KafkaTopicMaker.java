package oncewatch;

import java.util.Collections;
import java.util.Optional;
import java.util.Properties;
import java.util.Set;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.Admin;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.AdminClient;
import org.apache.flink.kafka.shaded.org.apache.kafka.clients.admin.NewTopic;

/** Creates an output topic that a change of the rules has come to need. */
public class KafkaTopicMaker {
    /**
     * Takes the topic, and then the client's properties and their values, each ended by a zero.
     * Returns why the topic is not there, or empty text.
     */
    public String create(String request) {
        String[] parts = request.split("\0", -1);
        Properties properties = new Properties();
        for (int index = 1; index + 1 < parts.length; index += 2) {
            properties.setProperty(parts[index], parts[index + 1]);
        }
        Admin admin = null;
        try {
            admin = AdminClient.create(properties);
            if (!((Set) admin.listTopics().names().get()).contains(parts[0])) {
                NewTopic topic = new NewTopic(parts[0], Optional.empty(), Optional.empty());
                admin.createTopics(Collections.singleton(topic)).all().get();
            }
            return "";
        } catch (Exception error) {
            return (error.getCause() == null ? error : error.getCause()).getClass().getSimpleName();
        } finally {
            if (admin != null) {
                admin.close();
            }
        }
    }
}
