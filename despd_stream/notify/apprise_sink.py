"""Alerts in words, for Slack, PagerDuty, e-mail and the many others that Apprise can reach."""

import asyncio
import logging
import threading
from concurrent.futures import Future

from despd_stream.errors import DespdError
from despd_stream.messages.results import AlertResult
from despd_stream.notify.delivery import Failure
from despd_stream.tracking.wording import describe_alert, explain_alert


class AppriseSink:
    def __init__(self, url: str, number: int) -> None:
        try:
            import apprise
        except ImportError:
            raise DespdError("webhook.notify needs Apprise: pip install 'despd-stream[notify]'") from None
        # Their logs quote addresses, and those are passwords.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self._apprise = apprise.Apprise()
        if not (service := apprise.Apprise.instantiate(url)):
            raise DespdError(f"webhook.notify: Apprise cannot use address {number}; see its manual for the forms")
        self._apprise.add(service)
        self.name = f"notify-{type(service).__name__.removeprefix('Notify').lower()}"
        self.address = f"notify {number} ({service.service_name})"
        # Many services keep a token where an address has its host.
        if service.templates and all("{host}" in template for template in service.templates):
            self.address += f" at {service.host}" + (f":{service.port}" if service.port else "")
        self._under_way: tuple[str, Future[bool]] | None = None

    async def attempt(self, alert: AlertResult) -> Failure | None:
        """A thread cannot be stopped. If one outlasts an attempt the next waits for it, so nobody is told twice."""
        if self._under_way is None or self._under_way[0] != alert.id:
            self._under_way = alert.id, Future()
            self._under_way[1].set_running_or_notify_cancel()
            threading.Thread(target=self._notify, args=(alert, self._under_way[1]), daemon=True).start()
        is_sent = await asyncio.wrap_future(self._under_way[1])
        self._under_way = None
        return None if is_sent else Failure("it cannot be reached, or refuses; try the address with `apprise -vv`")

    async def aclose(self) -> None:
        """Nothing stays open between alerts."""

    def _notify(self, alert: AlertResult, outcome: Future[bool]) -> None:
        is_sent = False
        try:
            kind = "warning" if alert.event == "breach" else "success"
            is_sent = bool(self._apprise.notify(explain_alert(alert), describe_alert(alert), kind, body_format="text"))
        finally:
            outcome.set_result(is_sent)
