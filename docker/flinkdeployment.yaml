# For Flink's Kubernetes operator, which keeps and restores the state itself: no --state here.
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: oncewatch
spec:
  image: oncewatch:latest
  # The newest value that operator 1.15 accepts. The image runs Flink 2.3.
  flinkVersion: v2_2
  serviceAccount: flink
  flinkConfiguration:
    classloader.parent-first-patterns.additional: pemja.
    python.executable: /opt/oncewatch/bin/python
    python.client.executable: /opt/oncewatch/bin/python
    execution.checkpointing.dir: file:///data/checkpoints
    execution.checkpointing.savepoint-dir: file:///data/savepoints
    high-availability.type: kubernetes
    high-availability.storageDir: file:///data/ha
    # Flink gives up on a job that keeps failing, and the operator then starts it again.
    kubernetes.operator.job.restart.failed: "true"
    # Slots of one TaskManager share a Python lock, so scale by TaskManagers.
    taskmanager.numberOfTaskSlots: "1"
    # Python's memory is outside the JVM's heap.
    taskmanager.memory.task.off-heap.size: 1g
    metrics.reporter.prometheus.factory.class: org.apache.flink.metrics.prometheus.PrometheusReporterFactory
    metrics.reporter.prometheus.filterLabelValueCharacters: "false"
  jobManager:
    resource: {cpu: 1, memory: 2048m}
  taskManager:
    resource: {cpu: 2, memory: 4096m}
  podTemplate:
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 9999, fsGroup: 9999}
      containers:
        - name: flink-main-container
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config}
      volumes:
        # A ReadWriteMany claim, which also has the inventory: a Secret holds at most 1 MiB.
        - {name: data, persistentVolumeClaim: {claimName: oncewatch}}
        # config.yaml and the rules.
        - {name: config, secret: {secretName: oncewatch}}
  job:
    jarURI: local:///opt/flink/opt/flink-python-2.3.0.jar
    entryClass: org.apache.flink.client.python.PythonDriver
    args: [-pym, oncewatch.job, run, --config, /config/config.yaml, --inventory, /data/inventory.csv]
    parallelism: 2
    upgradeMode: savepoint
