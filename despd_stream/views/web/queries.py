"""The parameters that the HTTP API accepts. An unknown one is refused: a misspelt bound must not pass for no bound."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    field_validator,
    model_validator,
)
from starlette.exceptions import HTTPException
from starlette.requests import Request

from despd_stream.measures.names import parse_measure
from despd_stream.messages.results import Result

MOST_ALERTS = 1000

_RESULT_TYPES = sorted(model.model_fields["type"].default for model in get_args(Result))
_Root = Annotated[str, StringConstraints(to_upper=True)]
# A plus sign that was not escaped arrives as a space.
_SPACE_FOR_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")
_YEARS = range(1900, 2200)
_MOST_MEASURES = 50
# Commas separate the names of measures, except between the brackets of one such as between(1,2).
_BETWEEN_NAMES = re.compile(r",(?![^(]*\))")


class Query(BaseModel):
    """A request with no parameters, and the base of all others."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class MaturityQuery(Query):
    """Names one maturity."""

    root: _Root
    expiry: date


class DensityQuery(MaturityQuery):
    """Names a maturity's newest density, or the one `at` an earlier time."""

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
        """Return `at` as an instant. A missing date or zone is that of `newest`, which is on the venue's clock."""
        at = datetime.combine(newest.date(), self.at) if isinstance(self.at, time) else self.at
        return at.replace(tzinfo=newest.tzinfo) if at and at.tzinfo is None else at


class _RangeQuery(Query):
    """Asks for the probability of a range of levels, which may be open on one side."""

    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("give the level in the parameter above, the parameter below or both")
        if self.above is not None and self.below is not None and self.above > self.below:
            raise ValueError(f"no level is both above {self.above:g} and below {self.below:g}")
        return self


class _NamesQuery(Query):
    """Asks for measures by name. With none, the answer has those that are published."""

    name: list[str] = []

    @field_validator("name", mode="before")
    @classmethod
    def _read_names(cls, text: str) -> list[str]:
        names = [parse_measure(name.strip()).name for name in _BETWEEN_NAMES.split(text)]
        if len(names) > _MOST_MEASURES:
            raise ValueError(f"ask for at most {_MOST_MEASURES} measures at once")
        return names


class ProbabilityQuery(_RangeQuery, DensityQuery):
    """Asks for the probability that a maturity settles in a range."""


class MeasuresQuery(_NamesQuery, DensityQuery):
    """Asks for measures of a maturity's density."""


class SeriesQuery(MaturityQuery):
    """Asks for one measure of all the densities that are kept of a maturity."""

    name: Annotated[str, AfterValidator(lambda name: parse_measure(name).name)]


class SurfaceQuery(Query):
    """Names the surface of one underlying."""

    underlying: _Root


class HorizonQuery(SurfaceQuery):
    """Names a density on a surface. The surface reads the horizon, since its refusal gives the range too."""

    horizon: str = ""

    @field_validator("horizon")
    @classmethod
    def _restore_plus(cls, text: str) -> str:
        return _SPACE_FOR_PLUS.sub(r"\1+\2", text.strip())


class HorizonProbabilityQuery(_RangeQuery, HorizonQuery):
    """Asks for the probability that an underlying is in a range at a horizon."""


class HorizonMeasuresQuery(_NamesQuery, HorizonQuery):
    """Asks for measures of the density at a horizon."""


class MaturityFilter(Query):
    """Narrows a list to a root, an expiry or both."""

    root: _Root | None = None
    expiry: date | None = None

    def accepts(self, item: object) -> bool:
        return self.root in (None, getattr(item, "root", None)) and self.expiry in (None, getattr(item, "expiry", None))


class AlertsQuery(MaturityFilter):
    """Asks for the newest alerts."""

    limit: int = Field(default=100, ge=1, le=MOST_ALERTS)


class EventsQuery(MaturityFilter):
    """Chooses the results of an event stream."""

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
