"""`subscribe`: follows the results of a running `despd serve` or `despd live` from Python."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import date
from typing import Any, TypeVar, cast

from pydantic import SecretStr, ValidationError

from despd_stream.errors import DespdError
from despd_stream.messages.results import RESULT, Result
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.views.tables.rows import check_type

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
# The API sends a keep-alive every second.
_SILENCE_SECONDS = 15.0

_T = TypeVar("_T")
_IsWanted = Callable[[Any], bool]
# A source gives None once it has connected, and results from then on.
_Source = Generator[Result | None, None, None]


def subscribe(
    url: str,
    *,
    types: str | Collection[str] = "density",
    root: str | None = None,
    expiry: date | str | None = None,
    prefix: str = "despd",
) -> Generator[Result, None, None]:
    """Follow results as they are published, beginning with the newest density of each maturity that has not closed.

    A first connection that fails raises `DespdError`. After a later failure it logs a warning, reconnects, and goes on
    from where it was, as far back as the server still holds. A result may come twice, with the same `id`.

    Args:
        url: The service's Redis, in any form that `redis.url` takes; or the http:// address of a dashboard.
        types: One type of result or several, such as `["density", "alert"]`.
        root: Only the results of this root. Those that belong to no maturity, such as `index`, are then left out.
        expiry: Only the results of this expiry.
        prefix: The service's `redis.prefix`.
    """
    wanted_types = [types] if isinstance(types, str) else list(types)
    for name in wanted_types or [""]:
        check_type(name)
    try:
        wanted = {"root": root and root.upper(), "expiry": expiry and date.fromisoformat(str(expiry))}
    except ValueError:
        raise DespdError(f"the expiry should be a date such as 2025-05-02, not {expiry}") from None
    filters = {name: value for name, value in wanted.items() if value}

    def is_of_maturity(item: object) -> bool:
        return all(getattr(item, name, None) == value for name, value in filters.items())

    if url.lower().startswith(("http://", "https://")):
        source = _from_api(url, wanted_types, {name: str(value) for name, value in filters.items()})
    else:
        source = _from_redis(url, prefix, wanted_types, is_of_maturity)
    next(source)
    return cast(Generator[Result, None, None], source)


def _from_redis(url: str, prefix: str, types: list[str], is_of_maturity: _IsWanted) -> _Source:
    from despd_stream.config.redis import RedisSettings
    from despd_stream.store.redis.connection import connect
    from despd_stream.store.redis.reader import RedisStore

    try:
        settings = RedisSettings(url=SecretStr(url), prefix=prefix)
    except ValidationError:
        raise DespdError(f"{prefix!r} cannot be a prefix of Redis keys") from None
    client = connect(settings, connections=1)
    store, loop, outage = RedisStore(client, settings), asyncio.new_event_loop(), _OutageLog()
    # The client's event loop has a thread of its own, since the caller's may already run one, as in a notebook.
    with ThreadPoolExecutor(1) as thread:

        def run(request: Awaitable[_T]) -> _T:
            return thread.submit(loop.run_until_complete, request).result()

        try:
            # The cursor is read first, so that nothing falls between the present densities and the new ones.
            cursor = run(store.cursor())
            held = run(store.maturities()) if "density" in types else []
            live = sorted((each.root, each.expiry) for each in held if is_of_maturity(each) and not each.closed)
            present = run(store.densities(live))
            yield None
            yield from present
            while True:
                try:
                    updates = run(store.updates(cursor))
                except StoreUnavailableError as error:
                    outage.wait(str(error))
                    continue
                outage.end()
                cursor = updates[-1].cursor if updates else cursor
                yield from (result for _, result in updates if result.type in types and is_of_maturity(result))
        finally:
            with suppress(RuntimeError):  # No thread can be used once the interpreter is exiting.
                run(client.aclose())
                loop.close()


def _from_api(url: str, types: list[str], filters: dict[str, str]) -> _Source:
    import httpx

    def present_densities() -> Iterator[Result]:
        for each in http.get("maturities", params=filters).raise_for_status().json():
            if each["latest"] and each["state"] not in ("settled", "unsettled"):
                answer = http.get(f"maturities/{each['root']}/{each['expiry']}/density")
                yield RESULT.validate_json(answer.raise_for_status().content)

    resume_at: dict[str, str] = {}
    is_started, outage = False, _OutageLog()
    base = url.partition("/api/v1")[0].rstrip("/")
    with httpx.Client(base_url=f"{base}/api/v1/", timeout=_SILENCE_SECONDS) as http:
        while True:
            try:
                with http.stream(
                    "GET", "events", params={"type": ",".join(types), **filters}, headers=resume_at
                ) as stream:
                    for event in _server_sent_events(stream.raise_for_status().iter_lines()):
                        if not is_started:
                            present = list(present_densities()) if "density" in types else []
                            is_started = True
                            yield None
                            yield from present
                        if event.get("event") in types:
                            outage.end()
                            yield RESULT.validate_json(event["data"])
                        if "id" in event:
                            resume_at = {"Last-Event-ID": event["id"]}
                cause = "the stream of events ended"
            except httpx.HTTPStatusError as error:
                cause = f"the answer was HTTP {error.response.status_code}"
            except httpx.HTTPError as error:
                cause = type(error).__name__  # Its text may quote a password in the address.
            if not is_started:
                raise DespdError(f"cannot follow the API at {http.base_url.netloc.decode()}: {cause}")
            outage.wait(cause)


def _server_sent_events(lines: Iterator[str]) -> Iterator[dict[str, str]]:
    """Give each whole event's fields by name. Comments, such as keep-alives, are passed over."""
    fields: dict[str, str] = {}
    for line in lines:
        name, _, value = line.partition(": ")
        if name:
            fields[name] = value
        elif not line and fields:
            yield fields
            fields = {}


class _OutageLog:
    """Logs one warning for each outage, however many attempts it takes to end it."""

    def __init__(self) -> None:
        self._is_on = False

    def wait(self, cause: str) -> None:
        if not self._is_on:
            log.warning("The subscription is cut off, and is trying again: %s.", cause)
        self._is_on = True
        time.sleep(_RETRY_SECONDS)

    def end(self) -> None:
        self._is_on = False
