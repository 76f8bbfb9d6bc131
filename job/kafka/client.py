"""The connector in the job, and its clients' settings."""

import re
from base64 import b64encode
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit

from py4j.protocol import Py4JJavaError
from pyflink.datastream import StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from oncewatch.job.runtime.errors import RunError, java_cause, redact
from oncewatch.job.runtime.glue import add_glue
from oncewatch.job.runtime.jars import KAFKA_LIBRARIES, find_kafka_jars
from oncewatch.job.settings import Settings, Topic
from oncewatch.job.terminal import warn
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean

ADMIN = {"request.timeout.ms": "5000", "default.api.timeout.ms": "10000"}


class Kafka:
    """A job's settings for Kafka.

    `identity` tells this job from any other on the same broker, and outlasts a restart.
    """

    def __init__(self, env: StreamExecutionEnvironment, settings: Settings, identity: str) -> None:
        jars = find_kafka_jars(settings.kafka_jar)
        if len(jars[1:]) < len(KAFKA_LIBRARIES):
            warn("zstd and OAUTHBEARER need libraries that `oncewatch fetch-kafka` would get")
        env.add_jars(*(jar.as_uri() for jar in jars))
        self.settings = settings
        self.identity = identity
        self.glue = add_glue(env, "kafka")
        self.flink = get_gateway().jvm.org.apache.flink
        self.clients = self.flink.kafka.shaded.org.apache.kafka.clients

    @contextmanager
    def admin(self, server: Topic) -> Iterator[Any]:
        try:
            admin = self.clients.admin.AdminClient.create(self.properties(server, ADMIN))
            try:
                yield admin
            finally:
                admin.close()
        except Py4JJavaError as error:
            cause = redact(java_cause(error), self.settings.kafka)
            if "TimeoutException" in cause:
                cause = "no answer; check the address, and security.protocol in --config"
            raise RunError(f"cannot use the Kafka broker at {server.servers}: {cause}") from None

    def check_exists(self, topic: Topic) -> None:
        with self.admin(topic) as admin:
            names = list(admin.listTopics().names().get())
        if topic.name not in names:
            raise UsageError(
                f"the topic {topic.name!r} does not exist at {topic.servers}, or may not be read"
                + (did_you_mean(topic.name, names) or "; create it first")
            )

    def schemas(self) -> Any:
        """Return the client of the Schema Registry; see KafkaSchemas.java."""
        parts, ca = urlsplit(self.settings.schema_registry or ""), self.settings.schema_registry_ca
        login, _, place = parts.netloc.rpartition("@")
        authorization = login and f"Basic {b64encode(unquote_to_bytes(login)).decode()}"
        url = parts._replace(netloc=place).geturl()
        return self.glue.KafkaSchemas(url, authorization, ca.read_text() if ca else "")

    def properties(self, server: Topic, defaults: Mapping[str, str], **fixed: str) -> Any:
        """Return a client's properties.

        The user's settings go over `defaults`. `fixed` has underscores for dots.
        """
        properties = get_gateway().jvm.java.util.Properties()
        for key, value in {
            **defaults,
            **self.settings.kafka,
            **{name.replace("_", "."): value for name, value in fixed.items()},
            "bootstrap.servers": server.servers,
        }.items():
            # Kafka's documentation names its classes as they are outside the shaded connector.
            shaded = re.sub(
                r"(?<![\w.])org\.apache\.kafka\.", r"org.apache.flink.kafka.shaded.\g<0>", value
            )
            properties.setProperty(key, shaded)
        return properties
