"""Delivers alerts to a webhook and through Apprise. `delivery.py` is where an alert is retried."""
