"""The `[webhook]` section of the configuration."""

import base64
import re
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator

_ENCODED_SECRET = "whsec_"
_OWN_HEADERS = ("content-length", "transfer-encoding", "idempotency-key")


class WebhookSettings(BaseModel):
    """Where alerts are sent."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    url: SecretStr | None = Field(default=None, description="Each alert is posted here as JSON. Never logged.")
    headers: dict[str, SecretStr] = Field(default_factory=dict, description="Sent with each post to `url`.")
    secret: SecretStr | None = Field(default=None, description="Signs each post: base64 after whsec_, else plain text.")
    notify: tuple[SecretStr, ...] = Field(default=(), max_length=16, description="Apprise addresses. Never logged.")
    timeout_seconds: float = Field(default=5.0, gt=0, description="Longest wait for one attempt.")
    retry_hours: float = Field(default=24.0, gt=0, le=1e4, description="An alert is worth delivering for this long.")
    attempts: int | None = Field(default=None, ge=1, description="Give up sooner, after this many attempts.")
    backoff_seconds: float = Field(default=0.5, ge=0, description="Pause after the first failure; it then doubles.")
    queue_size: int = Field(default=10_000, ge=1, description="Alerts that may wait; past this the oldest is dropped.")
    drain_seconds: float = Field(default=5.0, ge=0, description="At exit, the longest wait with no alert delivered.")

    @property
    def is_set(self) -> bool:
        return self.url is not None or bool(self.notify)

    @property
    def signing_key(self) -> bytes | None:
        return _key_of(self.secret) if self.secret else None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if not url:
            return None
        try:
            parts = urlsplit(url.get_secret_value())
            is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ValueError("must be an http:// or https:// address")
        return url

    @field_validator("headers")
    @classmethod
    def _check_headers(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        """Validate the headers, and return them with lower-case names in which dashes replace underscores.

        An underscore stands for a dash because the name of an environment variable cannot hold a dash.
        """
        checked = {}
        for spelling, value in headers.items():
            name, text = spelling.lower().replace("_", "-"), value.get_secret_value().strip()
            if not re.fullmatch(r"[a-z0-9.-]+", name):
                raise ValueError("a header's name should be letters, digits and dashes")
            if name in _OWN_HEADERS:
                raise ValueError(f"{spelling} is set for each alert, and cannot be given")
            if not (text.isascii() and text.isprintable()):
                raise ValueError(f"the value of {spelling} should be one line of ASCII")
            checked[name] = SecretStr(text)
        return checked

    @field_validator("secret")
    @classmethod
    def _check_secret(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret:
            _key_of(secret)
        return secret or None


def _key_of(secret: SecretStr) -> bytes:
    text = secret.get_secret_value()
    if not text.startswith(_ENCODED_SECRET):
        return text.encode()
    try:
        return base64.b64decode(text.removeprefix(_ENCODED_SECRET) + "==")
    except ValueError:
        raise ValueError(f"what follows {_ENCODED_SECRET} should be base64") from None
