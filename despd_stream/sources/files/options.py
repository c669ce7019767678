"""The options for reading quote files, which supply what a file does not say and pick what to read."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from despd_stream.errors import FileError

DateOrder = Literal["mdy", "dmy", "ymd"]
DecimalMark = Literal["point", "comma"]
Right = Literal["call", "put"]


@dataclass(frozen=True)
class ReadOptions:
    """One field per flag of `replay`, `feed` and `fit`. `columns` maps our column names to the file's."""

    root: str | None = None
    expiry: str | None = None
    as_of: str | None = None
    timezone: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    strict: bool = False
    right: Right | None = None
    only: Collection[str] = ()
    fetched: datetime | None = None
    """When a reply was fetched. It is not a flag, and serves as the time of quotes that have no other."""
    strikes: tuple[float, float] | None = None
    """The lowest and the highest strike to read."""

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("right", self.right, Right),
            ("date-order", self.date_order, DateOrder),
            ("decimal", self.decimal, DecimalMark),
        ):
            if value not in (None, *get_args(choices)):
                raise FileError(f"--{flag} {value}: choose from {', '.join(get_args(choices))}")
        if self.strikes and not 0 <= self.strikes[0] <= self.strikes[1]:
            raise FileError("--strikes {:g}:{:g}: give the lower strike first, as in 40:120".format(*self.strikes))

    @property
    def zone(self) -> tzinfo | None:
        """The zone of times that name none, if it is not their venue's."""
        try:
            return ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError):
            raise FileError(f"--timezone {self.timezone}: no such zone; use one like UTC or Europe/London") from None


def parse_strikes(text: str) -> tuple[float, float]:
    """Read `--strikes LOW:HIGH`, in which either end may be left out."""
    try:
        low, high = text.split(":")
        return float(low.strip() or 0), float(high.strip() or math.inf)
    except ValueError:
        raise FileError(f"--strikes {text}: write it as LOW:HIGH, such as 40:120 or :120") from None
