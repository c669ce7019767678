"""The `[output]` settings."""

from pydantic import BaseModel, ConfigDict, Field


class OutputSettings(BaseModel):
    """What `replay`, `demo` and `live` write to `--out`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    density_seconds: float = Field(
        default=0.0,
        ge=0,
        le=1e8,
        description="Write one density of each maturity in this time, and that of each alert. 0 writes them all.",
    )
