"""Results as files and as tables: what `--out` writes, and what `read_results` gives."""
