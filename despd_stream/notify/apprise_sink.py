"""Alerts in words, for Slack, PagerDuty, e-mail and the many others that Apprise can reach."""

import asyncio
import hashlib
import logging
import threading
from concurrent.futures import Future
from urllib.parse import parse_qs

from despd_stream.errors import DespdError
from despd_stream.messages.results import AlertResult
from despd_stream.notify.delivery import DeliveryFailure
from despd_stream.tracking.wording import describe_alert, explain_alert


class AppriseSink:
    """One Apprise address as a destination. `number` is its place in `webhook.notify`, which names it in the log."""

    def __init__(self, url: str, number: int) -> None:
        try:
            import apprise
        except ImportError:
            raise DespdError("webhook.notify needs Apprise: pip install 'despd-stream[notify]'") from None
        # Their logs quote addresses, and those are passwords.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self._url, self._library = url, apprise
        if not (service := apprise.Apprise.instantiate(url)):
            raise DespdError(
                f"webhook.notify: Apprise cannot use address {number}; Apprise's manual lists the forms of address"
            )
        self.name = f"notify-{type(service).__name__.removeprefix('Notify').lower()}"
        self.address = f"notify {number} ({service.service_name})"
        # Many services keep a token where an address has its host.
        if service.templates and all("{host}" in template for template in service.templates):
            self.address += f" at {service.host}" + (f":{service.port}" if service.port else "")
        self._service = service
        self._under_way: tuple[str, Future[bool]] | None = None

    async def attempt(self, alert: AlertResult) -> DeliveryFailure | None:
        """Send an alert on a thread, since Apprise blocks.

        A thread cannot be stopped. If one outlasts an attempt, the next attempt waits for it, so nobody is told twice.
        """
        if self._under_way is None or self._under_way[0] != alert.id:
            self._under_way = alert.id, Future()
            self._under_way[1].set_running_or_notify_cancel()
            threading.Thread(target=self._notify, args=(alert, self._under_way[1]), daemon=True).start()
        is_sent = await asyncio.wrap_future(self._under_way[1])
        self._under_way = None
        return (
            None
            if is_sent
            else DeliveryFailure("it cannot be reached, or it refused the alert; test the address with `apprise -vv`")
        )

    async def aclose(self) -> None:
        """Do nothing, since this sink keeps no connection open between alerts."""

    def _notify(self, alert: AlertResult, outcome: Future[bool]) -> None:
        is_sent = False
        try:
            kind = "warning" if alert.event == "breach" else "success"
            sender = self._library.Apprise()
            sender.add(_incident_url(self._url, alert) if self.name.startswith("notify-pagerduty") else self._service)
            is_sent = bool(sender.notify(explain_alert(alert), describe_alert(alert), kind, body_format="text"))
        finally:
            outcome.set_result(is_sent)


def _incident_url(url: str, alert: AlertResult) -> str:
    """Extend a PagerDuty address so that a breach opens an incident and its reentry resolves that same incident.

    Apprise would take the incident's key from the message's first line, which differs between the two. An `action` or
    `dedup` that the user gave is kept.
    """
    given = parse_qs(url.partition("?")[2].lower())
    breach = f"{alert.root} {alert.expiry} {alert.rule} {alert.anchor_as_of.timestamp()} {alert.side}"
    added = {"action": "map", "dedup": hashlib.sha256(breach.encode()).hexdigest()}
    if given.get("action", ["map"])[0].startswith("t"):
        return url  # With `action=trigger` every alert is an incident of its own.
    return url + ("&" if "?" in url else "?") + "&".join(f"{name}={added[name]}" for name in added if name not in given)
