"""The plain webhook: an alert's JSON, posted to an HTTP endpoint."""

import base64
import hmac
import logging
import time
from contextlib import suppress
from http import HTTPStatus
from ipaddress import ip_address, ip_network
from urllib.parse import SplitResult, urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx

from despd_stream.config.webhook import WebhookSettings
from despd_stream.errors import DespdError
from despd_stream.messages.results import AlertResult
from despd_stream.notify.delivery import DeliveryFailure
from despd_stream.text import retry_after_seconds

# These refuse the alert itself, which must not hold up those behind it. Any other answer is about the receiver or
# the way to it, as a 404 during a deployment or a 401 after a change of password, and someone can put that right.
_FINAL = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.CONFLICT,
    HTTPStatus.GONE,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)


class Webhook:
    """Posts alerts to one URL. An attempt that timed out may have arrived, so each carries an `Idempotency-Key`."""

    name = "webhook"

    def __init__(self, url: str, settings: WebhookSettings) -> None:
        parts = urlsplit(url)
        self.address = f"webhook {parts.scheme}://{_host_and_port(parts)}"
        self._url, self._key = url, settings.signing_key
        # httpx logs every request's URL, and the URL of a webhook is usually its password.
        logging.getLogger("httpx").setLevel(logging.WARNING)
        try:
            transport = httpx.AsyncHTTPTransport(proxy=_proxy(parts))
        except (ValueError, ImportError, httpx.InvalidURL):
            raise DespdError(f"{self.address}: the proxy in the environment should be http://HOST:PORT") from None
        except OSError as error:
            raise DespdError(f"{self.address}: cannot load the certificates of SSL_CERT_FILE: {error}") from None
        headers = {name: value.get_secret_value() for name, value in settings.headers.items()}
        self._client = httpx.AsyncClient(
            transport=transport, timeout=None, headers={"content-type": "application/json"} | headers
        )

    async def attempt(self, alert: AlertResult) -> DeliveryFailure | None:
        body = alert.model_dump_json()
        headers = {"Idempotency-Key": alert.id} | self._signature(alert.id, body)
        # The answer's body is not read, as it could be of any length.
        async with self._client.stream("POST", self._url, content=body, headers=headers) as response:
            if response.is_success:
                return None
            return DeliveryFailure(
                f"HTTP {response.status_code}",
                response.status_code in _FINAL,
                retry_after_seconds(response.headers.get("Retry-After", "")),
            )

    async def aclose(self) -> None:
        await self._client.aclose()

    def _signature(self, identity: str, body: str) -> dict[str, str]:
        if self._key is None:
            return {}
        now = str(int(time.time()))
        digest = hmac.digest(self._key, f"{identity}.{now}.{body}".encode(), "sha256")
        signature = f"v1,{base64.b64encode(digest).decode()}"
        return {"Webhook-Id": identity, "Webhook-Timestamp": now, "Webhook-Signature": signature}


def _host_and_port(parts: SplitResult) -> str:
    return parts.netloc.rpartition("@")[2]


def _proxy(parts: SplitResult) -> str | None:
    """Return the proxy that the environment sets for a URL, or None, following curl's rules.

    httpx's own choice is not used, because it ignores address ranges in NO_PROXY and fails on an IPv6 range.
    """
    proxies = getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or proxy_bypass(_host_and_port(parts)):
        return None
    for exempt in proxies.get("no", "").replace(",", " ").split():
        with suppress(ValueError):
            if exempt == "*" or ip_address(parts.hostname or "") in ip_network(exempt, strict=False):
                return None
    return proxy if "://" in proxy else f"http://{proxy}"
