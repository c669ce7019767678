"""Turns results into the flat rows of a table, and says which columns each type of table has."""

from datetime import UTC, date
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import AwareDatetime, BaseModel

from despd_stream.errors import DespdError
from despd_stream.measures.names import MeasureError, parse_measure
from despd_stream.messages.results import (
    DensityResult,
    FitSummary,
    HorizonResult,
    PricedMove,
    Result,
    TermStructureResult,
)

Row = dict[str, Any]
Kind = Literal["text", "time", "date", "flag", "count", "number", "curve"]

MODELS: dict[str, type[BaseModel]] = {model.model_fields["type"].default: model for model in get_args(Result)}
"""The model behind each type of table. All but `move`, a row for each of a term structure's moves, are results."""
MODELS["move"] = PricedMove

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
    """Raise DespdError, with the choices, unless this is a type of table."""
    if name not in MODELS:
        raise DespdError(f"there is no result of type {name!r}; choose from {', '.join(MODELS)}")


@cache
def kinds(name: str) -> dict[str, Kind]:
    """Return the columns that every table of this type has. The others are percentiles and measures."""
    columns = dict(_kinds_of(MODELS[name]))
    if name == "density":
        columns |= _kinds_of(FitSummary, "fit_")
    if name == "term_structure":
        columns["days"] = "count"
    if name == "move":
        return {"as_of": "time", "underlying": "text", **columns, "id": "text"}
    return columns


def key_columns(name: str) -> list[str]:
    """Return the columns that tell a row of this type of table from every other."""
    return {"term_structure": ["id", "days"], "move": ["id", "end"]}.get(name, ["id"])


def is_measure_column(name: str) -> bool:
    """Tell whether a column holds a percentile or another measure, or the standard error of one."""
    try:
        return bool(parse_measure(name.removesuffix("_se")))
    except MeasureError:
        return False


def rows_of(name: str, result: Result, curves: bool = False) -> list[Row]:
    """Return the rows that a result adds to a table of this type, which for most results are none."""
    if name == "move" and isinstance(result, TermStructureResult):
        start = {"as_of": result.as_of.astimezone(UTC), "underlying": result.underlying}
        return [start | _cells(move, curves) | {"id": result.id} for move in result.moves]
    return rows(result, curves) if result.type == name else []


def rows(result: Result, curves: bool = False) -> list[Row]:
    """Return a result as one row, or a term structure as one row for each of its horizons."""
    row = _cells(result, curves)
    if isinstance(result, DensityResult):
        # The L-moments come before the skewness and kurtosis, which are mostly extrapolation near expiry.
        moments = {name: row.pop(name) for name in list(row)[list(row).index("skewness") :]}
        row |= result.measures | moments | _percentiles(result.percentiles) | _percentiles(result.percentile_se, "_se")
        row |= {f"{name}_se": error for name, error in result.measure_se.items()} | _cells(result.fit, curves, "fit_")
    elif isinstance(result, HorizonResult):
        row |= result.measures | _percentiles(result.percentiles)
    ends = {name: row.pop(name) for name in _TRAILING if name in row}
    if isinstance(result, TermStructureResult):
        return [row | {"days": int(days)} | _percentiles(levels) | ends for days, levels in result.horizons.items()]
    return [row | ends]


@cache
def _kinds_of(model: type[BaseModel], prefix: str = "") -> dict[str, Kind]:
    return {prefix + name.rstrip("_"): kind for name, kind in _fields(model).items()}


@cache
def _fields(model: type[BaseModel]) -> dict[str, Kind]:
    """Return the name and kind of each field of a message that fits in a table's cell.

    They are read from the model, so that a field that is added to a message becomes a column automatically.
    """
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
        if kind == "time" and value is not None:
            # One column can have only one zone, and a file can hold several venues.
            value = value.astimezone(UTC)
        elif kind == "text" and isinstance(value, list):
            value = "; ".join(map(str, value)) or None
        if curves or kind != "curve":
            row[prefix + name.rstrip("_")] = value
    return row


def _percentiles(levels: dict[str, float], suffix: str = "") -> Row:
    return {f"p{name}{suffix}": level for name, level in levels.items()}
