"""Tokens for OAUTHBEARER: from an OAuth 2 server by client credentials, or from a file that is kept fresh."""

import asyncio
import base64
import re
import ssl
import time
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

import msgspec
from aiokafka.abc import AbstractTokenProvider

from despd_stream.config.kafka import KafkaSettings

_TIMEOUT_SECONDS = 5
_RETRY_SECONDS = 2
# Shares of a token's life. After the first it is renewed. If that fails, it is still used up to the second.
_FRESH_SHARE = 0.5
_SAFE_SHARE = 0.95


class TokenError(OSError):
    """No token can be had. It is an OSError, so that aiokafka treats it as a failed connection and tries again."""


class _Grant(msgspec.Struct):
    """The token server's reply."""

    access_token: str
    expires_in: float = 60


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gives aiokafka a token for each new connection, and renews the token in the background before it expires."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._token = self._failure = ""
        self._renew_at = self._expires_at = 0.0
        self._renewal: asyncio.Task[None] | None = None

    def extensions(self) -> dict[str, str]:
        return dict(extension.split("=", 1) for extension in self._settings.token_extensions)

    async def token(self) -> str:
        """Return a token that has not expired, from the file or the token server. Raise TokenError if there is none."""
        if path := self._settings.token_file:
            try:
                return _checked(path.read_text().strip())
            except (OSError, ValueError) as error:
                raise TokenError(f"no token in {path}: {error}") from None
        if time.monotonic() >= self._renew_at and (self._renewal is None or self._renewal.done()):
            self._renewal = asyncio.create_task(self._renew())
        if time.monotonic() >= self._expires_at and self._renewal:
            await asyncio.wait([self._renewal])
        if time.monotonic() >= self._expires_at:
            raise TokenError(f"no token from {self._settings.token_url}: {self._failure or 'it has expired'}")
        return self._token

    async def _renew(self) -> None:
        asked = time.monotonic()
        try:
            grant = await asyncio.to_thread(self._request)
            self._token, self._failure = _checked(grant.access_token), ""
        except (OSError, HTTPException, ValueError, msgspec.DecodeError) as error:
            self._failure, self._renew_at = str(error), time.monotonic() + _RETRY_SECONDS
        else:
            self._renew_at = asked + grant.expires_in * _FRESH_SHARE
            self._expires_at = asked + grant.expires_in * _SAFE_SHARE

    def _request(self) -> _Grant:
        """Ask the token server for a token, by OAuth 2's client credentials grant. This blocks."""
        settings = self._settings
        assert settings.token_url and settings.username and settings.password
        form = {"grant_type": "client_credentials"} | ({"scope": settings.token_scope} if settings.token_scope else {})
        request = Request(settings.token_url, urlencode(form).encode(), {"Accept": "application/json"})
        credentials = f"{quote_plus(settings.username)}:{quote_plus(settings.password.get_secret_value())}"
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(credentials.encode()).decode()}")
        # The brokers may have a private authority while the token server has a public one, or the same.
        authorities = ssl.create_default_context()
        if settings.ca_file:
            authorities.load_verify_locations(settings.ca_file)
        try:
            with urlopen(request, timeout=_TIMEOUT_SECONDS, context=authorities) as response:
                return msgspec.json.decode(response.read(), type=_Grant, strict=False)
        except HTTPError as error:
            code = re.search(rb'"error"\s*:\s*"(\w{1,40})"', error.read(1000))
            raise TokenError(f"HTTP {error.code} {code[1].decode() if code else error.reason}") from None


def _checked(token: str) -> str:
    if not re.fullmatch(r"[!-~]+", token):
        raise ValueError("expected one word of ASCII")
    return token
