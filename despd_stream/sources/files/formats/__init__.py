"""From bytes to tables of text, or straight to records where a format needs no interpreting."""
