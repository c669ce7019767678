"""Redis: a view of the results topic, and the reads that the dashboard makes of it."""
