"""The settings of one option root."""

from datetime import time
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator


class ProductSettings(BaseModel):
    """Adds a root to the product table, or changes a built-in one. What is left out keeps its built-in value."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    underlying: str | None = Field(default=None, description="The index that the options settle on.")
    settlement: Literal["AM", "PM"] | None = Field(
        default=None, description="AM stops trading on the session before expiry; PM on the day of expiry."
    )
    settlement_time: time | None = Field(
        default=None, description="New York time of settlement. By default 09:30 for AM and 16:00 for PM."
    )
    last_trading_time: time | None = Field(
        default=None, description="New York time at which trading stops. By default 17:00 for AM and 16:00 for PM."
    )
    tick: float | None = Field(default=None, gt=0, description="The smallest price step.")

    @field_validator("settlement", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.strip().upper() if isinstance(value, str) else value
