import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.time.Duration;
import java.time.Instant;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.serialization.SimpleStringEncoder;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.cep.CEP;
import org.apache.flink.cep.nfa.aftermatch.AfterMatchSkipStrategy;
import org.apache.flink.cep.pattern.Pattern;
import org.apache.flink.cep.pattern.conditions.SimpleCondition;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.reader.TextLineInputFormat;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.core.fs.Path;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.SingleOutputStreamOperator;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.ProcessFunction;
import org.apache.flink.streaming.api.functions.sink.filesystem.bucketassigners.BasePathBucketAssigner;
import org.apache.flink.util.Collector;
import org.apache.flink.util.OutputTag;

/**
 * The benchmark's rules on Flink CEP. Each pattern sees only its own alarms.
 *
 * <p>Arguments: a CSV file or HOST:PORT/TOPIC, the output folder, the parallelism, the window in
 * milliseconds, then each rule's alarms with commas between them. A rule that starts with "!" asks
 * for any of them, and then for none of their clears within the window. Of a file with severities,
 * minor alarms are left out.
 */
public class CepJob {
    private static final TypeInformation<Alarm> ALARM = TypeInformation.of(Alarm.class);
    private static final String CLEARED = " cleared";

    /** A POJO, so that Flink needs no Kryo. */
    public static class Alarm {
        public long time;
        public String alarm;
        public String cell;

        @Override
        public boolean equals(Object other) {
            return other instanceof Alarm that && time == that.time && cell.equals(that.cell);
        }

        @Override
        public int hashCode() {
            return Long.hashCode(time);
        }
    }

    public static void main(String[] args) throws Exception {
        Configuration options = new Configuration();
        options.setString("rest.bind-address", "localhost");
        options.setString("rest.bind-port", "0");
        options.setString("taskmanager.memory.network.min", "256m");
        options.setString("taskmanager.memory.network.max", "256m");
        options.setString("execution.checkpointing.dir", "file://" + args[1] + "/checkpoints");
        StreamExecutionEnvironment env = StreamExecutionEnvironment.getExecutionEnvironment(options);
        env.setParallelism(Integer.parseInt(args[2])).getConfig().enableObjectReuse();

        List<OutputTag<Alarm>> tags = new ArrayList<>();
        Map<String, List<OutputTag<Alarm>>> routes = new HashMap<>();
        for (int rule = 0; rule + 4 < args.length; rule++) {
            tags.add(new OutputTag<>("r" + rule, ALARM));
            for (String name : args[rule + 4].replace("!", "").split(",")) {
                routes.computeIfAbsent(name, key -> new ArrayList<>()).add(tags.get(rule));
                if (args[rule + 4].startsWith("!")) {
                    routes.computeIfAbsent(name + CLEARED, key -> new ArrayList<>()).add(tags.get(rule));
                }
            }
        }
        DataStream<Alarm> alarms =
                args[0].endsWith(".csv") ? fromFile(env, args[0], routes) : fromTopic(env, args[0]);
        SingleOutputStreamOperator<Alarm> routed =
                alarms.process(new Router(routes)).setParallelism(alarms.getParallelism());

        // CEP's window is exclusive, and a rule's is inclusive.
        Duration window = Duration.ofMillis(Long.parseLong(args[3]) + 1);
        DataStream<String> all = null;
        for (int rule = 0; rule < tags.size(); rule++) {
            String[] steps = args[rule + 4].split(",");
            DataStream<String> lines =
                    steps[0].startsWith("!")
                            ? uncleared(routed, tags.get(rule), window)
                            : match(routed, tags.get(rule), steps, window);
            all = all == null ? lines : all.union(lines);
        }
        all.sinkTo(
                FileSink.forRowFormat(new Path(args[1], "frequencies"), new SimpleStringEncoder<String>())
                        .withBucketAssigner(new BasePathBucketAssigner<>())
                        .build());
        env.execute();
    }

    private static DataStream<String> match(
            SingleOutputStreamOperator<Alarm> routed, OutputTag<Alarm> tag, String[] steps, Duration window) {
        Pattern<Alarm, Alarm> pattern = null;
        for (String name : steps) {
            pattern =
                    pattern == null
                            ? Pattern.begin(name, AfterMatchSkipStrategy.skipPastLastEvent())
                            : pattern.followedBy(name);
            pattern = pattern.where(SimpleCondition.of(event -> event.alarm.equals(name)));
        }
        String head = "{\"rule\": \"" + tag.getId() + "\", \"cell\": \"";
        return CEP.pattern(routed.getSideOutput(tag).keyBy(event -> event.cell), pattern.within(window))
                .select(
                        found -> {
                            List<String> times = new ArrayList<>();
                            for (String name : steps) {
                                times.add("\"" + Instant.ofEpochMilli(found.get(name).get(0).time) + "\"");
                            }
                            return head + found.get(steps[0]).get(0).cell + "\", \"times\": " + times + "}";
                        },
                        Types.STRING);
    }

    private static DataStream<String> uncleared(
            SingleOutputStreamOperator<Alarm> routed, OutputTag<Alarm> tag, Duration window) {
        Pattern<Alarm, Alarm> pattern =
                Pattern.<Alarm>begin("raise")
                        .where(SimpleCondition.of(event -> !event.alarm.endsWith(CLEARED)))
                        .notFollowedBy("clear")
                        .where(SimpleCondition.of(event -> event.alarm.endsWith(CLEARED)))
                        .within(window);
        String head = "{\"rule\": \"" + tag.getId() + "\", \"cell\": \"";
        return CEP.pattern(routed.getSideOutput(tag).keyBy(event -> event.cell), pattern)
                .select(
                        found -> {
                            Alarm raise = found.get("raise").get(0);
                            return head + raise.cell + "\", \"times\": [\"" + Instant.ofEpochMilli(raise.time) + "\"]}";
                        },
                        Types.STRING);
    }

    /** The file is in order of time, so one reader keeps the watermark moving. */
    private static DataStream<Alarm> fromFile(
            StreamExecutionEnvironment env, String file, Map<String, ?> named) {
        FileSource<String> source =
                FileSource.forRecordStreamFormat(new TextLineInputFormat(), new Path(file)).build();
        return env.fromSource(source, WatermarkStrategy.noWatermarks(), "file")
                .setParallelism(1)
                .flatMap(
                        (String line, Collector<Alarm> out) -> {
                            int first = line.indexOf(',');
                            int second = line.indexOf(',', first + 1);
                            String name = line.substring(first + 1, second);
                            if (!named.containsKey(name) || line.endsWith(",minor")) {
                                return;
                            }
                            name = line.endsWith(",cleared") ? name + CLEARED : name;
                            if (named.containsKey(name)) {
                                int third = line.indexOf(',', second + 1);
                                Alarm event = new Alarm();
                                event.time = Long.parseLong(line, 0, first, 10);
                                event.alarm = name;
                                event.cell = line.substring(second + 1, third < 0 ? line.length() : third);
                                out.collect(event);
                            }
                        },
                        ALARM)
                .setParallelism(1)
                .assignTimestampsAndWatermarks(inOrder());
    }

    private static DataStream<Alarm> fromTopic(StreamExecutionEnvironment env, String address) {
        env.enableCheckpointing(5000);
        KafkaSource<Alarm> source =
                KafkaSource.<Alarm>builder()
                        .setBootstrapServers(address.split("/")[0])
                        .setTopics(address.split("/")[1])
                        .setProperty("max.poll.records", "10000")
                        .setBounded(OffsetsInitializer.latest())
                        .setValueOnlyDeserializer(new JsonAlarms())
                        .build();
        return env.fromSource(source, inOrder(), "topic", ALARM);
    }

    private static WatermarkStrategy<Alarm> inOrder() {
        return WatermarkStrategy.<Alarm>forMonotonousTimestamps()
                .withTimestampAssigner((event, ignored) -> event.time);
    }

    private static class JsonAlarms extends AbstractDeserializationSchema<Alarm> {
        private static final long serialVersionUID = 1L;

        private static final ObjectMapper MAPPER = new ObjectMapper();

        @Override
        public Alarm deserialize(byte[] message) throws java.io.IOException {
            return MAPPER.readValue(message, Alarm.class);
        }
    }

    private static class Router extends ProcessFunction<Alarm, Alarm> {
        private static final long serialVersionUID = 1L;

        private final Map<String, List<OutputTag<Alarm>>> routes;

        Router(Map<String, List<OutputTag<Alarm>>> routes) {
            this.routes = routes;
        }

        @Override
        public void processElement(Alarm event, Context context, Collector<Alarm> unused) {
            for (OutputTag<Alarm> tag : routes.getOrDefault(event.alarm, List.of())) {
                context.output(tag, event);
            }
        }
    }
}
