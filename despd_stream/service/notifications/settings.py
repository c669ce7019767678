"""The `[webhook]` section of the configuration."""

from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator


class WebhookSettings(BaseModel):
    """Where alerts are posted."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    url: SecretStr | None = Field(default=None, description="Each alert is posted here as JSON. Never logged.")
    timeout_seconds: float = Field(default=5.0, gt=0, description="Longest wait for one attempt.")
    attempts: int = Field(default=5, ge=1, le=100, description="Attempts for one alert.")
    backoff_seconds: float = Field(default=0.5, ge=0, description="Pause after the first failure; it then doubles.")
    queue_size: int = Field(default=10_000, ge=1, description="Alerts that may wait; past this the oldest is dropped.")
    drain_seconds: float = Field(default=5.0, ge=0, description="Longest wait for queued alerts at exit.")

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
