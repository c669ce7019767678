"""The state of the partitions that an instance is assigned: its ownership, checkpoints, recovery and migration."""
