"""The Kafka clients: connections, broker health, topics, the producer and the consumers."""
