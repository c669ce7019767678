"""The parameters that the HTTP API accepts. An unknown one is refused: a misspelt bound must not pass for no bound."""

from datetime import date
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, field_validator, model_validator
from starlette.exceptions import HTTPException
from starlette.requests import Request

from despd_stream.messages.results import Result

MOST_ALERTS = 1000

_RESULT_TYPES = sorted(model.model_fields["type"].default for model in get_args(Result))
_Root = Annotated[str, StringConstraints(to_upper=True)]


class Query(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class MaturityQuery(Query):
    root: _Root
    expiry: date


class ProbabilityQuery(MaturityQuery):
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
