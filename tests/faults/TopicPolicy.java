import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses topics as hosted services do. Each line of `floors.txt` is a setting, and its least value or "forbidden". */
public class TopicPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().startsWith("__")) {
            return; // Kafka's own topics, which it creates when they are first needed.
        }
        try {
            for (String line : Files.readAllLines(Path.of("floors.txt"))) {
                String[] rule = line.split(" ");
                String value = request.configs().get(rule[0]);
                if (value != null && (rule[1].equals("forbidden") || Long.parseLong(value) < Long.parseLong(rule[1]))) {
                    throw new PolicyViolationException(rule[0] + " may not be " + value);
                }
            }
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
