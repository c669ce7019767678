"""All that relies on redis-py beyond its documented interface. `tests/store/redis/test_internals.py` guards it.

The library has no way to point a pool at another server, so its connection class is extended here. Its own Sentinel
and Cluster clients do not replace this. They must be told which kind of Redis they face, which our URLs need not say.
And after a planned failover the Sentinel client goes on writing to the old primary until that is demoted.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from redis.asyncio import BlockingConnectionPool, Connection, SSLConnection
from redis.asyncio.connection import parse_url
from redis.exceptions import AskError, ClusterDownError, ConnectionError, ReadOnlyError, TimeoutError

from despd_stream.store.redis.primary import Location, PrimaryFinder, spell


def url_options(url: str) -> dict[str, Any]:
    """Return the connection options that the library reads from a URL. `connection_class` tells of TLS."""
    return dict(parse_url(url))


def make_pool(finder: PrimaryFinder | None, options: dict[str, Any]) -> BlockingConnectionPool:
    """Make a pool whose connections go to the server that `finder` names, or with None to that of the options.

    Options that the library cannot use raise here, and not at the first command, where they would look like an outage.
    """
    if finder:
        uses_tls = options.get("connection_class") is SSLConnection
        options = options | {
            "connection_class": _TlsPrimaryConnection if uses_tls else _PrimaryConnection,
            "finder": finder,
        }
    pool = _PrimaryPool(**options)
    pool.make_connection()  # type: ignore[no-untyped-call]
    return pool


class _PrimaryConnection(Connection):
    """A connection to whichever server is the primary when it is taken from the pool."""

    def __init__(self, *, finder: PrimaryFinder, **options: Any) -> None:
        super().__init__(**options)
        self._finder = finder
        self._location: Location | None = None

    async def connect(self) -> None:
        if (location := await self._finder.find()) != self._location:
            await self.disconnect(nowait=True)
            self._location, (self.host, self.port) = location, location.address
        with self._searching_after_failure():
            await super().connect()  # type: ignore[no-untyped-call]

    async def send_packed_command(self, *arguments: Any, **options: Any) -> None:
        with self._searching_after_failure():
            await super().send_packed_command(*arguments, **options)

    async def read_response(self, *arguments: Any, **options: Any) -> Any:
        with self._searching_after_failure():
            try:
                return await super().read_response(*arguments, **options)
            except (ReadOnlyError, AskError, ClusterDownError) as error:
                await self.disconnect(nowait=True)
                raise ConnectionError(f"it is not the primary of these keys now ({error})") from None

    @contextmanager
    def _searching_after_failure(self) -> Iterator[None]:
        """If the connection fails within the block, request a new search for the primary.

        The address of the server is added to the error.
        """
        try:
            yield
        except (ConnectionError, TimeoutError) as error:
            self._finder.note_failure()
            if (address := spell((self.host, self.port))) not in str(error):
                error.args = (f"{address}: {error}",)
            raise


class _TlsPrimaryConnection(_PrimaryConnection, SSLConnection):
    """The same connection over TLS."""


class _PrimaryPool(BlockingConnectionPool):
    """A pool that also stops the search for the primary when it is closed."""

    async def disconnect(self, inuse_connections: bool = True) -> None:
        if finder := self.connection_kwargs.get("finder"):
            finder.close()
        await super().disconnect(inuse_connections)
