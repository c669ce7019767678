"""Input events, as written to the quotes topic: one JSON object, or an array of them for one maturity."""

import re
from datetime import date, datetime
from functools import lru_cache
from typing import Annotated, Literal, Self

import msgspec
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    model_validator,
)

from despd_stream.market.symbols import Contract, parse_osi

MAX_RECORD_BYTES = 2**20
MAX_EVENTS_PER_RECORD = 20_000
MAX_PRICE = 1e9
EARLIEST_YEAR = 1970
LATEST_YEAR = 2199
ROOT_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,11}$"


@lru_cache(maxsize=65_536)
def maturity_key(root: str, expiry: date) -> str:
    """Return the key under which a maturity's events and results travel."""
    return f"{root}:{expiry.isoformat()}"


def _read_time(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        return msgspec.convert(value, datetime)
    except ValueError:
        raise ValueError("should be an RFC 3339 time such as 2025-05-02T09:31:00-04:00") from None


def _read_date(value: object) -> object:
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", value, re.ASCII):
        raise ValueError("should be a date such as 2025-05-02")
    return date.fromisoformat(value)


def _check_year(value: date) -> date:
    if not EARLIEST_YEAR < value.year < LATEST_YEAR:
        raise ValueError(f"should lie after {EARLIEST_YEAR} and before {LATEST_YEAR}")
    return value


Time = Annotated[AwareDatetime, BeforeValidator(_read_time), AfterValidator(_check_year)]
Expiry = Annotated[date, BeforeValidator(_read_date), AfterValidator(_check_year)]
Root = Annotated[str, Field(pattern=ROOT_PATTERN), AfterValidator(str.upper)]
Price = Annotated[float, Field(gt=0, le=MAX_PRICE)]
PriceOrZero = Annotated[float, Field(ge=0, le=MAX_PRICE)]


class _Event(BaseModel):
    """The time and the settings that all events share."""

    # Unknown fields, such as sizes, are ignored.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    ts: Time = Field(description="RFC 3339, with an offset. Rounded to the microsecond.")


class Quote(_Event):
    """A contract's best bid and ask. It is named by `symbol`, or by `root`, `expiry`, `strike` and `right`."""

    type: Literal["quote"] = "quote"
    root: Root | None = None
    expiry: Expiry | None = None
    strike: Price | None = None
    right: Literal["C", "P"] | None = None
    symbol: str | None = Field(default=None, max_length=32, description="OSI symbol, padded or not.")
    bid: PriceOrZero | None = Field(description="0 or null: no bid.")
    ask: PriceOrZero | None = Field(description="0 or null: no quote, which withdraws the previous one.")
    underlying: PriceOrZero | None = Field(default=None, description="The index level. 0 or null: not known.")

    @model_validator(mode="after")
    def _names_one_contract(self) -> Self:
        self.contract()
        return self

    def contract(self) -> Contract:
        is_call = None if self.right is None else self.right == "C"
        given = {"root": self.root, "expiry": self.expiry, "strike": self.strike, "right": is_call}
        if self.root and self.expiry and self.strike and is_call is not None and self.symbol is None:
            return Contract(self.root, self.expiry, self.strike, is_call)
        if self.symbol is None:
            missing = ", ".join(name for name, value in given.items() if value is None)
            raise ValueError(f"a quote without a symbol needs {missing}")
        contract = parse_osi(self.symbol)
        for (name, value), in_symbol in zip(given.items(), contract, strict=True):
            if value is not None and value != in_symbol:
                raise ValueError(f"{name} contradicts the symbol {self.symbol!r}")
        return contract


class _MaturityEvent(_Event):
    """An event that concerns a whole maturity."""

    root: Root
    expiry: Expiry


class Underlying(_MaturityEvent):
    """A level of the index."""

    type: Literal["underlying"] = "underlying"
    price: Price


class Settlement(_MaturityEvent):
    """The official settlement value. A later one corrects it."""

    type: Literal["settlement"] = "settlement"
    price: Price


class Heartbeat(_MaturityEvent):
    """Everything up to `ts` has been sent."""

    type: Literal["heartbeat"] = "heartbeat"


Event = Quote | Underlying | Settlement | Heartbeat

EVENT: TypeAdapter[Event] = TypeAdapter(
    Annotated[Event, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)
