"""The Redis client, and the names of the keys."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from redis.asyncio import ConnectionPool, Redis, SSLConnection
from redis.exceptions import RedisError

from despd_stream.config.redis import RedisSettings
from despd_stream.config.tls import load_tls
from despd_stream.errors import DespdError
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.redis.internals import make_pool
from despd_stream.store.redis.primary import Address, PrimaryFinder
from despd_stream.store.redis.url import read_url, unreadable

_TIMEOUT_SECONDS = 5


def connect(settings: RedisSettings, connections: int) -> Redis:
    """Return a client that connects when first used, follows the primary, and never sends a command twice."""
    if settings.url is None:
        raise DespdError("no Redis server is named: give --redis URL or set DESPD_REDIS")
    url = read_url(settings.url.get_secret_value())
    uses_tls = url.options.get("connection_class") is SSLConnection
    options: dict[str, Any] = {
        "password": settings.password and settings.password.get_secret_value(),
        "socket_timeout": _TIMEOUT_SECONDS,
        "socket_connect_timeout": _TIMEOUT_SECONDS,
        **_tls_options(settings, uses_tls),
        **url.options,
    }
    defaults = {"max_connections": connections, "timeout": _TIMEOUT_SECONDS}
    pool_options: dict[str, Any] = {name: options.pop(name, default) for name, default in defaults.items()}
    asking: dict[str, Any] = options | {"db": 0, "decode_responses": True}
    if settings.sentinel_password:
        asking |= {"username": None, "password": settings.sentinel_password.get_secret_value()}

    def dial(address: Address, **changes: Any) -> Redis:
        return Redis.from_pool(ConnectionPool(host=address[0], port=address[1], **asking | changes))

    finder = PrimaryFinder(url.addresses, url.service, key_prefix(settings), dial) if url.addresses else None
    try:
        pool = make_pool(finder, pool_options | options)
    except (ValueError, TypeError, RedisError):
        raise unreadable() from None
    return Redis.from_pool(pool)


@contextmanager
def unavailable_on_failure() -> Iterator[None]:
    """Turn any failure of Redis within the block into a `StoreUnavailableError`."""
    task = asyncio.current_task()
    cancellations = task.cancelling() if task else 0
    try:
        yield
    except (RedisError, OSError) as error:
        raise StoreUnavailableError(f"Redis failed: {error}") from error
    finally:
        # The client sends under `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
        if task and task.cancelling() > cancellations:
            raise asyncio.CancelledError


def key_prefix(settings: RedisSettings) -> str:
    """Return the start of every key. Its braces are a hash tag, which keeps all the keys on one shard."""
    return f"{{{settings.prefix}}}:"


def _tls_options(settings: RedisSettings, uses_tls: bool) -> dict[str, str]:
    files = {"ssl_ca_certs": settings.ca_file, "ssl_certfile": settings.cert_file, "ssl_keyfile": settings.key_file}
    given = {name: str(path) for name, path in files.items() if path}
    if given and not uses_tls:
        raise DespdError("Redis certificate files need a rediss:// URL")
    if given:
        # The library would first read them when it connects, and the failure would look like an outage.
        load_tls(settings.ca_file, settings.cert_file, settings.key_file)
    return given
