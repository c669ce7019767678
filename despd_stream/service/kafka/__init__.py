"""Kafka: topics, producing, consuming and checkpoints."""
