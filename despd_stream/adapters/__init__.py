"""Everything that touches the outside: files, Kafka, Redis, metrics and the web."""
