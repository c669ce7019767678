"""The two ways in which `despd live poll` fetches a chain: from a URL, or from the output of a command."""

import asyncio
import os
import re
import signal
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Protocol
from urllib.parse import parse_qsl

import httpx

from despd_stream.sources.live.connections import LOOPBACK, split_url
from despd_stream.sources.live.source import CutOffError, RefusedError
from despd_stream.text import retry_after_seconds

MOST_BYTES = 128_000_000
KEY_REFUSED_STATUS = 77
"""The exit status by which a command says that its key was refused. It is EX_NOPERM of `sysexits.h`."""

_LASTING_EXIT_STATUSES = (KEY_REFUSED_STATUS, 126, 127)
_LONGEST_RETRY_AFTER_SECONDS = 24 * 3600
_KEPT_ERROR_BYTES = 8192
_SHORTEST_SECRET = 6
_SECRET_NAME = "key|token|secret|passw|auth|signature"
_LOOKS_SECRET = re.compile(
    rf"""(?ix) ( bearer\ + | (?:{_SECRET_NAME})\w*["']?\ *= \ *["']? ) [^\s&"'),]+  |  \b(?=[a-z]*\d)[a-z\d]{{20,}}"""
)


class LastingFetchError(CutOffError):
    """A fetch failed in a way that another attempt is unlikely to mend, as when the key is refused."""


class Fetcher(Protocol):
    """Fetches one reply at a time."""

    name: str
    secrets: list[str]
    """Texts that must not appear in a message."""

    async def fetch(self) -> bytes:
        """Return the next reply, or raise CutOffError with the cause."""


def without_secrets(text: str, secrets: Iterable[str]) -> str:
    """Blank out the known secrets and whatever else looks like a key, since a server's error may quote the request."""
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "…") if len(secret) >= _SHORTEST_SECRET else text
    return "".join(filter(str.isprintable, _LOOKS_SECRET.sub(r"\1…", text)))


class UrlFetcher:
    """Sends a GET request. It follows no redirect, because that would take the headers to another address."""

    def __init__(self, url: str, headers: Sequence[str]) -> None:
        address = split_url(url, ("http", "https"), "--url", "https://broker.example/chain?symbol=SPX")
        self.name = address.netloc.rpartition("@")[2]
        self._url = address.geturl()
        self._is_local = address.hostname in LOOPBACK
        self._headers = [_split_header(header) for header in headers]
        self._tls = httpx.create_ssl_context()
        values = [value for name, value in self._headers if name.lower() not in ("accept", "content-type")]
        parameters = [value for name, value in parse_qsl(address.query) if re.search(_SECRET_NAME, name.lower())]
        self.secrets = [*values, *(value.rpartition(" ")[2] for value in values), *parameters, address.password or ""]

    async def fetch(self) -> bytes:
        # The supervisor limits the time of a whole reply, so the client needs no limits of its own.
        client = httpx.AsyncClient(timeout=None, verify=self._tls, trust_env=not self._is_local)
        try:
            async with client, client.stream("GET", self._url, headers=self._headers) as response:
                _require_success(response)
                reply = bytearray()
                async for piece in response.aiter_bytes():
                    _append(reply, piece)
                return bytes(reply)
        except httpx.InvalidURL:
            raise RefusedError("--url is not a valid address") from None
        except httpx.HTTPError as error:
            raise CutOffError(f"the request failed ({str(error) or type(error).__name__})") from None


class CommandFetcher:
    """Runs a command in the shell, and takes its standard output for the reply."""

    name = "the command"

    def __init__(self, command: str) -> None:
        if not command.strip():
            raise RefusedError("--command is empty")
        self._command = command
        variables = [value for name, value in os.environ.items() if re.search(_SECRET_NAME, name.lower())]
        self.secrets = [*variables, *re.findall(r"(?<![\w./-])(?=[\w-]*\d)[\w-]{12,}(?![\w./-])", command)]

    async def fetch(self) -> bytes:
        pipe = asyncio.subprocess.PIPE
        # In a session of its own, the command can be killed together with all that it has started.
        starting = asyncio.create_task(
            asyncio.create_subprocess_shell(
                self._command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe, start_new_session=True
            )
        )
        try:
            # If asyncio itself were cancelled while it starts the shell, it would kill only the shell.
            process = await asyncio.shield(starting)
        except asyncio.CancelledError:
            await _kill_with_children(await starting)
            raise
        assert process.stdout and process.stderr
        reading_errors = asyncio.create_task(_last_bytes(process.stderr))
        try:
            reply = bytearray()
            while piece := await process.stdout.read(1 << 20):
                _append(reply, piece)
            errors = (await reading_errors).decode(errors="replace")
            status = await process.wait()
        except BaseException:
            reading_errors.cancel()
            await _kill_with_children(process)
            raise
        if status:
            raise _failure_of_command(status, errors)
        return bytes(reply)


async def _kill_with_children(process: asyncio.subprocess.Process) -> None:
    """Kill a command's process group, and give its pipes a second to close."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    await asyncio.sleep(0)  # A cancelled reader has to leave its pipe before another may read it.
    with suppress(TimeoutError):
        await asyncio.wait_for(process.communicate(), 1)


def _split_header(header: str) -> tuple[str, str]:
    name, colon, value = (part.strip() for part in header.partition(":"))
    if not (colon and re.fullmatch(r"[\w-]+", name, re.ASCII) and value.isascii() and value.isprintable()):
        raise RefusedError("write --header as NAME:VALUE in plain ASCII, such as 'Authorization: Bearer KEY'")
    return name, value


def _require_success(response: httpx.Response) -> None:
    status = response.status_code
    if status in (401, 403):
        raise LastingFetchError(f"the key was refused (HTTP {status}); check --header and --url")
    if status == 404:
        raise LastingFetchError("the address was not found (HTTP 404); check --url")
    if response.has_redirect_location:
        raise LastingFetchError(f"the reply is a redirect (HTTP {status}); give --url the address that it leads to")
    if not response.is_success:
        raise _with_pause(f"the reply was HTTP {status}", response.headers.get("Retry-After", ""))


def _failure_of_command(status: int, errors: str) -> CutOffError:
    """Describe a failed command by the last line of its standard error, and honour a `Retry-After` line there."""
    lines = [line.strip() for line in errors.splitlines() if line.strip()]
    reason = f"it exited with status {status}" + (f" ({lines[-1]})" if lines else "")
    if status in _LASTING_EXIT_STATUSES:
        return LastingFetchError(reason)
    asked = re.search(r"(?im)retry-after:(.*)$", errors)
    return _with_pause(reason, asked[1] if asked else "")


def _with_pause(reason: str, retry_after: str) -> CutOffError:
    seconds = min(retry_after_seconds(retry_after), _LONGEST_RETRY_AFTER_SECONDS)
    return CutOffError(f"{reason}, and asks for a pause of {seconds:.0f} s" if seconds else reason, seconds)


def _append(reply: bytearray, piece: bytes) -> None:
    reply += piece
    if len(reply) > MOST_BYTES:
        raise CutOffError(f"the reply is larger than {MOST_BYTES / 1e6:g} MB")


async def _last_bytes(stream: asyncio.StreamReader) -> bytes:
    kept = b""
    while piece := await stream.read(_KEPT_ERROR_BYTES):
        kept = (kept + piece)[-_KEPT_ERROR_BYTES:]
    return kept
