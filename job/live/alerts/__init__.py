"""Telling Prometheus Alertmanager about incidents, and that the job is alive."""
