"""The destinations that the settings name. Their libraries are loaded only if there are any."""

from collections import Counter

from despd_stream.config.webhook import WebhookSettings
from despd_stream.notify.delivery import Destination


def destinations(settings: WebhookSettings) -> list[Destination]:
    """Make the destinations, without connecting to any. Raises DespdError for one that cannot work."""
    found: list[Destination] = []
    if settings.url:
        from despd_stream.notify.webhook import Webhook

        found.append(Webhook(settings.url.get_secret_value(), settings))
    if settings.notify:
        from despd_stream.notify.apprise_sink import AppriseSink

        found += [AppriseSink(url.get_secret_value(), number) for number, url in enumerate(settings.notify, 1)]
    seen: Counter[str] = Counter()
    for destination in found:
        seen[destination.name] += 1
        if seen[destination.name] > 1:
            destination.name += f"-{seen[destination.name]}"
    return found
