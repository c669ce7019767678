"""The fields and options that all results share."""

from datetime import date
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field


class Model(BaseModel):
    """The settings of every result and of its parts."""

    # Unknown fields are ignored, so that a reader keeps working when a later release adds some.
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, populate_by_name=True, serialize_by_alias=True, defer_build=True
    )


def omitted_if(default: object, description: str) -> Any:
    """Return a field that is left out of the JSON while it has its default."""
    return Field(default=default, description=description, exclude_if=lambda value: value == default)


class BaseResult(Model):
    """The fields that every result has."""

    v: Literal[1] = Field(default=1, description="Format version.")
    id: str = Field(description="Stable: a repeat of a result has the same id.")
    as_of: AwareDatetime


class MaturityResult(BaseResult):
    """A result that concerns one maturity."""

    root: str
    expiry: date
