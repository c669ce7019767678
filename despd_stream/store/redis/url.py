"""Reads the Redis URL, which may name several servers."""

from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from despd_stream.errors import DespdError
from despd_stream.store.redis.internals import url_options
from despd_stream.store.redis.primary import Address

_PORTS = {"": 6379, "cluster": 6379, "sentinel": 26379}
# These would change the shapes of the replies that the service reads.
_IGNORED = ("decode_responses", "legacy_responses")


class RedisUrl(NamedTuple):
    """What a Redis URL says: the servers to ask for the primary, and how to connect."""

    addresses: list[Address]
    """Empty for a Unix socket."""
    service: str | None
    """The name by which sentinels know the primary."""
    options: dict[str, Any]
    """For the library's connections."""


def read_url(text: str) -> RedisUrl:
    try:
        return _read(text)
    except (ValueError, TypeError, KeyError):
        # The library's own message may quote a part of the password.
        raise unreadable() from None


def unreadable() -> DespdError:
    return DespdError(
        "the Redis URL cannot be read: expected redis://[USER:PASSWORD@]HOST:PORT[,HOST:PORT...][/DB] or "
        "redis+sentinel://HOST:PORT[,HOST:PORT...]/NAME[/DB], rediss in place of redis for TLS, "
        "and special characters of the password percent-encoded"
    )


def _read(text: str) -> RedisUrl:
    scheme, _, rest = text.partition("://")
    scheme, _, kind = scheme.lower().partition("+")
    end = min((index for mark in "/?#" if (index := rest.find(mark)) >= 0), default=len(rest))
    (user, at, hosts), (path, mark, query) = rest[:end].rpartition("@"), rest[end:].partition("?")
    # A bare / ? or # in the password would make a part of it the address, which errors go on to quote.
    if "@" in rest and not at:
        raise ValueError
    service = None
    if kind == "sentinel":
        service, _, database = path.removeprefix("/").partition("/")
        path = f"/{database}"
    options = url_options(f"{scheme}://{user}{at}{path}{mark}{query}")
    for name in _IGNORED:
        options.pop(name, None)
    if str(options.get("protocol")) == "3":
        # Left to itself the library speaks version 3 too, but gives its replies in the shapes of version 2.
        del options["protocol"]
    default = options.pop("host", "localhost"), int(options.pop("port", _PORTS[kind]))
    parts = [] if scheme == "unix" else [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
    addresses = [(unquote(part.hostname or default[0]), part.port or default[1]) for part in parts]
    return RedisUrl(addresses, unquote(service) if service else None, options)
