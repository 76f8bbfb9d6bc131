# A demo, not a deployment: docker compose -f docker/compose.yaml up --build
# Flink is then at http://localhost:8081 and Alertmanager at http://localhost:9093.
name: oncewatch

x-oncewatch: &oncewatch
  image: oncewatch
  pull_policy: never
  restart: unless-stopped
  volumes: [data:/data]
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      metrics.reporter.prometheus.factory.class: org.apache.flink.metrics.prometheus.PrometheusReporterFactory
      metrics.reporter.prometheus.filterLabelValueCharacters: false

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    volumes: [kafka:/var/lib/kafka/data]
    environment:
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --create --if-not-exists --topic alarms --partitions 3
      interval: 10s
      timeout: 20s
      retries: 12

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    configs: [{source: alertmanager, target: /etc/alertmanager/alertmanager.yml}]
    ports: ["127.0.0.1:9093:9093"]

  feed:
    <<: *oncewatch
    # This service builds the image, which the two after it use.
    build: {context: .., dockerfile: docker/Dockerfile}
    pull_policy: build
    restart: on-failure
    entrypoint: [python, /src/docker/feed.py, "kafka:9092", alarms, /data/inventory.csv]
    depends_on: {kafka: {condition: service_healthy}}
    healthcheck: {test: test -s /data/inventory.csv, interval: 2s, retries: 30}

  jobmanager:
    <<: *oncewatch
    command: >-
      standalone-job --job-classname org.apache.flink.client.python.PythonDriver
      -pym oncewatch.job run --rules telecom --inventory /data/inventory.csv
      --input kafka://kafka:9092/alarms --out kafka://kafka:9092/oncewatch
      --state /data/state --max-delay 2s --alertmanager http://alertmanager:9093
    depends_on: {feed: {condition: service_healthy}}
    ports: ["127.0.0.1:8081:8081"]

  taskmanager:
    <<: *oncewatch
    command: taskmanager
    depends_on: [jobmanager]
    ports: ["127.0.0.1:9249:9249"]

configs:
  alertmanager:
    content: |
      route: {receiver: nobody, group_by: [alertname]}
      receivers: [{name: nobody}]

volumes:
  data:
  kafka:
