"""The settings of the dashboard and the HTTP API."""

from pydantic import BaseModel, ConfigDict, Field


class WebSettings(BaseModel):
    """Where the dashboard and the HTTP API listen. They ask for no password, hence loopback by default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    host: str = Field(default="127.0.0.1", min_length=1, description="Address to listen on.")
    port: int = Field(default=8000, ge=0, le=65535, description="Port to listen on; 0 takes any free one.")
    label: str = Field(default="", max_length=24, description="Shown in the dashboard's header, such as Staging.")
    stale_seconds: float = Field(
        default=120, gt=0, description="A maturity with no new result for this long is shown as stale."
    )
    max_streams: int = Field(default=100, ge=1, description="Dashboards and event streams open at once.")
