"""The `[state]` settings."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, field_validator


class StateSettings(BaseModel):
    """Where and how often `despd live` saves what it needs after a restart."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    folder: Path | None = Field(default=None, description="As --state. By default a folder under XDG_STATE_HOME.")
    checkpoint_seconds: float = Field(
        default=10.0, gt=0, le=3600, description="Time between checkpoints. Alerts and anchors are saved at once."
    )

    @field_validator("folder")
    @classmethod
    def _expand_home(cls, folder: Path | None) -> Path | None:
        return folder and folder.expanduser()
