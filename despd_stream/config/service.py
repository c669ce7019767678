"""The `[service]` settings."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ServiceSettings(BaseModel):
    """How the `despd serve` process logs and stops."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    log_level: Literal["debug", "info", "warning", "error"] = Field(default="info", description="Least level logged.")
    shutdown_seconds: float = Field(default=15, ge=2, description="The service exits within this long of SIGTERM.")
