# Build from the top of the checkout: docker build -f docker/Dockerfile -t oncewatch .
FROM maven:3.9-eclipse-temurin-17 AS jdk

FROM flink:2.3.0-java17 AS runtime
USER root
# libpython3-dev brings the shared libpython, whichever version the image's Python is.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 python3-venv libpython3-dev \
    && rm -rf /var/lib/apt/lists/*

# apache-flink has no wheel for arm64, so there it is compiled, against a JDK's headers.
FROM runtime AS build
RUN apt-get update && apt-get install --yes --no-install-recommends build-essential python3-dev
COPY --from=jdk /opt/java/openjdk /opt/jdk
COPY --from=jdk /usr/share/maven /opt/maven
ENV JAVA_HOME=/opt/jdk PATH=/opt/maven/bin:/opt/oncewatch/bin:$PATH XDG_CACHE_HOME=/opt/cache
COPY pyproject.toml README.md /src/
COPY rules /src/rules
COPY operators /src/operators
COPY job /src/job
RUN python3 -m venv /opt/oncewatch \
    && pip install --no-cache-dir /src confluent-kafka \
    && oncewatch fetch-kafka

FROM runtime
COPY --from=build /opt/oncewatch /opt/oncewatch
COPY --from=build /opt/cache/oncewatch /opt/cache/oncewatch
# Among Flink's own classes, the connector can log in with OAUTHBEARER in any job.
COPY --from=build /opt/cache/oncewatch/*.jar /opt/flink/lib/
COPY docker/setup.sh docker/feed.py /src/docker/
RUN /src/docker/setup.sh /opt/flink /opt/oncewatch && install -d -o flink -g flink /data
ENV PATH=/opt/oncewatch/bin:$PATH XDG_CACHE_HOME=/opt/cache
USER flink
