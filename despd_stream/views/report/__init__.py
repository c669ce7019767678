"""One self-contained HTML page from a file of results."""
