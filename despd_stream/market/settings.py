"""The settings of one option root."""

from datetime import date, time
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator

from despd_stream.market.venues import find_venue


class ProductSettings(BaseModel):
    """Adds a root to the product table, or changes a built-in one. What is left out keeps its built-in value."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    venue: str | None = Field(
        default=None,
        description="A built-in venue such as us, deribit or nse, or an exchange-calendars code such as XLON.",
    )
    exercise: Literal["european", "american"] | None = None
    premium: Literal["cash", "coin"] | None = Field(
        default=None, description="coin for inverse options, whose premiums are fractions of the underlying."
    )
    underlying: str | None = Field(default=None, description="The index that the options settle on.")
    settlement: Literal["AM", "PM"] | None = Field(
        default=None, description="AM stops trading on the session before expiry; PM on the day of expiry."
    )
    settlement_time: time | None = Field(
        default=None, description="The venue's time of settlement. By default its opening for AM and its close for PM."
    )
    last_trading_time: time | None = Field(
        default=None, description="The venue's time at which trading stops. By default the end of that session."
    )
    settles_at: dict[date, AwareDatetime] | None = Field(
        default=None, description="The exact time, with its offset, at which each of these expiries settles."
    )
    tick: float | None = Field(default=None, gt=0, description="The smallest price step.")

    @field_validator("settlement", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.strip().upper() if isinstance(value, str) else value

    @field_validator("exercise", "premium", mode="before")
    @classmethod
    def _lower_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("venue")
    @classmethod
    def _known_venue(cls, name: str | None) -> str | None:
        return None if name is None else find_venue(name).name
