"""The parameters that the HTTP API accepts. An unknown one is refused: a misspelt bound must not pass for no bound."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, field_validator, model_validator
from starlette.exceptions import HTTPException
from starlette.requests import Request

from despd_stream.messages.results import Result

MOST_ALERTS = 1000

_RESULT_TYPES = sorted(model.model_fields["type"].default for model in get_args(Result))
_Root = Annotated[str, StringConstraints(to_upper=True)]
# A plus sign that was not escaped arrives as a space.
_SPACE_FOR_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")
_YEARS = range(1900, 2200)


class Query(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class MaturityQuery(Query):
    root: _Root
    expiry: date


class DensityQuery(MaturityQuery):
    at: datetime | time | None = None

    @field_validator("at", mode="plain")
    @classmethod
    def _read_time(cls, text: str) -> datetime | time:
        text = _SPACE_FOR_PLUS.sub(r"\1+\2", text.strip())
        try:
            if re.match(r"\d\d?:", text):
                return time.fromisoformat(text if text[2] == ":" else f"0{text}")
            moment = datetime.fromisoformat(text if ":" in text else f"{date.fromisoformat(text)}T{time.max}")
            if moment.year in _YEARS:
                return moment
        except (ValueError, IndexError):
            pass
        raise ValueError("give a time such as 10:30, 2025-05-02T10:30 or 2025-05-02T14:30:00Z, or a date")

    def instant(self, newest: datetime) -> datetime | None:
        """What `at` leaves out is taken from the time of the newest density, given in the venue's zone."""
        at = datetime.combine(newest.date(), self.at) if isinstance(self.at, time) else self.at
        return at.replace(tzinfo=newest.tzinfo) if at and at.tzinfo is None else at


class ProbabilityQuery(DensityQuery):
    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("give above, below or both")
        if self.above is not None and self.below is not None and self.above > self.below:
            raise ValueError(f"no level is both above {self.above:g} and below {self.below:g}")
        return self


class MaturityFilter(Query):
    root: _Root | None = None
    expiry: date | None = None

    def accepts(self, item: object) -> bool:
        return self.root in (None, getattr(item, "root", None)) and self.expiry in (None, getattr(item, "expiry", None))


class AlertsQuery(MaturityFilter):
    limit: int = Field(default=100, ge=1, le=MOST_ALERTS)


class EventsQuery(MaturityFilter):
    type: list[str] = _RESULT_TYPES

    @field_validator("type", mode="before")
    @classmethod
    def _split_types(cls, text: str) -> list[str]:
        types = text.split(",")
        if not set(types) <= set(_RESULT_TYPES):
            raise ValueError(f"choose from {', '.join(_RESULT_TYPES)}")
        return types

    def accepts(self, item: object) -> bool:
        return getattr(item, "type", None) in self.type and super().accepts(item)


_Query = TypeVar("_Query", bound=Query)


def parse(model: type[_Query], request: Request) -> _Query:
    """Read a request's path and query parameters, or answer 400 with the cause."""
    parameters: dict[str, Any] = {name: ",".join(request.query_params.getlist(name)) for name in request.query_params}
    try:
        return model.model_validate(parameters | request.path_params)
    except ValidationError as error:
        causes = (": ".join([*map(str, e["loc"]), e["msg"].removeprefix("Value error, ")]) for e in error.errors())
        raise HTTPException(400, "; ".join(causes)) from None
