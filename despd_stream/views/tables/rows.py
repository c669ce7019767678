"""A result as the flat rows of a table."""

from datetime import UTC, date
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import AwareDatetime, BaseModel

from despd_stream.errors import DespdError
from despd_stream.messages.results import DensityResult, FitSummary, Result, TermStructureResult

Row = dict[str, Any]
Kind = Literal["text", "time", "date", "flag", "count", "number", "curve"]

MODELS: dict[str, type[BaseModel]] = {model.model_fields["type"].default: model for model in get_args(Result)}

_KINDS: dict[object, Kind] = {
    str: "text",
    AwareDatetime: "time",
    date: "date",
    bool: "flag",
    int: "count",
    float: "number",
    list[float]: "curve",
    list[str]: "text",
    list[date]: "text",
}
_LEADING = ("as_of", "root", "expiry", "status")
_TRAILING = ("warnings", "id")


def check_type(name: str) -> None:
    if name not in MODELS:
        raise DespdError(f"there is no result of type {name!r}; choose from {', '.join(MODELS)}")


@cache
def kinds(name: str) -> dict[str, Kind]:
    """Return the columns that every table of this type has. The others are percentiles, which are numbers."""
    columns = _kinds_of(MODELS[name])
    if name == "density":
        columns |= _kinds_of(FitSummary, "fit_")
    if name == "term_structure":
        columns["days"] = "count"
    return columns


def rows(result: Result, curves: bool = False) -> list[Row]:
    """Give one row, or one for each horizon of a term structure."""
    row = _cells(result, curves)
    if isinstance(result, DensityResult):
        row |= _percentiles(result.percentiles) | _percentiles(result.percentile_se, "_se")
        row |= _cells(result.fit, curves, "fit_")
    ends = {name: row.pop(name) for name in _TRAILING if name in row}
    if isinstance(result, TermStructureResult):
        return [row | {"days": int(days)} | _percentiles(levels) | ends for days, levels in result.horizons.items()]
    return [row | ends]


@cache
def _kinds_of(model: type[BaseModel], prefix: str = "") -> dict[str, Kind]:
    return {prefix + name.rstrip("_"): kind for name, kind in _fields(model).items()}


@cache
def _fields(model: type[BaseModel]) -> dict[str, Kind]:
    """Find the fields that fit in a cell, so that one added to a message becomes a column by itself."""
    fields = model.model_fields
    names = sorted(fields.keys() - {"v", "type"}, key=[*_LEADING, *fields].index)
    return {name: kind for name in names if (kind := _kind(fields[name].annotation))}


def _kind(annotation: Any) -> Kind | None:
    if get_origin(annotation) in (Union, UnionType):
        return _kind(next(each for each in get_args(annotation) if each is not NoneType))
    return "text" if get_origin(annotation) is Literal else _KINDS.get(annotation)


def _cells(model: BaseModel, curves: bool, prefix: str = "") -> Row:
    row = {}
    for name, kind in _fields(type(model)).items():
        value = getattr(model, name)
        if kind == "time":
            # One column can have only one zone, and a file can hold several venues.
            value = value.astimezone(UTC)
        elif kind == "text" and isinstance(value, list):
            value = "; ".join(map(str, value)) or None
        if curves or kind != "curve":
            row[prefix + name.rstrip("_")] = value
    return row


def _percentiles(levels: dict[str, float], suffix: str = "") -> Row:
    return {f"p{name}{suffix}": level for name, level in levels.items()}
