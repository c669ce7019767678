"""The Redis client, and the names of the keys."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import RedisError

from despd_stream.errors import DespdError
from despd_stream.service.redis.settings import RedisSettings
from despd_stream.service.tls import load_tls
from despd_stream.views.web.view import ViewUnavailableError

_TIMEOUT_SECONDS = 5


def connect(settings: RedisSettings, connections: int) -> Redis:
    """A client that connects when first used, and never sends a command twice."""
    if settings.url is None:
        raise DespdError("no Redis server is named: give --redis URL or set DESPD_REDIS")
    url = settings.url.get_secret_value()
    options: dict[str, Any] = {
        "password": settings.password and settings.password.get_secret_value(),
        "socket_timeout": _TIMEOUT_SECONDS,
        "socket_connect_timeout": _TIMEOUT_SECONDS,
        **_tls_options(settings, url),
    }
    try:
        # A bare / ? or # in the password would make a part of it the address, which errors go on to quote.
        if "@" in url and "@" not in urlsplit(url).netloc:
            raise ValueError
        pool = BlockingConnectionPool.from_url(url, max_connections=connections, timeout=_TIMEOUT_SECONDS, **options)
        pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError):
        # The library's own message may quote a part of the password.
        raise DespdError(
            "the Redis URL cannot be read: expected redis://[USER:PASSWORD@]HOST:PORT[/DB], or rediss:// for TLS, "
            "with special characters of the password percent-encoded"
        ) from None
    return Redis.from_pool(pool)


@contextmanager
def unavailable_on_failure() -> Iterator[None]:
    task = asyncio.current_task()
    cancellations = task.cancelling() if task else 0
    try:
        yield
    except (RedisError, OSError) as error:
        raise ViewUnavailableError(f"Redis failed: {error}") from error
    finally:
        # The client sends under `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
        if task and task.cancelling() > cancellations:
            raise asyncio.CancelledError


def key_prefix(settings: RedisSettings) -> str:
    """The braces are a hash tag, which keeps all the keys of one script on one shard."""
    return f"{{{settings.prefix}}}:"


def _tls_options(settings: RedisSettings, url: str) -> dict[str, str]:
    files = {"ssl_ca_certs": settings.ca_file, "ssl_certfile": settings.cert_file, "ssl_keyfile": settings.key_file}
    given = {name: str(path) for name, path in files.items() if path}
    if given and not url.startswith("rediss://"):
        raise DespdError("Redis certificate files need a rediss:// URL")
    if given:
        # The library would first read them when it connects, and the failure would look like an outage.
        load_tls(settings.ca_file, settings.cert_file, settings.key_file)
    return given
