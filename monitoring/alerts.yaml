# Prometheus alerting rules for oncewatch itself. Give each oncewatch job a scrape job of its own,
# with its JobManager and all its TaskManagers as targets.
groups:
  - name: oncewatch
    rules:
      - alert: OncewatchDown
        expr: >-
          count by (job) (last_over_time(flink_taskmanager_job_task_operator_oncewatch_events[1d]))
          unless count by (job) (flink_taskmanager_job_task_operator_oncewatch_events)
          or absent_over_time(flink_taskmanager_job_task_operator_oncewatch_events[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: oncewatch is not running, so no incident is raised.

      - alert: OncewatchRestarting
        expr: max by (job) (increase(flink_jobmanager_job_numRestarts{job_name="oncewatch"}[10m])) > 2
        labels: {severity: critical}
        annotations:
          summary: oncewatch keeps restarting. Its log has the cause.

      - alert: OncewatchStalled
        expr: >-
          max by (job, cause, input) (flink_taskmanager_job_task_operator_oncewatch_cause_input_wait_ms{cause!="backlog"}) > 120000
          or on (job) (
            max by (job) (flink_taskmanager_job_task_operator_oncewatch_input_lag_ms) > 120000
            unless sum by (job) (rate(flink_taskmanager_job_task_operator_oncewatch_events[2m])) > 0
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            oncewatch is stalled{{ with $labels.cause }}, waiting for a {{ . }}:
            {{ $labels.input }}{{ end }}.

      - alert: OncewatchLagging
        expr: max by (job) (flink_taskmanager_job_task_operator_oncewatch_input_lag_ms) > 120000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: oncewatch is more than two minutes behind its input, and pages that much later.

      # A counter first appears with its first rejects, which is no increase to Prometheus.
      - alert: OncewatchRejecting
        expr: >-
          sum by (job, reason) (
            increase(flink_taskmanager_job_task_operator_oncewatch_reason_rejects[15m]) > 0
            or (
              flink_taskmanager_job_task_operator_oncewatch_reason_rejects
              unless flink_taskmanager_job_task_operator_oncewatch_reason_rejects offset 15m
            )
          )
        labels: {severity: warning}
        annotations:
          summary: oncewatch rejects input as {{ $labels.reason }}. See its rejects.

      - alert: OncewatchClockSkew
        expr: sum by (job) (flink_taskmanager_job_task_operator_oncewatch_skewed_clocks) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} devices have wrong clocks. The metric device_clock_skew_ms names them."

      # A lost TaskManager fails a few in a row, so the failures must also go on.
      - alert: OncewatchCheckpointsFailing
        expr: >-
          max by (job) (increase(flink_jobmanager_job_numberOfCompletedCheckpoints{job_name="oncewatch"}[10m])) == 0
          or max by (job) (increase(flink_jobmanager_job_numberOfFailedCheckpoints{job_name="oncewatch"}[2m])) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: oncewatch fails to complete its checkpoints, which holds back its output.

      - alert: OncewatchReloadFailing
        expr: max by (job) (flink_taskmanager_job_task_operator_oncewatch_reload_failing) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            oncewatch has refused a changed file, and goes on with the old one. `oncewatch status`
            says why. It cannot be started again until the file is mended.

      - alert: OncewatchDeliveryFailing
        expr: max by (job) (flink_taskmanager_job_task_operator_oncewatch_alertmanager_failing) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Alertmanager takes the alerts of oncewatch.

      - alert: OncewatchAlertmanagerMemberFailing
        expr: max by (job) (flink_taskmanager_job_task_operator_oncewatch_alertmanager_members_failing) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An Alertmanager does not take the alerts of oncewatch. Its log says which.
