"""Metrics, logs and health checks that `serve` and `live` share."""
