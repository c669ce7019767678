"""The live service: the pipeline between Kafka topics, with its metrics and health checks."""
