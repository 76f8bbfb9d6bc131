package org.apache.flink.metrics.prometheus;

import io.prometheus.client.Gauge;
import io.prometheus.client.exporter.HTTPServer;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.InetSocketAddress;
import java.util.Properties;
import org.apache.flink.metrics.Metric;
import org.apache.flink.metrics.MetricGroup;
import org.apache.flink.metrics.reporter.MetricReporter;
import org.apache.flink.metrics.reporter.MetricReporterFactory;
import org.slf4j.LoggerFactory;

/**
 * Flink's Prometheus reporter on an address of one's choice, for a job that runs in the command's
 * own JVM. It is in Flink's package because the registry is not visible outside.
 */
public class BoundReporter extends AbstractPrometheusReporter {
    private static final Gauge FAILURES =
            (Gauge)
                    ((Gauge.Builder)
                                    Gauge.build("oncewatch_failures", "Restarts, by their cause")
                                            .labelNames(new String[] {"cause"}))
                            .create();

    private final HTTPServer server;

    BoundReporter(InetSocketAddress address) throws IOException {
        registry.register(FAILURES);
        server = new HTTPServer(address, registry);
    }

    /** Counts a failure here, since a task's metrics end with the task. */
    public static void countFailure(String cause) {
        ((Gauge.Child) FAILURES.labels(new String[] {cause})).inc();
    }

    public void notifyOfAddedMetric(Metric metric, String name, MetricGroup group) {
        boolean isGauge = metric instanceof org.apache.flink.metrics.Gauge;
        super.notifyOfAddedMetric(isGauge ? new Guarded(metric, name) : metric, name, group);
    }

    public void close() {
        server.stop();
        super.close();
    }

    /** A gauge that throws would end the whole scrape. This one keeps its last value instead. */
    static class Guarded implements org.apache.flink.metrics.Gauge {
        private final org.apache.flink.metrics.Gauge gauge;
        private final String name;
        private volatile Object last;

        Guarded(Metric gauge, String name) {
            this.gauge = (org.apache.flink.metrics.Gauge) gauge;
            this.name = name;
        }

        public Object getValue() {
            try {
                last = gauge.getValue();
            } catch (RuntimeException error) {
                LoggerFactory.getLogger(BoundReporter.class).warn("cannot read " + name, error);
            }
            return last;
        }
    }

    /** Takes the options {@code host} and {@code port}. */
    public static class Factory implements MetricReporterFactory {
        public MetricReporter createMetricReporter(Properties options) {
            String host = options.getProperty("host", "");
            int port = Integer.parseInt(String.valueOf(options.get("port")));
            try {
                return new BoundReporter(
                        host.isEmpty()
                                ? new InetSocketAddress(port)
                                : new InetSocketAddress(host, port));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }
}
