"""Kafka's client settings and the sink, which replay and live runs share."""
