"""A real Kafka broker on loopback, in KRaft mode, from Maven's jars."""

import json
import shutil
import signal
import subprocess
import time
import uuid
from base64 import b64encode
from contextlib import contextmanager

import jwt
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from cryptography.hazmat.primitives.asymmetric import ec
from filelock import FileLock

from oncewatch.job.runtime.host import cache_folder, java_home
from oncewatch.job.runtime.jars import fetch_connector
from tests.support.runs import eventually, free_port
from tests.support.servers import QuietHandler, listening

_VERSION = "4.1.0"
_POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>oncewatch</groupId><artifactId>broker</artifactId><version>1</version>
<dependencies><dependency><groupId>org.apache.kafka</groupId>
<artifactId>kafka_2.13</artifactId><version>{_VERSION}</version></dependency></dependencies>
</project>"""
PASSWORD = "correct-horse-battery"
LOGIN = "org.apache.kafka.common.security.plain.PlainLoginModule required"
_SIGNING_KEY = ec.generate_private_key(ec.SECP256R1())
_OAUTH = "listener.name.sasl_ssl.oauthbearer.sasl"
_OAUTH_LOGIN = (
    "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
    'unsecuredLoginStringClaim_sub="noc";'
)


@contextmanager
def token_endpoint(client, secret):
    """Yield the URL at which that client gets a token that the broker trusts."""

    class Handler(QuietHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            login = b64encode(f"{client}:{secret}".encode()).decode()
            claims = {"sub": client, "iat": (now := int(time.time())), "exp": now + 3600}
            token = jwt.encode(claims, _SIGNING_KEY, "ES256", {"kid": "tests"})
            self.send_response(200 if self.headers["authorization"] == f"Basic {login}" else 401)
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": token}).encode())

    with listening(Handler) as server:
        yield f"http://127.0.0.1:{server.server_port}/token"


def _jars():
    folder = cache_folder() / f"kafka-{_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        fetch_connector(None, None)
        if not (folder / "complete").exists():
            (folder / "pom.xml").write_text(_POM)
            goal = ["dependency:copy-dependencies", "-DoutputDirectory=libs"]
            subprocess.run(["mvn", "-q", "-B", *goal], cwd=folder, check=True)
            (folder / "complete").touch()
    return f"{folder}/libs/*"


class Broker:
    """Has a plain listener, and one with TLS and SASL whose certificate is in `keystore`."""

    def __init__(self, folder, java_options=()):
        self._folder = folder
        public = jwt.algorithms.ECAlgorithm.to_jwk(_SIGNING_KEY.public_key(), as_dict=True)
        (keys := folder / "keys.json").write_text(json.dumps({"keys": [public | {"kid": "tests"}]}))
        options = ["-Xmx1g", "-XX:+UseSerialGC", *java_options]
        options.append(f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}")
        self._java = [java_home() / "bin/java", *options, "-cp", _jars()]
        self.address, self.secure_address, controller = (f"127.0.0.1:{free_port()}" for _ in "123")
        self.keystore = folder / "broker.p12"
        key = ["-keyalg", "EC", "-dname", "CN=broker", "-ext", "san=ip:127.0.0.1"]
        store = ["-keystore", self.keystore, "-storepass", PASSWORD]
        self._run([java_home() / "bin/keytool", "-genkeypair", *key, *store])
        clients = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure_address}"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{clients},CONTROLLER://{controller}",
            "advertised.listeners": clients,
            "listener.security.protocol.map": (
                "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL"
            ),
            "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
            f"{_OAUTH}.jaas.config": _OAUTH_LOGIN,
            f"{_OAUTH}.oauthbearer.jwks.endpoint.url": keys.as_uri(),
            f"{_OAUTH}.server.callback.handler.class": (
                "org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallbackHandler"
            ),
            "listener.name.sasl_ssl.plain.sasl.jaas.config": f'{LOGIN} user_noc="{PASSWORD}";',
            "ssl.keystore.location": self.keystore,
            "ssl.keystore.password": PASSWORD,
            "log.dirs": folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
        }
        self._config = folder / "server.properties"
        self._config.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        self._client = {"bootstrap.servers": self.address, "log_level": 0}
        self.rebuild()

    def rebuild(self):
        """Start with an empty disk."""
        shutil.rmtree(self._folder / "data", ignore_errors=True)
        formatting = ["format", "-t", "b25jZXdhdGNoLXRlc3RzIQ", "-c", self._config]
        self._run([*self._java, "kafka.tools.StorageTool", *formatting])
        self.start()

    def start(self):
        with (self._folder / "broker.log").open("a") as log:
            command = [*self._java, "kafka.Kafka", self._config]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        self.admin = AdminClient(self._client)
        eventually(lambda: self.admin.list_topics(timeout=60).brokers)

    def stop(self, number=signal.SIGTERM):
        self._process.send_signal(number)
        self._process.wait()

    @contextmanager
    def away(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def topic(self, partitions=1, name=None):
        name = name or f"alarms-{uuid.uuid4().hex[:8]}"
        self.admin.create_topics([NewTopic(name, partitions)])[name].result()
        return name

    def url(self, name):
        return f"kafka://{self.address}/{name}"

    def producer(self, **settings):
        return Producer(self._client | settings)

    def send(self, topic, events, partition=0, producer=None, **fields):
        if producer is None:
            # Otherwise a batch that is retried on a new topic lands behind the next.
            producer = self.producer(**{"max.in.flight": 1})
        for event in events:
            value = json.dumps(event) if isinstance(event, dict) else event
            number = partition(event) if callable(partition) else partition
            producer.produce(topic, value, partition=number, **fields)
        assert producer.flush(60) == 0

    def consumer(self, topic, **settings):
        """Return a consumer of committed messages, at the start of a topic of one partition."""
        consumer = Consumer(
            self._client | {"group.id": "tests", "enable.auto.commit": False} | settings
        )
        consumer.assign([TopicPartition(topic, 0, 0)])
        return consumer

    def messages(self, topic):
        if topic not in self.admin.list_topics(timeout=30).topics:
            return []
        consumer = self.consumer(topic, **{"enable.partition.eof": True, "fetch.wait.max.ms": 10})
        messages = []
        while (message := consumer.poll(30)) is not None and not message.error():
            messages.append(message)
        consumer.close()
        assert message is not None and message.error().code() == KafkaError._PARTITION_EOF
        return messages

    def records(self, prefix, stream):
        return [json.loads(message.value()) for message in self.messages(f"{prefix}.{stream}")]

    @staticmethod
    def _run(command):
        subprocess.run(command, check=True, capture_output=True)
